"""A checkpoint removes only what it wrote, takes any path, and says when it cannot go on."""

import errno
import os
import shutil
import socket
import subprocess
import sys
import threading

import jax
import numpy as np
import orbax.checkpoint as orbax
import pytest
from small_jobs import large_job, start_run
from support import HELPERS, ROOT

from hybrid_optax._jobs import storage


def listing(folder):
    return sorted(entry.name for entry in folder.iterdir())


def test_only_the_previous_save_is_removed(tmp_path):
    job = start_run().advance(2)
    job.save(tmp_path)
    mine = ["0/notes.txt", "2/notes.txt", "9/state/_METADATA", "4.orbax-checkpoint-tmp/default/x"]
    for name in mine:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("mine")
    shutil.copytree(tmp_path / "2", tmp_path / "1")
    (tmp_path / "6").mkdir()
    shutil.copytree(tmp_path / "2", tmp_path / "3.orbax-checkpoint-tmp")  # From an older release.
    (tmp_path / "3.orbax-checkpoint-tmp/notes.txt").unlink()
    job.advance(3).save(tmp_path)
    assert listing(tmp_path) == ["0", "1", "2", "4.orbax-checkpoint-tmp", "5", "6", "9"]
    assert listing(tmp_path / "2") == ["notes.txt"] and "state" in listing(tmp_path / "1")
    assert all((tmp_path / name).read_text() == "mine" for name in mine)
    with pytest.raises(ValueError, match="6, which exists and is not this job's"):
        job.advance(1).save(tmp_path)
    assert start_run().restore(tmp_path).records_done == 5


def test_a_users_own_save_under_way_is_spared(tmp_path):
    job, has_begun, may_end = start_run().advance(2), threading.Event(), threading.Event()

    class Waiting(dict):
        def items(self):
            if threading.current_thread() is not threading.main_thread():
                has_begun.set()
                may_end.wait(30)
            return super().items()

    with orbax.CheckpointManager(tmp_path) as manager:
        items = {name: orbax.args.JsonSave(Waiting(step=7)) for name in ("state", "about")}
        manager.save(7, args=orbax.args.Composite(**items))
        assert has_begun.wait(30)
        job.save(tmp_path)
        may_end.set()
    assert listing(tmp_path) == ["2", "7"] and {"state", "about"} < set(listing(tmp_path / "7"))


@pytest.mark.parametrize("moment", ["renaming the new", "renaming the old", "removing the old"])
def test_the_next_save_removes_what_a_kill_left(tmp_path, monkeypatch, moment):
    job, saves, snapshot = start_run().advance(1), tmp_path / "saves", tmp_path / "killed"
    job.save(saves)
    module, name, target = {
        "renaming the new": (os, "rename", str(saves / "2")),
        "renaming the old": (os, "rename", "old-1"),
        "removing the old": (shutil, "rmtree", "unfinished"),
    }[moment]
    real = getattr(module, name)

    def copy_at_that_moment(*paths, **options):
        if str(paths[-1]).endswith(target) and os.listdir(paths[0]) and not snapshot.exists():
            shutil.copytree(saves, snapshot)
        return real(*paths, **options)

    monkeypatch.setattr(module, name, copy_at_that_moment)
    job.advance(1).save(saves)
    monkeypatch.undo()
    assert len(listing(snapshot)) > 1
    resumed = start_run().restore(snapshot)
    (resumed if resumed.records_done == 2 else resumed.advance(1)).save(snapshot)
    assert listing(snapshot) == ["2"]


def test_a_path_through_a_link_and_its_parent(tmp_path):
    (tmp_path / "disk/deep").mkdir(parents=True)
    (tmp_path / "short").symlink_to(tmp_path / "disk/deep")
    start_run().advance(2).save(tmp_path / "short/../run")
    assert listing(tmp_path / "disk/run") == ["2"]
    assert start_run().restore(tmp_path / "short/../run").records_done == 2


