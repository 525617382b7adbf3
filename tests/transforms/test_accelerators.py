"""What the transformations meet on a GPU, a TPU or a mesh, as far as CPU devices can show it."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params
from support import KEY

import hybrid_optax as hx

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(8, 16, 4)).astype("float32")
PARAMS = {"b": jnp.linspace(-1, 1, 4), "w": jnp.asarray(RNG.normal(size=(4, 4)), "float32")}
WIDE = {**PARAMS, "table": jnp.asarray(RNG.normal(size=(4, 160)), "float32")}
STAGES = hx.stages.average(hx.stages.preconditioned_svrg())
TRANSFORMATIONS = {
    "hybrid_sgd": hx.hybrid_sgd(),
    "hybrid_newton": hx.hybrid_newton(),
    "given_rate": hx.hybrid_sgd(optax.constant_schedule(0.1)),
    "mars": hx.mars(0.01),
    "storm": hx.storm(0.1),
    "sarah": optax.chain(hx.scale_by_sarah(), optax.sgd(0.1)),
    "proximal_svrg": optax.chain(
        hx.scale_by_svrg(), optax.sgd(0.1), hx.prox.proximal_step(hx.prox.l1(0.1), 0.1)
    ),
    "saga": optax.chain(hx.scale_by_saga(4), optax.sgd(0.1)),
    "stages": hx.stages.safeguard(hx.stages.accelerate(STAGES)),
}
CASES = [(name, PARAMS) for name in TRANSFORMATIONS] + [("hybrid_newton", WIDE)]
every_case = pytest.mark.parametrize(("name", "start"), CASES, ids=[*TRANSFORMATIONS, "diagonal"])


def loss(params, rows):
    errors = jnp.tanh(rows @ params["w"] + params["b"]) - rows
    return jnp.mean(errors**2) + jnp.mean(params.get("table", 0.0) ** 2)


def step(name, params, state, rows, index, loss=loss):
    value_fn = functools.partial(loss, rows=rows)
    value, grad = jax.value_and_grad(value_fn)(params)
    extra = {"value_fn": value_fn}
    if name == "saga":
        extra = {"rows": index[None] % 4, "row_grads": jax.tree.map(lambda g: g[None], grad)}
    if name == "stages":
        extra |= {"value": value, "restart": index % 4 == 0, "ends_stage": index % 4 == 3}
    updates, state = TRANSFORMATIONS[name].update(grad, state, params, **extra)
    return optax.apply_updates(params, updates), state


def fit(name, params, state, rows, loss=loss, steps=24):
    def scanned(carry, index):
        return step(name, *carry, rows[index % len(rows)], index, loss), None

    return jax.lax.scan(scanned, (params, state), jnp.arange(steps))[0][0]


@functools.cache
def on_one_device(name, is_wide):
    start = WIDE if is_wide else PARAMS
    return jax.jit(fit, static_argnums=0)(name, start, TRANSFORMATIONS[name].init(start), ROWS)


def assert_same_fit(found, name, start):
    wanted = on_one_device(name, start is WIDE)
    assert abs(wanted["w"] - start["w"]).max() > 0.01
    chex.assert_trees_all_close(jax.device_get(found), wanted, atol=1e-3)


def on_mesh(mesh, params):
    """Splits the last axis of each matrix."""
    specs = jax.tree.map(lambda leaf: jax.P(None, "d") if leaf.ndim > 1 else jax.P(), params)
    return jax.device_put(params, jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs))


@pytest.mark.slow
@every_case
def test_data_parallel_steps_in_shard_map(name, start):
    mesh = jax.make_mesh((2,), ("d",))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P(None, "d")), out_specs=jax.P())
    def mapped(params, rows):
        def mean_loss(params, rows):
            return jax.lax.pmean(loss(params, rows), "d")

        return fit(name, params, TRANSFORMATIONS[name].init(params), rows, mean_loss)

    rows = jax.device_put(ROWS, jax.NamedSharding(mesh, jax.P(None, "d")))
    assert_same_fit(mapped(start, rows), name, start)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("axes", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_sharded_params(name, start, axes):
    mesh = jax.make_mesh((2,), ("d",), (axes,))
    params = on_mesh(mesh, start)
    with jax.set_mesh(mesh):
        found = jax.jit(fit, static_argnums=0)(name, params, TRANSFORMATIONS[name].init(params), ROWS)
    assert found["w"].sharding.shard_shape((4, 4)) == (4, 2)
    assert_same_fit(found, name, start)


@every_case
def test_init_from_shapes_alone(name, start):
    tx = TRANSFORMATIONS[name]
    state = tx.init(jax.eval_shape(lambda: start))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(tx.init, start))


@pytest.mark.slow
@every_case
def test_a_state_from_shapes_takes_the_same_steps(name, start):
    state = TRANSFORMATIONS[name].init(jax.eval_shape(lambda: start))
    assert_same_fit(jax.jit(fit, static_argnums=0)(name, start, state, ROWS), name, start)
