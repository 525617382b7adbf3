"""`minimize` leaves a saddle or a plateau, and claims nothing where it can measure nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY

import hybrid_optax as hx
from hybrid_optax._minimize import task
from hybrid_optax._newton import saddles

RNG = np.random.default_rng(0)
Y = np.linspace(0.2, 0.4, 50, dtype="float32")
MATRIX = np.float32(RNG.random((12, 1)) @ RNG.random((1, 6)) + 0.1 * RNG.random((12, 6)))
SIGMOID = hx.finite_sum(lambda w, y: jnp.mean((jax.nn.sigmoid(w[0]) - y) ** 2 + (w[1] - y) ** 2), Y)
NO_MATRIX = {"_MAX_PARAMS_FOR_MATRIX": 0}


def factorization_loss(factors, rows):
    return jnp.mean((factors[0][rows[0]] @ factors[1] - rows[1]) ** 2)


def fit_from_zeros(matrix, **options):
    problem = hx.finite_sum(factorization_loss, (np.arange(len(matrix)), matrix))
    return hx.minimize(problem, (np.zeros((len(matrix), 1)), np.zeros((1, 6))), KEY, **options)


def least_loss(matrix):
    """Eckart and Young's. For a positive matrix, the best factors are positive too."""
    return np.sum(np.linalg.svd(np.float64(matrix))[1][1:] ** 2) / matrix.size


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e3])
def test_a_factorization_leaves_zero_in_any_unit(unit):
    result = fit_from_zeros(unit * MATRIX)
    assert result.converged
    np.testing.assert_allclose(result.history.loss[-1], least_loss(unit * MATRIX), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{}, NO_MATRIX], ids=["matrix", "products"])
@pytest.mark.parametrize(
    "penalty",
    [None, hx.prox.projection(optax.projections.projection_non_negative), hx.prox.l1(1e-9)],
    ids=["free", "non-negative", "tiny-l1"],
)
def test_a_factorization_leaves_zero_without_a_matrix_or_from_a_bound(monkeypatch, limits, penalty):
    for name, value in limits.items():
        monkeypatch.setattr(task, name, value)
    result = fit_from_zeros(MATRIX, penalty=penalty)
    np.testing.assert_allclose(result.history.loss[-1], least_loss(MATRIX), 1e-3)


@pytest.mark.slow
def test_a_mixture_with_a_sampled_hessian_separates_its_components():
    X, truth = np.float32(RNG.normal(size=(120_000, 20))), RNG.normal(size=20)
    y = np.float32(X @ truth * RNG.choice([-1, 1], len(X)) + RNG.normal(size=len(X)))

    def loss(w, rows):
        return -jnp.mean(jax.nn.logsumexp(-((rows[0] @ w.T - rows[1][:, None]) ** 2) / 2, 1))

    found = hx.minimize(hx.finite_sum(loss, (X, y)), jnp.zeros((2, 20)), KEY).params
    np.testing.assert_allclose(found * np.sign(found @ truth)[:, None], [truth] * 2, atol=0.03)


@pytest.mark.slow
def test_an_expectation_leaves_a_saddle_and_a_plateau():
    def loss(w, z):
        coef = jnp.stack([w[0], 4 * jax.nn.sigmoid(w[1]), w[2] * w[3]])
        return jnp.mean((z[:, :3] @ (coef - jnp.array([1, 2, 3])) + z[:, 3]) ** 2)

    problem = hx.expectation(loss, lambda key, size: jax.random.normal(key, (size, 4)))
    for start in (0.0, 30.0):
        w = hx.minimize(problem, jnp.zeros(4).at[1].set(start), KEY, tol=0, atol=0.01).params
        np.testing.assert_allclose([w[0], 4 * jax.nn.sigmoid(w[1]), w[2] * w[3]], [1, 2, 3], 0.1)


