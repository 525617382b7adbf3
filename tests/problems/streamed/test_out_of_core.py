import itertools
import threading
import tracemalloc

import grain
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sorted_rows import MEMORY, SIZE, START, WIDTH, X, Y, exact, gap, logistic
from support import KEY

import hybrid_optax as hx
from hybrid_optax.problems._streamed.reading import window_spans


def batches(stop=SIZE, length=100):
    return ((X[:stop][i : i + length], Y[:stop][i : i + length]) for i in range(0, stop, length))


def problem_of(source=(X, Y), **options):
    return hx.out_of_core(logistic, source, **{"memory": MEMORY} | options)


def from_call(number, then):
    """A source that is sound until it has been called so many times."""
    calls = itertools.count()
    return lambda: batches() if next(calls) < number else then()


def unplugged():
    yield from batches(1000)
    raise OSError("the disk is gone")


@pytest.fixture(autouse=True)
def no_reader_is_left():
    yield
    assert not [thread for thread in threading.enumerate() if "reader" in thread.name]


@pytest.fixture(params=["memory map", "h5py", "grain"])
def source(request, tmp_path):
    if request.param == "memory map":
        np.save(tmp_path / "X.npy", X)
        yield np.load(tmp_path / "X.npy", mmap_mode="r"), Y
    elif request.param == "h5py":
        with h5py.File(tmp_path / "rows.h5", "w") as file:
            yield file.create_dataset("X", data=X, chunks=True), file.create_dataset("y", data=Y)
    else:
        rows = grain.MapDataset.source(list(zip(X, Y, strict=True))).batch(500)
        yield lambda: iter(rows.to_iter_dataset(grain.ReadOptions(2, 2)))


def test_a_sorted_source_with_a_short_last_batch_is_solved(source):
    result = hx.minimize(problem_of(source), START, KEY)
    assert result.converged and gap(result.params) < 1e-5
    assert result.history.grad_evals[-1] < 30 * SIZE
    np.testing.assert_allclose(result.history.loss[-1], exact(result.params)[0], rtol=1e-6)