@pytest.mark.parametrize("name", ["run[1]/a\\b *?.__lock", "é%20#" + os.fsdecode(b"\xff")])
def test_any_local_path(tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    job = start_run()
    for _ in range(2):
        job.advance(1).save(f"~/{name}")
    assert listing(tmp_path / name) == ["2"] and len(listing(tmp_path)) == 1
    np.testing.assert_array_equal(start_run().restore(name).result().params, job.result().params)


def test_what_the_first_release_saved_under_brackets_opens(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1/run", tmp_path / "run[1]")
    state = tmp_path / "run[1]/3/state"
    (state / "manifest.ocdbt").unlink()  # Orbax found nothing to merge there.
    shutil.rmtree(state / "d")
    restored = start_run().restore(tmp_path / "run[1]").result().params
    np.testing.assert_allclose(restored, start_run().advance(3).result().params, atol=1e-5)


def test_a_url_stays_a_url(tmp_path):
    assert storage.location("gs://bucket/run") == "gs://bucket/run"
    assert str(storage.Store("gs://bucket/run")._root) == "gs://bucket/run"
    assert storage.location((tmp_path / "a b").as_uri()) == str(tmp_path / "a b")


def test_a_full_device_is_not_damage(tmp_path, monkeypatch):
    def restore(*_, **__):
        cause = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        raise RuntimeError("Could not read the array.") from cause

    large_job().save(tmp_path)
    monkeypatch.setattr("orbax.checkpoint.Checkpointer.restore", restore)
    with pytest.raises(RuntimeError, match="Could not read the array"):
        large_job().restore(tmp_path)


@pytest.mark.parametrize("harm", ["flipped", "cut", "about", "no about"])
def test_damage_is_reported(tmp_path, harm):
    large_job().advance(1).save(tmp_path)
    largest = max(tmp_path.glob("1/state/*/d/*"), key=lambda file: file.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    {
        "flipped": lambda: largest.write_bytes(data),
        "cut": lambda: largest.write_bytes(data[:99]),
        "about": lambda: (tmp_path / "1/about/metadata").write_text('{"format_'),
        "no about": lambda: shutil.rmtree(tmp_path / "1/about"),
    }[harm]()
    for action in (
        lambda: large_job().restore(tmp_path, missing_ok=True),
        lambda: large_job().advance(1).save(tmp_path),
    ):
        with pytest.raises(ValueError, match="is damaged"):
            action()


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_save(tmp_path):
    program = f"""
import resource, signal, settings, small_jobs
job = small_jobs.large_job().advance(1)
job.save({str(tmp_path)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))
try:
    job.advance(1).save({str(tmp_path)!r})
except OSError as error:
    print(error.errno, error)
"""
    command = [sys.executable, "-c", program]
    said = subprocess.run(command, cwd=HELPERS, capture_output=True, text=True).stdout
    assert said.startswith(f"{errno.EFBIG} ") and "the disk is full" in said
    assert listing(tmp_path) == ["1"] and large_job().restore(tmp_path).records_done == 1


TWO_PROCESSES = """
import sys, jax, numpy as np, hybrid_optax as hx
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
problem = hx.finite_sum(lambda x, a: ((x - a) ** 2).mean(), np.arange(8.0))
def start():
    method = hx.methods.sgd(problem, num_steps=9, batch_size=2, step_size=0.1)
    mesh = jax.make_mesh((2,), ("rows",))
    return hx.start_run(method, problem, 0.0, jax.random.key(0), mesh=mesh)
job = start()
for _ in range(2):
    job.advance(2).save(folder)
restored = start().restore(folder)
assert float(restored.advance().result().params) == float(job.advance().result().params)
try:
    start().restore(folder + "-unmounted" * rank, missing_ok=True)
except ValueError as error:
    print(error)
"""


@pytest.mark.exhaustive
def test_processes_restore_together_or_all_say_why_not(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", TWO_PROCESSES, f"127.0.0.1:{free.getsockname()[1]}"]
    workers = [
        subprocess.Popen([*command, str(i), tmp_path / "run[1]"], stdout=subprocess.PIPE, text=True)
        for i in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("record 4, no checkpoint" in output for output in outputs)
    assert listing(tmp_path / "run[1]") == ["4"]
