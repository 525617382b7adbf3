"""What makes `minimize` fast, each against NumPy or SciPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from support import KEY

import hybrid_optax as hx
from hybrid_optax._base.trees import norm
from hybrid_optax.problems._linear.features import common_unit

slow = pytest.mark.slow


def words(size, width, seed=0, longest=30, skew=4):
    """Rows of uneven length, some empty, over columns of which a few are common."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(size), rng.integers(longest, size=size))
    columns = (width * rng.random(len(rows)) ** skew).astype(int)
    X = scipy.sparse.csr_array((rng.uniform(0.1, 0.4, len(rows)), (rows, columns)), (size, width))
    scores = X @ rng.normal(size=width) + rng.logistic(size=size)
    return X, np.where(scores > np.quantile(scores, 0.4), 1.0, -1.0)


def logistic(X, y, l2, weights):
    """The loss and gradient, of the coefficients followed by the intercept."""

    def terms(x):
        margins = y * (X @ x[:-1] + x[-1])
        slopes = -weights * y * scipy.special.expit(-margins) / weights.sum()
        loss = np.average(np.logaddexp(0, -margins), weights=weights) + l2 / 2 * x[:-1] @ x[:-1]
        return loss, np.append(X.T @ slopes + l2 * x[:-1], slopes.sum())

    return terms


def least(terms, width, intercept):
    bounds = [(None, None)] * width + [(None, None) if intercept else (0, 0)]
    options = {"ftol": 1e-16, "gtol": 1e-13, "maxcor": 30}
    start = np.zeros(width + 1)
    return scipy.optimize.minimize(terms, start, jac=True, bounds=bounds, options=options).fun


def raveled(params):
    return np.append(np.asarray(params["coef"], float), params.get("intercept", 0.0))


@pytest.mark.parametrize(
    ("size", "longest", "dense"),
    [(8195, 40, False), pytest.param(13, 9000, False, marks=slow), (1027, 9, True)],
    ids=["chunks that overlap", "rows of many passes", "dense"],
)
def test_a_snapshot_counts_each_row_once(x64, size, longest, dense):
    X, y = words(size, 50 if dense else 20_000, longest=longest)
    rng = np.random.default_rng(1)
    weights, x = rng.random(size), rng.normal(size=X.shape[1] + 1) / 10
    problem = hx.problems.glm(X.toarray() if dense else X, y, l2=0.01, sample_weight=weights)
    params = {"coef": x[:-1], "intercept": x[-1]}
    loss, gradient = jax.jit(type(problem).evaluate)(problem, params)
    expected = logistic(X, y, 0.01, weights)(x)
    np.testing.assert_allclose(loss, expected[0], rtol=1e-12)
    np.testing.assert_allclose(raveled(gradient), expected[1], atol=1e-14)


@given(st.integers(-36, 36), st.integers(0, 99))
def test_the_norm_holds_where_squares_would_not(exponent, seed):
    x = (np.random.default_rng(seed).uniform(1, 9, 7) * 10.0**exponent).astype("float32")
    assert norm((x[:2], x[2:])) == pytest.approx(np.linalg.norm(x.astype(float)), rel=1e-6, abs=0)


def test_the_norm_of_zeros_in_two_precisions(x64):
    assert norm((np.zeros(2, "float32"), np.zeros(2))) == 0


def test_raw_columns_are_told_from_words():
    X = words(500, 5000)[0]
    assert common_unit(X) == pytest.approx(X.power(2).mean(axis=0).max())
    ages = np.random.default_rng(0).uniform(20, 80, (500, 1))
    assert common_unit(scipy.sparse.hstack([X, ages], "csr")) is None
    assert common_unit((X * np.resize([1e-3, 1.0], 5000)).tocsr()) is None
    assert common_unit(0 * X) is None


@slow
@pytest.mark.parametrize(("intercept", "double"), [(True, True), (False, True), (True, False)])
def test_wide_rows_reach_scipys_minimum_without_steps(intercept, double):
    X, y = words(600, 5000)
    rare = np.where(np.arange(600) < 6, 100.0, 1.0)
    for strength, weights in [(1, rare**0), (0.01, rare**0), (0.1, rare), (1e4, rare**0)]:
        terms = logistic(X, y, strength / 600, weights)
        with jax.enable_x64(double):
            problem = hx.problems.glm(X, y, "logistic", strength / 600, intercept, weights)
            result = hx.minimize(problem, problem.init(), KEY)
        assert result.converged and len(result.history.loss) < 150
        assert np.diff(result.history.grad_evals)[0] == 600
        assert terms(raveled(result.params))[0] <= least(terms, 5000, intercept) * (1 + 1e-6)


@slow
def test_many_wide_rows_reach_scipys_minimum_in_large_batches(x64):
    X, y = words(24_000, 4096, longest=70, skew=2)
    terms, problem = logistic(X, y, 1e-4, np.ones(24_000)), hx.problems.glm(X, y, l2=1e-4)
    result = hx.minimize(problem, problem.init(), KEY)
    assert np.diff(result.history.grad_evals)[0] == pytest.approx(24_000 * (1 + 2 / 12), rel=0.01)
    assert result.converged
    assert terms(raveled(result.params))[0] <= least(terms, 4096, True) * (1 + 1e-6)


