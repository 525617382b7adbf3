import signal
import subprocess
import sys
import time

import chex
import numpy as np
import pytest
from small_jobs import JOBS
from support import KEY, START, least_squares

import hybrid_optax as hx
from hybrid_optax._jobs import work


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_an_interrupted_job_can_be_read_saved_and_continued(name, monkeypatch, tmp_path):
    unbroken = JOBS[name]().advance().result()

    def one_step(self, begin, goal):
        if begin == 20:  # Between the second record and the third.
            raise KeyboardInterrupt
        return begin + 1

    job = JOBS[name]()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(work.Pacer, "next_end", one_step)
        job.advance()
    chex.assert_trees_all_equal(job.result(), JOBS[name]().advance(2).result())
    job.save(tmp_path)
    for going_on in (job, JOBS[name]().restore(tmp_path)):
        chex.assert_trees_all_equal(going_on.advance().result(), unbroken)


@pytest.mark.parametrize("costs", [(1e-6, 1e-6, 1e-6), (1e-6, 0.2, 1e-6), (1e-6, 1e-5, 0.1)])
@pytest.mark.parametrize("num_records", [1, 300])
def test_pieces_are_short_and_few_on_a_simulated_clock(costs, num_records):
    method = hx.methods.sarah(least_squares(), num_steps=10**5, num_stages=100)
    setup = hx.start_run(method, least_squares(), START, KEY, num_records)._work.loop.setup
    pacer, begin, times = work.Pacer(setup, overhead=1e-4, num_params=3), -1, []
    while begin < 10**7:
        end = pacer.next_end(begin, 10**7)
        records = ((begin < setup.record_positions) & (setup.record_positions <= end)).sum()
        steps = range(max(begin, 0), end)
        snapshots = len(steps[-steps.start % 10**5 :: 10**5])
        times.append(1e-4 + np.dot(costs, (len(steps), snapshots, records)))
        pacer.observe(begin, end, times[-1])
        begin = end
    assert max(times) < 1 and len(times) * 1e-4 < sum(times) / 100


LONG_RUN = """
import signal, sys, jax, jax.numpy as jnp, optax, hybrid_optax as hx
signal.signal(signal.SIGINT, signal.default_int_handler)
def loss(w, a):
    return jnp.mean(jnp.cos(w - a))
def note(w):
    jax.debug.print("running")
    return 0.0
arguments = (hx.finite_sum(loss, jnp.ones((100, 500))), jnp.zeros(500), jax.random.key(0))
method = hx.Method(optax.sgd(0.1), 10**9)
if sys.argv[1] == "run":
    hx.run(method, *arguments, 1, metrics=note)
if sys.argv[1] == "minimize":
    def endless(w, a):
        return jnp.mean(jnp.abs(jax.lax.fori_loop(0, 300, lambda _, z: jnp.sin(z + a), w + a)))
    data = jax.random.normal(jax.random.key(0), (2000, 500))
    hx.minimize(hx.finite_sum(endless, data), *arguments[1:], tol=0, metrics=note)
hx.sweep(lambda unused: method, *arguments, {"unused": [1, 2]}, 1, 1, metrics=note)
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("call", ["run", "sweep", "minimize"])
def test_ctrl_c_ends_a_run_of_hours(call):
    command = [sys.executable, "-u", "-c", LONG_RUN, call]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline()
            time.sleep(5)
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=60) == -signal.SIGINT
        finally:
            child.kill()


def test_a_users_module_with_a_similar_name_keeps_its_handler(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/__init__.py").write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import hybrid_optax"
    )
    (tmp_path / "study/hybrid_optax.py").write_text(
        "import signal\nassert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    )
    assert (
        subprocess.run([sys.executable, "-m", "study.hybrid_optax"], cwd=tmp_path).returncode == 0
    )
