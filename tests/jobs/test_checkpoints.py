import json
import pickle
import shutil
import signal
import subprocess
import sys

import chex
import jax
import optax
import pytest
import stored_9b2319d as stored
from small_jobs import JOBS, make_method, start_run, start_sweep
from support import HELPERS, KEY, ROOT, ROWS, START, TARGETS, least_squares, squares

import hybrid_optax as hx


@pytest.mark.slow
def test_killed_jobs_continue_exactly_in_another_process(tmp_path):
    program = f"""
import os, signal, settings, small_jobs
for name, start in small_jobs.JOBS.items():
    job = start()
    for _ in range(2):
        job.advance(2).save(os.path.join({str(tmp_path)!r}, name))
job.advance(1)
os.kill(os.getpid(), signal.SIGKILL)
"""
    child = subprocess.run([sys.executable, "-c", program], cwd=HELPERS)
    assert child.returncode == -signal.SIGKILL
    for name, start in JOBS.items():
        job = start().restore(tmp_path / name)
        assert job.records_done == 4 and job.result().history.loss.shape[-1] == 5
        chex.assert_trees_all_equal(job.advance().result(), start().advance().result())


@pytest.mark.parametrize("name", JOBS)
def test_format_1_still_opens_and_continues(tmp_path, name):
    """Never regenerate these files: they stand for what users have saved."""
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1" / name, tmp_path / name)
    job = JOBS[name]().restore(tmp_path / name)
    assert job.records_done == 3
    unbroken = JOBS[name]().advance().result()
    chex.assert_trees_all_close(job.advance().result(), unbroken, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.MORE_JOBS)
def test_format_1_opens_for_wrapped_and_proximal_optimizers(tmp_path, name):
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1" / name, tmp_path / name)
    job = stored.MORE_JOBS[name]().restore(tmp_path / name)
    assert job.records_done == 3
    loss = job.advance().result().history.loss
    assert loss[-1] < loss[3] < loss[0]


def test_format_1_without_a_second_batch_size_means_equal_batches(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1/run", tmp_path / "run")
    with pytest.raises(ValueError, match="`second_batch_size` was 2 and is now 1"):
        start_run(make_method(second_batch_size=1)).restore(tmp_path / "run")


@pytest.mark.slow
def test_auto_resumes_exactly(tmp_path):
    def job(**options):
        return start_run(hx.methods.auto(least_squares(), epochs=50, **options))

    job().advance(3).save(tmp_path)
    resumed = job().restore(tmp_path)
    chex.assert_trees_all_equal(resumed.advance().result(), job().advance().result())
    with pytest.raises(ValueError, match="differs in safety"):
        job(safety=0.2).restore(tmp_path)


def test_released_pickles_load_whole():
    old = pickle.loads((ROOT / "tests/fixtures/pickles-9b2319d.pickle").read_bytes())
    new = stored.objects()
    for name in ("run", "sweep", "states"):
        chex.assert_trees_all_close(old[name], new[name], atol=1e-5)
    assert old["run"].history.grad_evals.tolist() == new["run"].history.grad_evals.tolist()
    assert type(old["best"]) is type(new["best"])
    assert old["best"].config == old["sweep"].best().config == new["best"].config
    for name, build in stored.OPTIMIZERS.items():
        pair = (stored.update(build(), each["states"][name]) for each in (old, new))
        chex.assert_trees_all_close(*pair, atol=1e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: start_run(make_method(num_steps=21)), "`num_steps` was 20 and is now 21"),
        (lambda: start_run(make_method(c1=1.01)), "differs in step_size"),
        (lambda: start_run(key=jax.random.key(8)), "`key` was"),
        (lambda: start_run(params=START + 0.01), "differs in the initial params"),
        (lambda: start_run(problem=hx.finite_sum(squares, (ROWS, -TARGETS))), "loss or data"),
        (start_sweep, r"shape \[4\].*\[3, 2, 4\]"),
    ],
)
def test_another_job_can_neither_restore_nor_overwrite(tmp_path, other, message):
    start_run().advance(1).save(tmp_path)
    for action in (other().restore, other().save):
        with pytest.raises(ValueError, match=message):
            action(tmp_path)
    assert start_run().restore(tmp_path).records_done == 1


def test_other_configs_or_another_chain_are_noticed(tmp_path):
    start_sweep().save(tmp_path / "sweep")
    with pytest.raises(ValueError, match=r"differs in configs\['c1'\]"):
        start_sweep((0.5, 1.0, 3.0)).restore(tmp_path / "sweep")

    def job(beta):
        noise = optax.add_noise(0.0, 0.5, key=0)  # Its state holds a key.
        return start_run(hx.Method(optax.chain(hx.hybrid_sgd(0.1, beta), noise), 9))

    job(0.9999).save(tmp_path / "run")
    assert job(0.9999).restore(tmp_path / "run").records_done == 0
    with pytest.raises(ValueError, match="differs in the optimizer"):
        job(0.99999).restore(tmp_path / "run")


def test_missing_later_and_newer_checkpoints(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing_ok=True"):
        start_run().restore(tmp_path / "none")
    assert start_run().restore(tmp_path, missing_ok=True).records_done == 0
    start_run().advance(3).save(tmp_path)
    with pytest.raises(ValueError, match="Call `restore` first"):
        start_run().advance(1).save(tmp_path)
    about = tmp_path / "3/about/metadata"
    about.write_text(json.dumps(json.loads(about.read_text()) | {"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade hybrid-optax"):
        start_run().restore(tmp_path)


@pytest.mark.slow
def test_minimize_returns_what_it_has_saved_also_at_a_looser_tol(tmp_path):
    def fit(**options):
        return hx.minimize(least_squares(), START, KEY, penalty=hx.prox.l1(0.05), **options)

    for _ in range(2):
        chex.assert_trees_all_equal(fit(checkpoint=tmp_path), fit())
    chex.assert_trees_all_equal(fit(checkpoint=tmp_path, tol=1e-3).params, fit().params)
    with pytest.raises(ValueError, match="`checkpoint` cannot be saved inside jit"):
        jax.jit(lambda: fit(checkpoint=tmp_path))()
