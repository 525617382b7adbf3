import contextlib
import re
import socket
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from convex import convex
from jax.sharding import AxisType
from support import KEY, ROOT, START, least_squares

import hybrid_optax as hx


def make_method(c1=1.0):
    return hx.methods.hybrid_dl(least_squares(), epochs=8, batch_size=4, c1=c1)


def run(params=START, **options):
    return hx.run(make_method(), least_squares(), params, KEY, 3, **options)


def sweep(count, **options):
    configs = hx.grid(c1=np.linspace(0.5, 2, count))
    return hx.sweep(make_method, least_squares(), START, KEY, configs, 2, 3, **options)


def assert_same(result, expected):
    chex.assert_trees_all_close(jax.device_get(result), jax.device_get(expected), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "chunk_size"), [(8, None), (9, 2)])
def test_sweep_over_a_mesh(count, chunk_size):
    results = sweep(count, mesh=jax.make_mesh((2, 2), ("a", "b")), chunk_size=chunk_size)
    assert_same(results, sweep(count))
    assert results.params.addressable_shards[0].data.shape[0] == (2 if count == 8 else 9)
    assert results.best().position == sweep(count).best().position


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "as_context"),
    [(AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Explicit, True)],
)
def test_data_parallel_run_keeps_the_params_sharding(kind, as_context):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (kind, kind))
    sharding = jax.NamedSharding(mesh, jax.P("model"))
    params = jax.device_put(START.astype("float32"), sharding)
    with jax.set_mesh(mesh) if as_context else contextlib.nullcontext():
        result = run(params, mesh=mesh)
    assert_same(result, run())
    state = result.opt_state[0]
    for array in (result.params, result.sampled_params, state.v, state.prev_params):
        assert array.sharding == sharding


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sweep_under_a_mesh_that_is_set(kind):
    mesh = jax.make_mesh((4,), ("a",), (kind,))
    with jax.set_mesh(mesh):
        best = sweep(8, mesh=mesh).best()
    assert_same(best.result, sweep(8).best().result)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("width", [6, 300])
def test_minimize_on_a_mesh_keeps_the_params_sharding(kind, width):
    case, mesh = convex(shape=(2000, width)), jax.make_mesh((2, 2), ("data", "model"), (kind, kind))
    sharding = jax.NamedSharding(mesh, jax.P("model"))
    result = hx.minimize(case.problem, jax.device_put(case.start, sharding), KEY, mesh=mesh)
    assert result.converged and case.gap(result.params) < 1e-5
    assert result.params.sharding == sharding
    if width > 256:  # Nothing of the params' size is held whole by one device.
        shards = [x.addressable_shards[0].data for x in jax.tree.leaves(result.opt_state)]
        assert not any(width in shard.shape for shard in shards)


@pytest.mark.slow
def test_batches_are_really_split():
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    assert "all-reduce" in jax.jit(lambda x: run(x, mesh=mesh)).lower(START).compile().as_text()


@pytest.mark.slow
def test_checkpoint_moves_between_one_device_and_a_mesh(tmp_path):
    def job(**options):
        configs = hx.grid(c1=np.linspace(0.5, 2, 8))
        return hx.start_sweep(make_method, least_squares(), START, KEY, configs, 2, 3, **options)

    job().advance(1).save(tmp_path)
    spread = job(mesh=jax.make_mesh((2, 2), ("a", "b"))).restore(tmp_path)
    assert_same(spread.advance().result(), sweep(8))


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, ROOT / "examples/two_processes.py", address]
    workers = [
        subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True) for i in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert all("2 devices agree with one" in output for output in outputs)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_with_full_precision_products(platform):
    both = jax.jit(lambda: (run(), sweep(3)))
    text = jax.export.export(both, platforms=[platform])().mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_minimize_lowers_for_accelerators(platform):
    case = convex(shape=(100, 40))
    solve = jax.jit(lambda: hx.minimize(case.problem, case.start, KEY))
    assert re.search(
        "cholesky|potrf", jax.export.export(solve, platforms=[platform])().mlir_module()
    )


def test_the_users_matmul_precision_wins():
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in jax.jit(lambda: run()).lower().as_text()
