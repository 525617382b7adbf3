"""Rows that stay on their devices: first on four devices of one process, then on two processes."""

import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sorted_rows import MEMORY, SIZE, START, X, Y, exact, gap, logistic
from support import HELPERS, KEY

import hybrid_optax as hx


def shared(size=SIZE):
    return hx.finite_sum(logistic, (X[:size], Y[:size]), per_process=True)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 4 * 1057 + 3])
def test_evaluate_weighs_every_row_once(size):
    rows = np.arange(size, dtype=np.float32)
    problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), rows, per_process=True)
    np.testing.assert_allclose(problem.evaluate(0.0), [np.mean(rows**2), 1 - size], rtol=1e-6)


def test_batches_and_sampled_snapshots_are_unbiased_where_devices_hold_unequal_numbers():
    def add_up(updates, state, params, *, restart, **_):
        return 0 * updates, state.at[int(restart)].add(updates / 1000)

    optimizer = optax.GradientTransformationExtraArgs(lambda _: jnp.zeros((2, 6)), add_up)
    problem = hx.finite_sum(lambda x, rows: jnp.mean(rows @ x), np.eye(6), per_process=True)
    result = hx.run(hx.Method(optimizer, 2, 4, 5, num_stages=1000), problem, np.zeros(6), KEY, 1)
    np.testing.assert_allclose(result.opt_state, 1 / 6, atol=0.02)
    assert result.history.grad_evals[-1] == 1000 * (4 + 5)


@pytest.mark.slow
def test_constants_are_those_of_the_whole():
    found, whole = (
        hx.estimate_constants(hx.finite_sum(logistic, (X[-9:], Y[-9:]), per_process=p), START, KEY)
        for p in (True, False)
    )
    np.testing.assert_allclose(found, whole, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_minimize_inside_a_mesh_of_the_users(streamed):
    problem = shared()
    if streamed:
        problem = hx.out_of_core(logistic, (X, Y), memory=MEMORY, per_process=True)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh):
        result = hx.minimize(problem, START, KEY, mesh=mesh)
    assert result.converged and gap(result.params) < 1e-5
    np.testing.assert_allclose(result.history.loss[-1], exact(result.params)[0], rtol=1e-6)


@pytest.mark.exhaustive
def test_the_derivative_of_a_fit_and_a_sweep():
    def fitted(l2):
        def loss(x, a):
            return jnp.mean((x - a) ** 2) + l2 * x**2

        return hx.minimize(hx.finite_sum(loss, np.arange(9.0), per_process=True), 0.0, KEY).params

    np.testing.assert_allclose(jax.grad(fitted)(1.0), -4 / (1 + 1.0) ** 2, rtol=5e-3)
    configs = {"step": [1e-3, 0.1]}
    swept = hx.sweep(lambda step: hx.Method(optax.sgd(step), 99, 8), shared(), START, KEY, configs)
    alone = hx.run(hx.Method(optax.sgd(0.1), 99, 8), shared(), START, jax.random.split(KEY, 1)[0])
    np.testing.assert_allclose(swept.params[1, 0], alone.params, rtol=1e-4)


def test_what_cannot_work_is_refused_with_the_cure():
    with pytest.raises(ValueError, match="each device needs a row"):
        shared(3)
    problem, sgd = shared(), optax.sgd(0.1)
    for method, mesh, words in (
        (hx.Method(sgd, 5, 6), None, "`batch_size` must be a multiple"),
        (hx.Method(sgd, 5, 4, replace=False), None, "replace=False"),
        (hx.methods.saga(problem, epochs=2, step_size=0.1), None, "SAGA"),
        (hx.Method(sgd, 5, 4), jax.make_mesh((2,), ("devices",)), "Leave `mesh` out"),
    ):
        with pytest.raises(ValueError, match=words):
            hx.run(method, problem, START, KEY, mesh=mesh)
    with pytest.raises(ValueError, match="leave `mesh` out"):
        mesh = jax.make_mesh((4,), ("devices",))
        hx.sweep(lambda a: hx.Method(sgd, 5, 4), problem, START, KEY, {"a": [1.0]}, mesh=mesh)


