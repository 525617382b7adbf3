"""Frames, sources and integers reach the loss with their values, or the user is told."""

import contextlib
import sqlite3
import tracemalloc

import jax
import jax.numpy as jnp
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import KEY

import hybrid_optax as hx
from hybrid_optax.problems import _frames

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)), RNG.normal(size=40)
PARAMS = {"coef": np.array([1, 2, 3], "float32"), "intercept": np.float32(0)}
SCORES = X @ [1, 2, 3]
LIBRARIES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
}


def columns(order="abc", rows=slice(None)):
    return {name: X[rows, "abc".index(name)] for name in order}


def regression(features, targets=Y, **options):
    return hx.problems.glm(features, targets, "gaussian", **options)


def column_means(make, data):
    problem = make(lambda w, rows: jnp.mean(jnp.reshape(rows, (len(rows), -1)), 0) @ w, data)
    return problem.evaluate(jnp.ones(problem.storage.numbers_per_sample))[1]


@pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)
def test_columns_are_matched_by_name(make):
    problem = regression(make(columns()))
    for other in (make, pd.DataFrame):
        predicted = problem.predict(PARAMS, other(columns("cab") | {"unused": ["text"] * 40}))
        np.testing.assert_allclose(predicted, SCORES, atol=1e-5)
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        problem.predict(PARAMS, make(columns("ac")))

    shards = [make(columns("abc", slice(25))), make(columns("bca", slice(25, None)))]
    for means in (
        column_means(hx.out_of_core, lambda: iter(shards)),
        column_means(hx.out_of_core, make(columns())),
        column_means(hx.finite_sum, make(columns())),
    ):
        np.testing.assert_allclose(means, X.mean(0), atol=1e-6)
    with pytest.raises(ValueError, match=r"source\[25:\]` lacks the columns \['c'\]"):
        hx.out_of_core(jnp.vdot, lambda: [shards[0], make(columns("ab") | {"d": Y})])


@pytest.mark.parametrize(
    "names", [[1.0, 2.0, np.nan], [False, True, pd.NA], [("a", 1), ("a", np.nan), ("b", 1)]]
)
def test_any_names(names):
    frame = pd.DataFrame(X, columns=pd.Index(names, dtype=object, tupleize_cols=False))
    for given in (frame, frame.iloc[:, ::-1]):
        np.testing.assert_allclose(regression(frame).predict(PARAMS, given), SCORES, atol=1e-5)


def test_repeated_names_serve_only_in_their_first_order():
    frame = pd.DataFrame(X, columns=list("aab"))
    np.testing.assert_allclose(regression(frame).predict(PARAMS, frame), SCORES, atol=1e-5)
    with pytest.raises(ValueError, match="several are named 'a'"):
        regression(frame).predict(PARAMS, frame.iloc[:, ::-1])


@pytest.mark.parametrize("library", ["pandas", "arrow"])
def test_a_category_of_integers_is_warned_of(library):
    codes = np.arange(40) % 4 * 10
    region = pd.Categorical(codes) if library == "pandas" else pa.array(codes).dictionary_encode()
    with pytest.warns(RuntimeWarning, match=r"\['region'\] of `X` are categories"):
        regression(LIBRARIES[library](columns("a") | {"region": region}))


def test_a_reordered_index_is_warned_of_and_rows_stay_in_place():
    frame, targets = pd.DataFrame(columns()).sort_values("a"), pd.Series(Y)
    with pytest.warns(RuntimeWarning, match=r"pass y.loc\[X.index\]"):
        problem = regression(frame, targets)
    assert problem.evaluate(PARAMS)[0] == regression(frame.to_numpy()).evaluate(PARAMS)[0]
    for call in (
        lambda: regression(frame, sample_weight=targets.abs()),
        lambda: problem.predict(PARAMS, frame, offset=targets),
        lambda: hx.problems.two_layer(frame, np.sign(targets)),
        lambda: hx.finite_sum(jnp.vdot, (frame, targets)),
        lambda: hx.out_of_core(jnp.vdot, (frame, targets)),
        lambda: hx.out_of_core(jnp.vdot, lambda: [(frame, targets)]),
    ):
        with pytest.warns(RuntimeWarning, match="in another order"):
            call()
    regression(frame, targets.loc[frame.index])
    regression(frame, targets.set_axis(range(100, 140)))