@pytest.mark.parametrize("start", [30.0, -200.0, 1000.0])
def test_a_saturated_param_is_revived_and_an_unused_one_stays(start):
    result = hx.minimize(SIGMOID, jnp.array([start, 0, 5]), KEY)
    assert result.converged
    np.testing.assert_allclose(result.params, [np.log(0.3 / 0.7), 0.3, 5], 1e-3)


@pytest.mark.slow
def test_a_traced_fit_escapes_too():
    starts = jnp.array([[30.0, 0, 5], [0, 0, 5]])
    result = jax.jit(jax.vmap(lambda start: hx.minimize(SIGMOID, start, KEY)))(starts)
    assert result.converged.all()
    np.testing.assert_allclose(result.params[:, 0], np.log(0.3 / 0.7), 1e-3)


def test_a_frozen_param_stays():
    problem = hx.finite_sum(
        lambda w, y: jnp.mean((jax.lax.stop_gradient(w[0]) + w[1] * y - 1) ** 2), Y
    )
    result = hx.minimize(problem, jnp.array([3.0, 0]), KEY)
    assert result.converged and result.params[0] == 3


def test_a_flat_minimum_is_converged():
    """Every point between the two middle values is a median."""
    result = hx.minimize(hx.finite_sum(lambda w, y: jnp.mean(abs(w - y)), Y), 0.3, KEY)
    assert result.converged and result.params == np.float32(0.3)


@pytest.mark.parametrize(
    ("loss", "start"),
    [
        (lambda w, y: jnp.mean((jnp.round(w) - 10 * y) ** 2), 1.0),
        (lambda w, y: jnp.mean((jnp.exp(-((50 * y - w) ** 2)) - (abs(y - 0.3) < 0.02)) ** 2), 99.0),
    ],
    ids=["steps", "distant bump"],
)
def test_a_plateau_that_shows_no_way_down_is_stalled(loss, start):
    with pytest.warns(RuntimeWarning, match="stalled.*plateau"):
        assert not hx.minimize(hx.finite_sum(loss, Y), start, KEY).converged


@pytest.mark.filterwarnings("ignore:minimize did not converge")
def test_a_product_of_four_zeros_is_not_converged_for_either_sign():
    def loss(w, y):
        return jnp.mean((w.prod() - y) ** 2)

    for y in (Y, -Y):
        result = hx.minimize(hx.finite_sum(loss, y), jnp.zeros(4), KEY)
        assert not result.converged or abs(result.params.prod() - y.mean()) < 1e-3


@pytest.mark.parametrize("least", [-1.0, -0.01, 0.01])
def test_one_negative_eigenvalue_among_hundreds_is_found(least):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(300, 300)))[0]
    matrix = (basis * [least, *np.linspace(0.1, 3, 299)]) @ basis.T
    start = saddles.random_vector(np.zeros(300))
    direction, curvature, _ = saddles._least_curvature(matrix.__matmul__, None, start, 0.0)
    np.testing.assert_allclose(curvature, direction @ matrix @ direction)
    assert curvature < least / 4 if least < 0 else curvature > 0


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_a_solved_multinomial_with_too_many_params_for_a_matrix_is_recognized():
    rng, n = np.random.default_rng(1), 9420
    columns = [rng.integers(17, 90, n), rng.lognormal(12, 0.6, n), rng.normal(40, 12, n)]
    for levels in (7, 16, 7, 6, 5, 2, 39):
        shares = np.arange(1, levels + 1) ** -1.7
        columns += list(np.eye(levels)[rng.choice(levels, n, p=shares / shares.sum())].T)
    X = np.column_stack(columns)
    scores = (X - X.mean(0)) / X.std(0) @ rng.normal(0, 0.15, (85, 13))
    y = np.r_[[13] * 4, np.argmax(scores + rng.gumbel(size=scores.shape), 1)[4:]]
    problem = hx.problems.glm(X, y, "multinomial", l2=1 / n)
    result = hx.minimize(problem, problem.init(), KEY)
    assert result.converged and result.history.hessian_evals[-1] < 3000 * n