WORKER = """
import json, os, signal, sys, jax, numpy as np, hybrid_optax as hx
address, rank, task, folder = sys.argv[1], int(sys.argv[2]), *sys.argv[3:]
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
from sorted_rows import MEMORY, START, X, Y, logistic
own = [np.split(array, [700])[rank] for array in (X, Y)]  # The first has one label only.
key = jax.random.key(0)

def report(result):
    loss = np.asarray(result.history.loss).tolist()
    print("said", json.dumps([np.asarray(result.params).tolist(), loss, result.status]))

def report_error(call):
    try:
        call()
    except (ValueError, RuntimeError) as error:
        print("said", json.dumps(str(error)))

if task == "streamed":
    report(hx.minimize(hx.out_of_core(logistic, own, memory=MEMORY, per_process=True), START, key))
    report_error(lambda: hx.finite_sum(logistic, own[0][:, rank:], per_process=True))
    passes = [[own]] * (9 - 6 * rank)
    failing = hx.out_of_core(logistic, passes.pop, memory=MEMORY, per_process=True)
    report_error(lambda: hx.minimize(failing, START, key))
else:
    from hybrid_optax._jobs import checkpoint
    problem, saved, save = hx.finite_sum(logistic, own, per_process=True), [], checkpoint.save
    def save_and_note(directory, state, number, *rest):
        save(directory, state, number, *rest)
        saved.append(number)
        if task == "killed" and rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)
    checkpoint.save = save_and_note
    report(hx.minimize(problem, START, key, checkpoint=folder))
    print("said", json.dumps(saved))
    report(hx.minimize(problem, START, key))
"""


def two_processes(task, folder):
    """What each said. If the second dies, the first is stopped, as a scheduler would."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", WORKER, f"127.0.0.1:{free.getsockname()[1]}"]
    workers = [
        subprocess.Popen(
            [*command, str(i), task, folder], stdout=subprocess.PIPE, text=True, cwd=HELPERS
        )
        for i in (0, 1)
    ]
    try:
        if workers[1].wait(timeout=300) == 0:
            workers[0].wait(timeout=60)
    finally:
        for worker in workers:
            worker.kill()
    outputs = [worker.communicate()[0].splitlines() for worker in workers]
    return [[json.loads(x[5:]) for x in lines if x.startswith("said ")] for lines in outputs]


def assert_solved_as_in_one_process(params, loss, status):
    alone = hx.minimize(hx.finite_sum(logistic, (X, Y)), START, KEY)
    assert status == "tolerance met" and gap(params) < 1e-5
    np.testing.assert_allclose(params, alone.params, atol=3e-3)
    np.testing.assert_allclose(loss[-1], alone.history.loss[-1], rtol=2e-6)


@pytest.mark.exhaustive
def test_two_processes_with_unequal_shares_resume_after_one_is_killed(tmp_path):
    assert two_processes("killed", tmp_path)[1] == []
    (left,) = (int(path.name) for path in tmp_path.iterdir() if path.name.isdigit())
    first, second = two_processes("resumed", tmp_path)
    resumed, saved, unbroken = first
    assert first == second and resumed == unbroken and saved[0] > left
    assert left < len(unbroken[1]) - 1
    assert_solved_as_in_one_process(*resumed)


@pytest.mark.exhaustive
def test_two_processes_stream_their_own_sources_and_fail_together(tmp_path):
    first, second = two_processes("streamed", tmp_path)
    assert first[0] == second[0]
    assert_solved_as_in_one_process(*first[0])
    assert "float32[5]" in first[1] and "float32[4]" in second[1]
    assert "Process 1 could not read" in first[2] and "IndexError" in second[2]
