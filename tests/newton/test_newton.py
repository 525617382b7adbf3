"""Newton's method on one vector, against closed forms, NumPy and scikit-learn."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from hybrid_optax._newton import iteration, saddles, secant
from hybrid_optax._newton.arrays import namespace
from hybrid_optax._newton.linear_solve import Goal, equilibrate, solve
from hybrid_optax._newton.objective import (
    NON_FINITE,
    RUNNING,
    STUCK,
    TOLERANCE_MET,
    Hessian,
    Objective,
    Point,
    Tolerance,
)

# On the host, `minimize` lets NumPy compute both sides of a `where` in silence.
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")

EPS, TIGHT = np.finfo(float).eps, Tolerance(0.0, 1e-12)
GOAL = Goal(np.float64(1e6), np.float64(0), EPS, is_sampled=False)


def positive_definite(size):
    rows = np.random.default_rng(size).normal(size=(3 * size, size))
    return rows.T @ rows / len(rows)


def objective_of(terms, has_matrix=True, strength=None):
    """`terms(x)` gives the loss, the gradient and the Hessian. `strength` adds an ℓ₁ penalty."""

    def evaluate(x):
        loss, grad, _ = terms(x)
        penalty = (strength or 0.0) * abs(x).sum()
        return Point(x, loss + penalty, penalty, grad)

    def measure(x, scale):
        matrix = terms(x)[2]
        return Hessian(matrix.diagonal(), matrix if has_matrix else None, matrix.__matmul__, EPS)

    l1 = types.SimpleNamespace(
        prox=lambda x, sizes: jnp.sign(x) * jnp.maximum(abs(x) - strength * sizes, 0),
        value=lambda x: strength * abs(x).sum(),
    )
    penalized = types.SimpleNamespace(
        separable=True, apply=lambda f, *arrays: jax.tree.map(np.asarray, f(l1, *arrays))
    )
    return Objective(evaluate, measure, strength and penalized, EPS)


def step(objective, state):
    hessian = objective.measure(state.point.x, state.scale)
    return iteration.iterate(objective, TIGHT, state, hessian)[0]


def states_to_the_end(objective, x):
    states = [iteration.init_state(objective.evaluate(np.asarray(x, float)))]
    while states[-1].status == RUNNING and len(states) < 100:
        states.append(step(objective, states[-1]))
    return states


def quadratic(matrix, b):
    return lambda x: (x @ matrix @ x / 2 - b @ x, matrix @ x - b, matrix)


def rosenbrock(x):
    xp, bend = namespace(x), x[1] - x[0] ** 2
    grad = xp.stack([2 * (x[0] - 1) - 400 * x[0] * bend, 200 * bend])
    hessian = xp.array([[2 - 400 * bend + 800 * x[0] ** 2, -400 * x[0]], [-400 * x[0], 200]])
    return (1 - x[0]) ** 2 + 100 * bend**2, grad, hessian


@pytest.mark.parametrize("size", [5, 40])  # Eigenvectors, and then a Cholesky factor.
@pytest.mark.parametrize("damping", [0.0, 0.5])
@pytest.mark.parametrize("given", ["matrix", "products", "both"])
def test_a_solve_equals_numpys(size, damping, given):
    matrix, b = positive_definite(size), np.cos(np.arange(size))
    expected = np.linalg.solve(matrix + damping * np.eye(size), b)
    product = None if given == "matrix" else matrix.__matmul__
    # Below this gain, a solve may not end early.
    goal = GOAL._replace(negligible=np.float64(1e-20 if given != "products" else b @ expected))
    found = solve(None if given == "products" else matrix, product, b, goal, damping)
    np.testing.assert_allclose(found.x, expected, atol=1e-3 if given == "products" else 1e-8)
    assert found.gain == pytest.approx(b @ expected / 2, rel=1e-7) and found.is_convex


def test_a_solve_leads_away_from_a_saddle_and_claims_nothing():
    matrix = np.diag([2.0, -0.5])
    found = solve(matrix, matrix.__matmul__, np.ones(2), GOAL)
    np.testing.assert_allclose(found.x, [0.5, 2.0])
    assert not found.is_convex and not found.complete


def test_products_alone_reveal_the_units():
    units = np.append(10.0 ** np.arange(-6, 7, 2), 0)
    matrix = units[:, None] * positive_definite(8) * units
    scale, _ = equilibrate(matrix.__matmul__, np.zeros(8))
    assert scale[-1] == 0
    assert np.all(abs(np.log10(scale[:-1] / units[:-1])) < 1)


def test_a_quadratic_takes_one_step_and_one_more_to_confirm():
    matrix, b = positive_definite(6), np.arange(6.0)
    states = states_to_the_end(objective_of(quadratic(matrix, b)), np.zeros(6))
    assert [state.status for state in states] == [RUNNING, RUNNING, TOLERANCE_MET]
    np.testing.assert_allclose(states[1].point.x, np.linalg.solve(matrix, b), 1e-8)


@pytest.mark.parametrize("has_matrix", [True, False])
def test_the_loss_never_rises_along_rosenbrocks_valley(has_matrix):
    states = states_to_the_end(objective_of(rosenbrock, has_matrix), [-1.2, 1.0])
    assert np.all(np.diff([state.point.loss for state in states]) <= 0)
    assert any(state.damping > 0 for state in states) and states[-1].status == TOLERANCE_MET
    np.testing.assert_allclose(states[-1].point.x, 1, atol=1e-5)


def test_jax_takes_the_steps_that_numpy_does(x64):
    objective = objective_of(rosenbrock)
    states = states_to_the_end(objective, [-1.2, 1.0])
    compiled = jax.jit(lambda state: step(objective, state))
    for before, after in zip(states[:8], states[1:], strict=False):
        found = compiled(before)
        np.testing.assert_allclose(found.point.x, after.point.x, 1e-9)
        np.testing.assert_allclose(found.damping, after.damping, 1e-6)


def test_a_start_that_is_not_finite_takes_no_step():
    (only,) = states_to_the_end(objective_of(rosenbrock), [np.nan, 1.0])
    assert only.status == NON_FINITE


@pytest.mark.parametrize("has_matrix", [True, False])
def test_a_lasso_equals_scikit_learns(x64, has_matrix):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 6)), rng.normal(size=30)
    objective = objective_of(quadratic(X.T @ X / 30, X.T @ y / 30), has_matrix, strength=0.1)
    end = states_to_the_end(objective, np.ones(6))[-1]
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, y).coef_
    assert end.status == TOLERANCE_MET and 0 < np.count_nonzero(expected) < 6
    np.testing.assert_allclose(end.point.x, expected, rtol=1e-6)  # So the zeros are exact.


def test_bfgs_finds_a_minimum_on_kinks():
    def terms(x):
        return (
            1 + abs(x[0] - 1) + 3 * abs(x.sum()),
            3 * np.sign(x.sum()) + [np.sign(x[0] - 1), 0],
            0,
        )

    objective, tolerance = objective_of(terms), Tolerance(1e-6, 0.0)
    state = iteration.init_state(objective.evaluate(np.array([3.3, 0.4])), STUCK)
    bfgs = secant.init_secants(state.point.x)
    for _ in range(300):
        if state.status == STUCK:
            state, bfgs = secant.iterate(objective, tolerance, state, bfgs)
    assert state.point.loss < 1 + 1e-5
    assert secant.status_when_stuck(objective, tolerance, state, bfgs) == TOLERANCE_MET


@pytest.mark.parametrize("has_matrix", [True, False])
@pytest.mark.parametrize("least", [-0.1, 0.1])
def test_a_saddle_is_left_and_a_minimum_is_not(has_matrix, least):
    turn = np.linalg.qr(positive_definite(6))[0]
    matrix = turn @ np.diag([least, 1, 2, 3, 4, 5]) @ turn.T
    objective = objective_of(quadratic(matrix, np.zeros(6)), has_matrix)
    at, scale = objective.evaluate(np.zeros(6)), np.sqrt(matrix.diagonal())
    hessian = objective.measure(at.x, scale)
    found = saddles.escape(objective.evaluate, None, at, hessian, scale, np.float64(1e-8))
    assert found.is_lower == (found.point.loss < -1e-8) == (least < 0)
    assert found.is_minimum == (least > 0)
