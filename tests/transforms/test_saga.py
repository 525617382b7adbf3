import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from support import KEY, ROWS, SIZE, START, TARGETS, batches_drawn, least_squares, weighted_grad

import hybrid_optax as hx

slow = pytest.mark.slow


class Saga:
    """The textbook's, with the table's mean taken afresh."""

    def __init__(self):
        self.table = np.zeros_like(ROWS)

    def __call__(self, x, shares):
        fresh = ROWS * (ROWS @ x - TARGETS)[:, None]
        estimate = shares @ (fresh - self.table) + self.table.mean(axis=0)
        self.table[shares > 0] = fresh[shares > 0]
        return estimate


@pytest.mark.parametrize("linear", [False, True])
def test_the_transformation_follows_numpy_with_repeated_rows(x64, linear):
    tx, rng = hx.scale_by_saga(SIZE, () if linear else None), np.random.default_rng(0)

    @jax.jit
    def update(x, state, rows, restart):
        X = jnp.asarray(ROWS)[rows]
        slopes = X @ x - jnp.asarray(TARGETS)[rows]
        given = {"slopes": slopes, "sum_rows_fn": lambda s: s @ X, "row_grads": X * slopes[:, None]}
        return tx.update(slopes @ X / len(rows), state, x, rows=rows, restart=restart, **given)

    state, expected = tx.init(START), Saga()
    for t, rows in enumerate(rng.integers(SIZE // 2, size=(12, 9))):
        x, shares = rng.normal(size=4), np.bincount(rows, minlength=SIZE) / 9
        assert shares.max() > 1 / 9
        v, state = update(x, state, rows, t == 5)
        np.testing.assert_allclose(v, weighted_grad(x, shares) if t == 5 else expected(x, shares))
    v, after = update(np.nan * START, state, rows, False)
    assert np.isnan(v).all()
    chex.assert_trees_all_equal(after, state)


def gaussian(rows, **options):
    return hx.problems.glm(rows, TARGETS, "gaussian", intercept=False, **options)


PROBLEMS = {
    "general": lambda: (least_squares(), START),
    "dense": lambda: (gaussian(ROWS), {"coef": START}),
    "sparse": lambda: (gaussian(scipy.sparse.csr_array(ROWS)), {"coef": START}),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "beta"),
    [
        ("general", 0.5),
        ("dense", None),
        *(pytest.param(*case, marks=slow) for case in [("general", None), ("sparse", 0.5)]),
    ],
)
def test_the_methods_follow_numpy_on_the_same_samples(x64, kind, beta):
    (problem, start), options = (
        PROBLEMS[kind](),
        {"num_steps": 12, "batch_size": 8, "smoothness": 3},
    )
    method = hx.methods.saga(problem, **options)
    if beta is not None:
        method = hx.methods.hybrid_saga(problem, beta=beta, **options)
    result = hx.run(method, problem, start, KEY, 1)

    drawn, saga = batches_drawn(method), Saga()
    assert drawn[1:, 0].max() > 1 / 8
    v = weighted_grad(START, drawn[0, 0])
    previous, x = START, START - v / 9
    for first, second in drawn[1:]:
        recursive = v + weighted_grad(x, second) - weighted_grad(previous, second)
        v = (beta or 0) * recursive + (1 - (beta or 0)) * saga(x, first)
        previous, x = x, x - v / 9
    np.testing.assert_allclose(jax.tree.leaves(result.params)[0], x)
    assert result.history.grad_evals[-1] == 8 + 11 * 8 * (3 if beta else 1)
    stored = sum(
        leaf.size for leaf in jax.tree.leaves(result.opt_state) if leaf.shape[:1] == (SIZE,)
    )
    assert stored == SIZE * (4 if kind == "general" else 1)


@slow
def test_a_sweep_of_many_classes_reaches_the_minimum(x64):
    y, weight = np.arange(SIZE) % 3, np.arange(SIZE) % 2 + 1
    problem = hx.problems.glm(ROWS, y, "multinomial", 0.1, sample_weight=weight)

    def make_method(beta):
        return hx.methods.hybrid_saga(problem, epochs=900, beta=beta)

    results = hx.sweep(make_method, problem, problem.init(), KEY, {"beta": [0.0, 0.9]}, 1, 1)
    assert results.history.grad_norm[..., -1].max() < 1e-12
    assert optax.tree.get(results.opt_state, "slopes").shape == (2, 1, SIZE, 3)


@slow
def test_a_chain_of_your_own_resumes_exactly(tmp_path):
    tx = optax.chain(hx.scale_by_saga(SIZE), optax.sgd(0.05, momentum=0.5))
    arguments = hx.Method(tx, 2000, 2), least_squares(), START, KEY
    hx.start_run(*arguments).advance(1).save(tmp_path)
    result = hx.start_run(*arguments).restore(tmp_path).advance().result()
    chex.assert_trees_all_equal(result, hx.run(*arguments))
    np.testing.assert_allclose(result.params, np.linalg.lstsq(ROWS, TARGETS)[0], atol=1e-5)


def in_a_run(tx):
    return hx.run(hx.Method(tx, 5), least_squares(), START, KEY)


def by_hand(**extra_args):
    tx = hx.scale_by_saga(SIZE)
    return tx.update(START, tx.init(START), **extra_args)


STREAM = hx.expectation(lambda x, a: x * a.mean(), lambda key, size: jnp.ones(size))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hx.scale_by_saga(10**6).init(np.zeros(300)), "1,145 MiB, above `max_bytes`"),
        (lambda: hx.methods.saga(STREAM, num_steps=5), "SAGA needs a finite sum"),
        (lambda: in_a_run(hx.scale_by_saga(SIZE + 1)), "Build it with problem.size"),
        (lambda: in_a_run(hx.scale_by_saga(SIZE, ())), "this problem needs None"),
        (by_hand, "needs `rows`"),
        (lambda: by_hand(rows=[1]), "needs `row_grads`"),
        (lambda: by_hand(rows=[SIZE], row_grads=ROWS[:1]), r"must lie in \[0, 24\)"),
        (lambda: by_hand(rows=[1, 2], row_grads=START), r"must have the shapes \(2, 4\)"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
