"""Steps on wide sparse rows, against the same data held dense, which takes the general path."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from support import KEY, entry

import hybrid_optax as hx
from hybrid_optax._jobs import work
from hybrid_optax.problems._linear import wide
from hybrid_optax.problems._problem import evaluation_request

SIZE, WIDTH = 40, 2**14
_rng = np.random.default_rng(0)
LABELS, START = _rng.choice([-1, 1], SIZE), _rng.normal(size=WIDTH)


def _rows():
    """Some are empty, one needs two passes, and all share columns, the first and last too."""
    lengths = _rng.integers(1, 60, SIZE)
    lengths[[0, 7, -1]], lengths[3] = 0, 530
    X = np.zeros((SIZE, WIDTH))
    for row, length in zip(X, lengths, strict=True):
        common = _rng.choice([0, 1, 15, 500, WIDTH - 1], min(length, 2))
        row[[*_rng.choice(WIDTH, length), *common]] = _rng.normal(size=length + len(common))
    return X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1)


DENSE = _rows()
SPARSE = scipy.sparse.csr_array(DENSE)


def logistic(margins):
    return jax.nn.softplus(-margins)


def with_regularizer(regularizer, X=SPARSE):
    return hx.problems.linear(
        X, LABELS, logistic, regularizer, curvature=1, regularizer_smoothness=1
    )


def ridge(X=SPARSE, l2=0.02):
    return hx.problems.logistic_difference(X, LABELS, l2)


def named(name, **options):
    return functools.partial(getattr(hx.methods, name), batch_size=1, **options)


HYBRID = named("hybrid_sl", num_steps=150)


def segments_of(job):
    return job._work.loop.setup.segments


def assert_same(found, expected):
    parts = [
        (own.params, own.sampled_params, own.opt_state, own.history.loss, own.history.grad_norm)
        for own in (found, expected)
    ]
    chex.assert_trees_all_close(*parts, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(found.history.grad_evals, expected.history.grad_evals)


def assert_as_general(make_method, make_problem, start):
    problems = make_problem(SPARSE), make_problem(DENSE)
    fast, general = (hx.start_run(make_method(problems[0]), own, start, KEY, 2) for own in problems)
    assert segments_of(fast) is not None and segments_of(general) is None
    assert_same(fast.advance().result(), general.advance().result())


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


@pytest.mark.parametrize(
    "make_method",
    [
        pytest.param(HYBRID, id="hybrid_sl"),
        slow(named("hybrid_asl", num_steps=150, second_batch_size=2), id="hybrid_asl"),
        slow(named("hybrid_svrg", num_steps=50, num_stages=3), id="hybrid_svrg"),
        slow(named("sarah", num_steps=50, num_stages=3), id="sarah"),
    ],
)
def test_methods_take_the_steps_of_the_general_path(make_method, x64):
    assert_as_general(make_method, ridge, START.copy())


@pytest.mark.slow
def test_a_glm_with_outputs_intercept_weights_and_offset(x64):
    rng = np.random.default_rng(1)
    options = {"sample_weight": rng.random(SIZE), "offset": rng.normal(size=(SIZE, 3))}
    start = {"coef": rng.normal(size=(WIDTH, 3)), "intercept": rng.normal(size=3)}
    labels = np.arange(SIZE) % 3
    assert_as_general(
        HYBRID, lambda X: hx.problems.glm(X, labels, "multinomial", 0.02, **options), start
    )


@pytest.mark.slow
def test_a_block_with_more_segments_than_are_kept_and_no_regularizer(monkeypatch, x64):
    monkeypatch.setattr(wide, "_MAX_SEGMENTS", 2)
    method = named("sgd_decay", num_steps=150)
    assert_as_general(method, functools.partial(with_regularizer, None), START.copy())


@pytest.mark.exhaustive
def test_sweeps_and_mapped_keys(x64):
    def swept(X):
        def make_method(problem, c1):
            return HYBRID(problem, c1=c1)

        configs = {"l2": np.array([0.0, 0.05]), "c1": np.array([0.5, 1.0])}
        return hx.start_sweep(
            make_method, lambda l2: ridge(X, l2), START.copy(), KEY, configs, num_records=1
        )

    fast = swept(SPARSE)
    assert segments_of(fast) is not None
    assert_same(fast.advance().result(), swept(DENSE).advance().result())

    problem, keys = ridge(), jax.random.split(KEY, 2)
    mapped = jax.vmap(lambda key: hx.run(HYBRID(problem), problem, START.copy(), key, 2))(keys)
    for i, key in enumerate(keys):
        assert_same(entry(mapped, i), hx.run(HYBRID(problem), ridge(DENSE), START.copy(), key, 2))


@pytest.mark.slow
def test_the_shortest_pieces_and_a_restore_change_no_bit(monkeypatch, tmp_path):
    problem = ridge(l2=1e-4)
    method = hx.methods.hybrid_dl(problem, num_steps=9000, num_stages=2, batch_size=1)

    def start():
        return hx.start_run(method, problem, START.astype(np.float32), KEY, 3)

    with monkeypatch.context() as patch:
        patch.setattr(work.Pacer, "next_end", lambda self, begin, goal: goal)
        whole = start().advance().result()
    ends, job = [], start()
    job._work._pacer._seconds_per_event[:] = np.inf
    monkeypatch.setattr(work.Pacer, "observe", lambda self, begin, end, _: ends.append(end))
    job.advance(2).save(tmp_path)
    chex.assert_trees_all_equal(start().restore(tmp_path).advance().result(), whole)
    assert ends == [0, 1, 6000, 8193, 9000, 9001, 12000, 17193, 18000]


@pytest.mark.slow
def test_float32_is_about_as_accurate_as_on_the_general_path():
    def final(X, dtype):
        problem = ridge(X.astype(dtype), 1e-3)
        method = hx.methods.hybrid_sl(problem, num_steps=5000)
        return np.asarray(hx.run(method, problem, START.astype(dtype), KEY, 1).params)

    with jax.enable_x64(True):
        exact = final(SPARSE, np.float64)
    fast, general = (np.linalg.norm(final(X, np.float32) - exact) for X in (SPARSE, DENSE))
    assert fast < 3 * general


def takes_segments(problem, method=None, start=None, num_records=1, **options):
    """Without compiling anything."""
    found = []

    def look(start):
        job = hx.start_run(method or HYBRID(problem), problem, start, KEY, num_records, **options)
        found.append(segments_of(job) is not None)

    jax.eval_shape(look, START.astype(np.float32) if start is None else start)
    return found[0]


@pytest.mark.parametrize(
    ("regularizer", "strength"),
    [
        (lambda x: 0.1 / 2 * x @ x, 0.1),
        (lambda x: jnp.sum(x[1:] ** 2), 0),
        (lambda x: x @ x[::-1], 0),
        (lambda x: x.sum() ** 2, 0),
        (lambda x: (x @ x) ** 2, 0),
    ],
)
def test_only_a_measured_ridge_bounds_the_hessian(regularizer, strength):
    start = jnp.asarray(START, "float32")
    problem = with_regularizer(regularizer)
    linear = problem.captured(start, [evaluation_request(problem)]).hints.linear
    measure = jax.jit(lambda x: (linear.min_ridge_strength(x**0), linear.diagonal_and_bound(x)[1]))
    for found in measure(start):
        np.testing.assert_allclose(found, strength, 1e-6)


def test_only_a_known_ridge_takes_segments():
    """A user's regularizer may be a ridge near the start and nowhere else, as this one is."""
    assert takes_segments(ridge()) and takes_segments(with_regularizer(None))
    assert not takes_segments(with_regularizer(lambda x: optax.huber_loss(x, delta=1e6).sum()))