def test_masked_features_are_refused():
    masked = np.ma.masked_greater(X, 1)
    for call in (regression, lambda own: regression(X).predict(PARAMS, own)):
        with pytest.raises(ValueError, match="`X` has masked entries"):
            call(masked)
    predicted = regression(X).predict(PARAMS, np.ma.array(X))
    np.testing.assert_allclose(predicted, SCORES, atol=1e-5)


def test_a_lazy_frame_is_refused_with_the_cure():
    lazy = pl.LazyFrame(columns())
    for call in (
        lambda: regression(lazy),
        lambda: regression(X, lazy.select("a")),
        lambda: hx.finite_sum(jnp.vdot, lazy),
        lambda: hx.out_of_core(jnp.vdot, lazy),
        lambda: hx.out_of_core(jnp.vdot, lambda: [lazy]),
    ):
        with pytest.raises(ValueError, match=r"lazy LazyFrame.*\.collect\(\)"):
            call()


def test_a_sparse_frame_stays_sparse():
    levels, amounts = np.arange(6000) % 999, RNG.normal(size=6000)
    frame = pd.get_dummies(levels, sparse=True, dtype=float).assign(amount=amounts)
    tracemalloc.start()
    problem = regression(frame, amounts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000 * 1000  # A dense copy takes eight times as much.
    params = {"coef": jnp.arange(1000.0), "intercept": 0.0}
    np.testing.assert_allclose(problem.predict(params, frame), levels + 999 * amounts, atol=1e-2)


def test_without_narwhals_a_released_program_still_runs(monkeypatch):
    monkeypatch.setattr(_frames, "_narwhals", lambda: None)
    with pytest.warns(RuntimeWarning, match=r"hybrid-optax\[frames\]"):
        predicted = regression(pd.DataFrame(columns())).predict(
            PARAMS, pd.DataFrame(columns("cab"))
        )
    np.testing.assert_allclose(predicted, SCORES, atol=1e-5)


@pytest.mark.parametrize("dtype", ["int64", "uint64"])
def test_integers_beyond_32_bits_are_warned_of_or_kept(dtype):
    times = (1_700_000_000_000 + np.arange(9)).astype(dtype)
    late = np.concatenate([np.zeros(9, dtype), times])
    for make, data in (
        (hx.finite_sum, times),
        (hx.out_of_core, late),
        (hx.out_of_core, lambda: iter(late.reshape(2, 9))),
    ):
        with pytest.warns(RuntimeWarning, match="to 1700000000008.*jax_enable_x64") as warned:
            column_means(make, data)
        assert len(warned) == 1
        with jax.enable_x64(True):
            assert column_means(make, data) > 8e11
    column_means(hx.finite_sum, np.arange(9, dtype=dtype))


def test_large_integer_labels_are_kept_outside_jit_and_warned_of_inside():
    labels = np.where(SCORES > 0, 2**40 + 1, 2**40)
    problem = hx.problems.glm(X, labels)
    assert problem.predict(PARAMS, X, kind="class").tolist() == labels.tolist()
    with pytest.warns(RuntimeWarning, match="`classes` holds integers"):
        jax.jit(lambda params: problem.predict(params, X, kind="class"))(PARAMS)


@pytest.mark.parametrize(
    ("first", "later"), [("int8", "int16"), ("bool", "int32"), ("int8", "f4"), ("f2", "f4")]
)
def test_a_later_batch_may_have_a_wider_dtype(first, later):
    batches = [np.ones(4, first), np.full(4, 30_001, later)]
    assert column_means(hx.out_of_core, lambda: iter(batches)) == 15_001


def test_a_dtype_that_widens_in_a_later_pass_is_refused():
    passes = iter([[np.ones(4, "int8")], [np.full(4, 1000, "int16")]])
    with pytest.raises(ValueError, match=r"int16\[\], after rows of int8\[\]"):
        column_means(hx.out_of_core, lambda: next(passes))


@pytest.mark.parametrize("is_a_file", [False, True])
def test_a_loader_may_refill_a_buffer_of_a_memory_maps_type(tmp_path, is_a_file):
    buffer = np.memmap(tmp_path / "buffer", "float32", "w+", shape=(1024, 4))
    buffer = buffer if is_a_file else np.empty_like(buffer)

    def batches():
        for number in range(8):
            buffer[:] = number
            yield buffer

    def in_chunks_of_the_buffers_length(loss, source):
        return hx.out_of_core(loss, source, memory=16 * buffer.nbytes)

    np.testing.assert_allclose(column_means(in_chunks_of_the_buffers_length, batches), 3.5)


def test_big_endian_arrays(tmp_path):
    np.save(tmp_path / "rows.npy", X.astype(">f4"))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    for make in (hx.out_of_core, hx.finite_sum):
        np.testing.assert_allclose(column_means(make, rows), X.mean(0), atol=1e-6)
    predicted = regression(rows, Y.astype(">f8")).predict(PARAMS, rows)
    np.testing.assert_allclose(predicted, SCORES, atol=1e-5)


def test_a_sqlite_query_is_read_in_its_own_thread():
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        pd.DataFrame(columns()).to_sql("rows", database, index=False)
        problem = hx.out_of_core(
            lambda x, rows: jnp.mean((rows - x[None]) ** 2),
            lambda: pd.read_sql("select * from rows", database, chunksize=16),
        )
        found = hx.minimize(problem, jnp.zeros(3), KEY)
    np.testing.assert_allclose(found.params, X.mean(0), atol=1e-3)


def test_emptied_batches_are_skipped_wherever_they_are():
    frame = pd.DataFrame({"a": [1.0, 3.0], "b": [True, False]})
    batches = [frame[frame.a > 9].astype(object), frame, pd.DataFrame(), frame[:0], frame]
    np.testing.assert_allclose(column_means(hx.out_of_core, lambda: iter(batches)), [2, 0.5])


def coded(values):
    """A dictionary column, whose null NumPy reads as one of the other values."""
    return pa.chunked_array([pa.array(values).dictionary_encode()])


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: x.chunk(0), lambda x: pa.table({"a": x})])
@pytest.mark.parametrize("argument", ["y", "sample_weight", "offset"])
def test_a_null_in_a_dictionary_is_no_number(argument, wrap):
    given = {"y": Y[:4], argument: wrap(coded([1.0, None, 2.0, 1.0]))}
    with pytest.raises(ValueError, match=rf"{argument}\[1\].* nan"):
        hx.problems.glm(X[:4], family="gaussian", **given)