@pytest.mark.exhaustive
def test_wide_rows_agree_with_the_general_solver(x64):
    X, y = words(600, 5000)
    classes = (y > 0) * (1 + np.arange(600) % 2)
    for family, targets in [("multinomial", classes), ("poisson", 3.0 * classes)]:
        # A strength a column keeps a problem off the paths for wide rows.
        wide, general = (hx.problems.glm(X, targets, family, l2) for l2 in (1e-3, [1e-3] * 5000))
        found, expected = (hx.minimize(own, own.init(), KEY, tol=1e-13) for own in (wide, general))
        assert found.history.grad_evals[1] == 2 * 600 < expected.history.grad_evals[1]
        chex.assert_trees_all_close(found.params, expected.params, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("shape", "kept", "distance"),
    [((600, 5000), 5000, 3), ((24_000, 4096, 0, 70, 2), 3000, 30)],
    ids=["without steps", "in large batches"],
)
def test_a_plateau_on_wide_rows_is_not_taken_for_the_minimum(x64, shape, kept, distance):
    """What a start has outside the span of the rows is pulled in by the ridge alone."""
    (size, width), rng, l2 = shape[:2], np.random.default_rng(0), 1e-7
    X, y = (words(*shape)[0] * (np.arange(width) < kept)).tocsr(), rng.normal(size=size)
    coef = np.linalg.solve((X.T @ X).toarray() + size * l2 * np.eye(width), X.T @ y)
    problem = hx.problems.glm(X, y, "gaussian", l2, intercept=False)
    goal = np.mean((X @ coef - y) ** 2) / 2 + l2 / 2 * coef @ coef
    start = {"coef": coef + distance * (abs(X).sum(axis=0) == 0) + rng.normal(size=width) / 10}
    result = hx.minimize(problem, start, KEY, tol=1e-2)
    assert (np.diff(result.history.grad_evals)[0] > size) == (size > width)
    assert result.converged and result.history.loss[-1] * (1 - 1e-2) <= goal


@slow
def test_separable_wide_rows_do_not_converge():
    X = words(600, 5000)[0]
    X = X[np.diff(X.indptr) > 9]
    problem = hx.problems.glm(X, np.arange(X.shape[0]) % 2)
    with pytest.warns(RuntimeWarning, match="ridge"):
        result = hx.minimize(problem, problem.init(), KEY)
    assert result.status == "stalled" and np.isfinite(result.params["coef"]).all()


@pytest.mark.exhaustive
def test_the_scale_of_the_loss_does_not_matter_on_wide_rows():
    X, y = words(600, 5000)
    terms = logistic(X, y, 1e-3, np.ones(600))
    goal = least(terms, 5000, False) * (1 + 1e-5)
    for scale in (1e-22, 1e-10, 1e10):
        problem = hx.problems.linear(
            X, y, lambda m, s=scale: s * jax.nn.softplus(-m), lambda x, s=scale: s * 5e-4 * (x @ x)
        )
        result = hx.minimize(problem, jnp.zeros(5000), KEY)
        assert result.converged and terms(np.append(result.params, 0.0))[0] <= goal


@slow
def test_a_long_straight_slope_on_wide_rows_is_not_taken_for_the_minimum(x64):
    X, y = words(600, 5000)
    problem = hx.problems.glm(X, 1e9 * y, "huber", intercept=False)
    with pytest.warns(RuntimeWarning, match="budget spent"):
        result = hx.minimize(problem, problem.init(), KEY, max_epochs=30)
    assert result.history.loss[-1] < 0.9 * result.history.loss[0]


@pytest.mark.exhaustive
def test_a_sweep_on_wide_rows_equals_its_single_fits(x64):
    X, y = words(600, 5000)

    def fit(l2):
        problem = hx.problems.glm(X, y, l2=l2)
        return hx.minimize(problem, problem.init(), KEY, max_epochs=200)

    together = jax.vmap(fit)(jnp.array([1.0, 1e-3]))
    for index, l2 in enumerate([1.0, 1e-3]):
        alone = fit(l2)
        assert together.history.grad_evals[index, -1] == alone.history.grad_evals[-1]
        np.testing.assert_allclose(together.params["coef"][index], alone.params["coef"], atol=1e-9)


@slow
def test_a_fit_on_wide_rows_has_a_derivative(x64):
    X, y = words(600, 5000)

    def size(l2):
        problem = hx.problems.glm(X, y, l2=l2)
        return jnp.sum(hx.minimize(problem, problem.init(), KEY, tol=1e-13).params["coef"] ** 2)

    both = jax.jit(jax.value_and_grad(size))
    slope = (both(0.0101)[0] - both(0.0099)[0]) / 0.0002
    np.testing.assert_allclose(both(0.01)[1], slope, rtol=1e-3)


@pytest.mark.exhaustive
def test_a_ridge_ends_the_fit_once_it_proves_the_gap(x64):
    X, y = words(600, 1500)
    terms, problem = (
        logistic(X, y, 1e-3, np.ones(600)),
        hx.problems.glm(X, y, "logistic", 1e-3, False),
    )
    for tol in (1e-3, 1e-6, 1e-9):
        result = hx.minimize(problem, problem.init(), KEY, tol=tol)
        proved = result.history.grad_norm**2 / 2e-3 <= tol * result.history.loss
        assert result.converged and proved[-1] and not proved[:-1].any()
        assert terms(raveled(result.params))[0] * (1 - tol) <= least(terms, 1500, False)
        assert not result.history.hessian_evals.any()