@pytest.mark.slow
def test_all_else_takes_the_general_path():
    problem = ridge()
    assert takes_segments(problem) and takes_segments(hx.problems.two_layer(SPARSE, LABELS))
    for method in (
        hx.methods.proximal(HYBRID(problem), hx.prox.l1(0.1)),
        named("spider", num_steps=150, num_stages=1)(problem),
        named("saga", num_steps=150)(problem),
        named("storm", num_steps=150)(problem),
        named("sarah", num_steps=5, num_stages=30)(problem),
        hx.methods.hybrid_sl(problem, num_steps=150, batch_size=32),
        hx.Method(optax.sgd(0.1), 150, batch_size=1),
    ):
        assert not takes_segments(problem, method)
    assert not takes_segments(problem, num_records=150)
    assert not takes_segments(problem, start=jnp.zeros(WIDTH, jnp.bfloat16))
    assert not takes_segments(problem, mesh=jax.make_mesh((2,), ("devices",)))
    assert not takes_segments(hx.problems.nonconvex_logistic(SPARSE, LABELS))
    assert not takes_segments(ridge(SPARSE[:, :1000]), start=jnp.zeros(1000))
    by_column = hx.problems.glm(SPARSE, LABELS, l2=np.full(WIDTH, 0.1))
    assert not takes_segments(by_column, start=by_column.init())