def test_a_null_in_a_dictionary_is_no_label_or_feature():
    for labels in (["a", None, "b", "a"], [1, None, -1, 1]):
        with pytest.raises(ValueError, match="missing"):
            hx.problems.glm(X[:4], coded(labels))
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        hx.problems.nonconvex_logistic(X[:4], coded([1, None, -1, 1]))
    with pytest.warns(match="categories"), pytest.raises(ValueError, match="Row 1.*'a' holds nan"):
        regression(pa.table({"a": coded([1, None, 2, 1])}), Y[:4])


@pytest.mark.parametrize("make", [hx.finite_sum, hx.out_of_core])
def test_a_null_in_a_dictionary_reaches_a_loss_as_nan(make):
    column = coded([1.0, None, 2.0, 1.0])
    for data in (column, pa.table({"a": column})):
        problem = make(lambda w, rows: w * jnp.isnan(rows).mean(), data)
        assert problem.evaluate(1.0)[0] == 0.25


def test_a_nested_column_does_not_shift_the_names():
    wide = pl.Series([[1.0, 2.0], [3.0, 4.0]], dtype=pl.Array(pl.Float64, 2))
    assert regression(pl.DataFrame({"e": wide, "z": [5.0, 6.0]}), Y[:2]).num_features == 3
    with pytest.raises(ValueError, match="column 'z' holds nan"):
        regression(pl.DataFrame({"e": wide, "z": [5.0, None], "after": [1, 2]}), Y[:2])


@pytest.mark.filterwarnings("error")
def test_narwhals_own_frames_are_read():
    frame = narwhals.from_native(pl.DataFrame(columns()))
    found = regression(frame, frame["a"]).predict(PARAMS, frame.select("c", "a", "b"))
    np.testing.assert_allclose(found, SCORES, 1e-5)