@pytest.mark.parametrize("length", [1, 63, 64, 65, SIZE])
def test_evaluate_weighs_every_row_once(length):
    point = np.linspace(-1, 1, WIDTH, dtype=np.float32)
    found = problem_of(lambda: batches(length=length)).evaluate(point)
    for own, wanted in zip(found, exact(point), strict=False):
        np.testing.assert_allclose(own, wanted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("source", [(X, Y), batches], ids=["sliced", "iterated"])
def test_a_window_of_all_rows_gives_the_run_in_memory(source):
    method = hx.Method(hx.hybrid_sgd(0.1, 0.9), 20, 8, init_batch_size=SIZE, num_stages=3)
    problems = problem_of(source, memory=2**20), hx.finite_sum(logistic, (X, Y))
    streamed, held = (hx.run(method, p, START, KEY, 4, metrics={"w": jnp.sum}) for p in problems)
    for own, wanted in zip(*map(jax.tree.leaves, (streamed, held)), strict=True):
        np.testing.assert_allclose(own, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("source", [(X, Y), batches], ids=["sliced", "iterated"])
def test_steps_see_all_of_a_source_through_many_windows(source):
    problem = problem_of(source)
    result = hx.run(hx.Method(optax.sgd(lambda t: 5 / (t + 20)), 2000, 32), problem, START, KEY, 2)
    assert gap(result.params) < 5e-3  # One window alone leaves about 2e-2.
    np.testing.assert_allclose(result.history.loss[-1], exact(result.params)[0], rtol=1e-6)


@given(st.integers(1, 3000), st.integers(1, 700), st.integers(0, 99))
def test_a_window_is_disjoint_pieces_inside_the_source(size, length, seed):
    length = min(size, length - length % 64 or length)
    edges = np.ravel(window_spans(size, length, np.random.default_rng(seed)))
    assert edges[0] >= 0 and edges[-1] <= size and (np.diff(edges) >= 0).all()
    assert np.diff(edges)[::2].sum() == length and len(edges) <= 2 * 65


def test_every_row_is_equally_likely_to_be_in_a_window():
    seen, rng = np.zeros(1000), np.random.default_rng(0)
    for _ in range(2000):
        for start, stop in window_spans(1000, 256, rng):
            seen[start:stop] += 1
    assert np.abs(seen / 2000 - 0.256).max() < 0.045


@pytest.mark.slow
@pytest.mark.parametrize("iterated", [False, True])
def test_no_more_than_memory_is_held(iterated):
    rows, memory = np.ones((2**17, 64), np.float32), 2**22
    source = (lambda: iter(np.split(rows, 512))) if iterated else rows
    problem = hx.out_of_core(lambda w, a: jnp.mean((a @ w - 1) ** 2), source, memory=memory)
    method = hx.Method(optax.sgd(1e-3), 200, 64, len(rows), num_stages=3)
    hx.run(method, problem, np.zeros(64), KEY, 1)
    tracemalloc.start()
    try:
        hx.run(method, problem, np.zeros(64), KEY, 1)
        assert memory / 4 < tracemalloc.get_traced_memory()[1] < memory
    finally:
        tracemalloc.stop()


def test_a_loader_is_read_once_a_pass_by_one_other_thread():
    readers = []

    def counted():
        readers.append(threading.current_thread())
        return batches()

    result = hx.minimize(problem_of(counted), START, KEY)
    # Beside these, it is read to count the rows, and for the window of the Hessian matrix.
    passes = len(result.history.loss) + int(result.history._products[-1])
    assert len(readers) == 2 + passes and threading.current_thread() not in readers[1:]


@pytest.mark.exhaustive
def test_a_penalty_a_mesh_and_a_smoothness_to_estimate():
    mesh, penalty = jax.make_mesh((2,), ("devices",)), hx.prox.l1(0.05)
    held = hx.minimize(hx.finite_sum(logistic, (X, Y)), START, KEY, penalty=penalty)
    with jax.set_mesh(mesh):
        result = hx.minimize(problem_of(), START, KEY, penalty=penalty, mesh=mesh)
    np.testing.assert_allclose(result.params, held.params, atol=2e-3)
    assert result.converged and result.params[0] == 0
    problem = problem_of()
    result = hx.run(hx.methods.hybrid_sl(problem, epochs=2, batch_size=8), problem, START, KEY, 1)
    assert result.constants.smoothness > 0 and gap(result.params) < 0.2 * gap(START)


@pytest.mark.slow
def test_a_run_that_blows_up_says_so():
    problem = hx.out_of_core(lambda w, rows: jnp.mean((rows @ w - 1) ** 2), X, memory=MEMORY)
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert not hx.run(hx.Method(optax.sgd(0.2), 12, 32), problem, START, KEY, 1).succeeded


def test_a_loss_with_a_key_gets_another_for_each_chunk():
    def noisy(w, rows, key):
        return jax.random.normal(key) + w

    problem = hx.out_of_core(noisy, np.zeros(6400, np.float32), memory=1024, needs_key=True)
    assert 0 < abs(problem.evaluate(0.0)[0]) < 0.15  # The mean of 400.


@pytest.mark.slow
@pytest.mark.parametrize("source", [(X, Y), batches], ids=["sliced", "iterated"])
def test_a_restored_job_takes_the_same_path(source, tmp_path):
    def start(source=source):
        problem = problem_of(source)
        return hx.start_run(hx.methods.auto(problem, epochs=8), problem, START, KEY, 7)

    start().advance(3).save(tmp_path)
    resumed, whole = start().restore(tmp_path).advance().result(), start().advance().result()
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    with pytest.raises(ValueError, match="loss or data"):
        start((X, -Y)).restore(tmp_path)


@pytest.mark.slow
def test_a_source_that_raises_leaves_a_checkpoint_to_go_on_from(tmp_path):
    with pytest.raises(RuntimeError, match="OSError when read from row 1000: the disk is gone"):
        hx.minimize(problem_of(from_call(5, unplugged)), START, KEY, checkpoint=tmp_path)
    assert (saved := int(next(tmp_path.iterdir()).name)) > 0
    calls = []
    counted = problem_of(lambda: calls.append(1) or batches())

    def fit_and_reads(directory):
        calls.clear()
        return hx.minimize(counted, START, KEY, checkpoint=directory), len(calls)

    (resumed, reads), (whole, all_reads) = fit_and_reads(tmp_path), fit_and_reads(None)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    # Any resumed fit reads to recognize its data and to check its end again, even a finished one.
    overhead = fit_and_reads(tmp_path)[1]
    # Saved stages also need a fingerprint and a window. No snapshot up to the save is read again.
    assert reads - overhead - 2 <= all_reads - (saved + 1)


@pytest.mark.parametrize(
    ("then", "error", "words"),
    [
        (unplugged, RuntimeError, "OSError when read from row 1000"),
        (lambda: batches(3000), ValueError, "had 3001 rows, and now has 3000"),
        (lambda: itertools.cycle(batches()), ValueError, "now has at least 3101"),
        (lambda: iter(()), ValueError, "fresh iterator"),
        (lambda: [(X[:, :2], Y)], ValueError, r"From row 0.*float32\[2\].*float32\[5\]"),
        (lambda: [(X, Y[1:])], ValueError, r"\[3001, 3000\]"),
    ],
)
def test_a_source_that_goes_wrong_in_a_later_pass_is_reported(then, error, words):
    with pytest.raises(error, match=words):
        hx.minimize(problem_of(from_call(3, then)), START, KEY)


def test_a_file_that_is_resized_is_reported(tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        labels = file.create_dataset("y", data=Y, maxshape=(None,))
        problem = problem_of((X, labels))
        labels.resize((SIZE + 1,))
        with pytest.raises(ValueError, match="had 3001 rows, and now has 3002"):
            problem.evaluate(START)


def test_an_interrupt_closes_the_iterator(monkeypatch):
    closed = []

    def watched():
        try:
            yield from batches()
        finally:
            closed.append(True)

    def interrupt(_):
        raise KeyboardInterrupt

    problem = problem_of(watched)
    monkeypatch.setattr(jax, "block_until_ready", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:
        problem.evaluate(START)
    assert kept.traceback and len(closed) == 2


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ((X, Y[1:]), "same length"),
        (X[:0], "no rows"),
        (lambda: [], "no rows"),
        ("rows.npy", "cannot be a str"),
        (batches(), "cannot be a generator"),
        (lambda: zip(X, Y, strict=True), "Have it give batches"),
        (np.array(["a", "b"]), "must hold numbers"),
        (np.zeros((9, 10**4)), "`memory` is in bytes"),
    ],
)
def test_bad_sources_are_refused(source, words):
    with pytest.raises(ValueError, match=words):
        problem_of(source)


def test_what_cannot_work_is_refused_with_the_cure():
    problem = problem_of()

    def scaled(scale):
        own = hx.out_of_core(lambda w, batch: scale * logistic(w, batch), (X, Y))
        return hx.minimize(own, START, KEY).params.sum()

    for traced in (
        jax.jit(lambda: hx.minimize(problem, START, KEY)),
        lambda: jax.jit(hx.minimize)(problem, START, KEY),
        lambda: jax.vmap(lambda key: hx.minimize(problem, START, key))(KEY[None]),
        lambda: jax.grad(scaled)(1.0),
        lambda: hx.sweep(lambda a: hx.Method(optax.sgd(a), 5), problem, START, KEY, {"a": [0.1]}),
    ):
        with pytest.raises(ValueError, match="cannot run inside jit.*outside them"):
            traced()
    for method, words in (
        (hx.Method(optax.sgd(0.1), 5, 300), "Raise `memory`"),
        (hx.Method(optax.lbfgs(), 1, 8, SIZE, 3), "line search"),
        (hx.methods.saga(problem, epochs=2, step_size=0.1), "SAGA"),
    ):
        with pytest.raises(ValueError, match=words):
            hx.run(method, problem, START, KEY)
