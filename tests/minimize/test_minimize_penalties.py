import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from convex import convex
from sklearn.linear_model import ElasticNet, LogisticRegression
from support import KEY

import hybrid_optax as hx
from hybrid_optax._stages.protocol import project_if_constrained

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
PROJECTIONS = optax.projections


def unpenalized(family, **options):
    case = convex(family, **options)
    return case._replace(l2=0 * case.l2)


def assert_same_fit(result, expected):
    assert result.converged and 0 < np.count_nonzero(expected) < len(expected)
    np.testing.assert_array_equal(result.params == 0, expected == 0)
    np.testing.assert_allclose(result.params, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("shape", [(400, 20), (200, 500)])
@pytest.mark.parametrize("ratio", [1.0, 0.5])
@pytest.mark.parametrize("decades", [0.0, 1.0])
def test_lasso_and_elastic_net_match_scikit_learn(shape, ratio, decades):
    case, strength = unpenalized("squared", shape=shape, decades=decades), 0.1
    peer = ElasticNet(strength, l1_ratio=ratio, fit_intercept=False, tol=1e-14, max_iter=10**5)
    penalty = hx.prox.elastic_net(strength * ratio, strength * (1 - ratio))
    result = hx.minimize(case.problem, case.start, KEY, tol=1e-11, penalty=penalty)
    assert_same_fit(result, peer.fit(case.X, case.y).coef_)
    total = case.value(result.params) + penalty.value(result.params)
    assert result.history.loss[-1] == pytest.approx(float(total), rel=1e-12)


@pytest.mark.exhaustive
def test_a_path_of_l1_logistic_regressions_under_vmap():
    pytest.importorskip("sklearn", "1.10")
    case, strengths = unpenalized("logistic", shape=(400, 20)), np.array([0.01, 0.03, 10.0])

    def fit(strength):
        return hx.minimize(case.problem, case.start, KEY, tol=1e-11, penalty=hx.prox.l1(strength))

    results = jax.vmap(fit)(strengths)
    for index, strength in enumerate(strengths[:2]):
        peer = LogisticRegression(
            l1_ratio=1, alpha=400 * strength, fit_intercept=False, solver="newton-cd", tol=1e-10
        )
        entry = jax.tree.map(lambda leaf, i=index: leaf[i], results)
        assert_same_fit(entry, peer.fit(case.X, case.y).coef_[0])
    assert results.converged[2] and not results.params[2].any()
    assert results.history.grad_evals[2, -1] < 5 * 400


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_bounds_hold_exactly_from_a_start_outside(wide):
    case = unpenalized("squared", shape=(400, 20), correlation=0.5)
    box = hx.prox.projection(PROJECTIONS.projection_box, -0.1, 0.2)
    with jax.enable_x64(wide):
        result = hx.minimize(case.problem, case.start + 5, KEY, penalty=box, metrics=lambda x: x)
        low, high = np.asarray(jnp.array([-0.1, 0.2]))
    expected = scipy.optimize.lsq_linear(case.X, case.y, (-0.1, 0.2), "bvls")
    path, params = np.asarray(result.history.metrics), np.asarray(result.params)
    assert result.converged and path.min() == low and path.max() == high
    np.testing.assert_array_equal((params == high) * 1 - (params == low), expected.active_mask)
    assert case.value(params) == pytest.approx(case.value(expected.x), rel=1e-5)


def test_a_simplex_matches_slsqp():
    case = unpenalized("squared", shape=(400, 20), correlation=0.5)
    simplex = hx.prox.projection(PROJECTIONS.projection_simplex)
    result = hx.minimize(case.problem, case.start, KEY, tol=1e-10, penalty=simplex)
    expected = scipy.optimize.minimize(
        case.value,
        case.start,
        jac=case.gradient,
        method="SLSQP",
        bounds=[(0, None)] * 20,
        constraints=scipy.optimize.LinearConstraint(np.ones(20), 1, 1),
        tol=1e-14,
    ).x
    assert_same_fit(result, np.where(expected > 1e-10, expected, 0))
    assert result.params.min() == 0 and result.params.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("short_by", [0, 2e-16, 1e-13])
def test_a_simplex_keeps_the_zeros_of_a_point_whose_sum_is_short_by_rounding(short_by):
    simplex = hx.prox.projection(PROJECTIONS.projection_simplex)
    point = project_if_constrained(simplex, jnp.array([0.25, 0, 0.75 - short_by, 0]))
    assert np.count_nonzero(point) == 2 and point.sum() == pytest.approx(1, abs=3e-16)


def test_a_ball_meets_its_optimality_condition():
    case = unpenalized("logistic", correlation=0.5)
    ball = hx.prox.projection(PROJECTIONS.projection_l2_ball, 0.1)
    result = hx.minimize(case.problem, case.start, KEY, tol=1e-10, penalty=ball)
    gradient = case.gradient(np.asarray(result.params))
    assert result.converged
    np.testing.assert_allclose(result.params, -0.1 * gradient / np.linalg.norm(gradient), atol=1e-5)


def test_auto_takes_a_penalty_in_a_run():
    case, penalty = unpenalized("squared", shape=(400, 20)), hx.prox.l1(0.1)
    auto = hx.methods.auto(case.problem, epochs=40)
    result = hx.run(hx.methods.proximal(auto, penalty), case.problem, case.start, KEY)
    expected = ElasticNet(0.1, l1_ratio=1, fit_intercept=False, tol=1e-14).fit(case.X, case.y).coef_
    np.testing.assert_allclose(result.params, expected, rtol=1e-6)
    total = case.value(expected) + 0.1 * np.abs(expected).sum()
    assert result.history.loss[-1] == pytest.approx(total) and result.history.grad_norm[-1] < 1e-6
    with pytest.raises(ValueError, match="Leave out `gamma`"):
        hx.methods.proximal(auto, penalty, gamma=0.5)
