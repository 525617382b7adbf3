"""`jax.grad` through `minimize`, against closed forms and finite differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from convex import convex
from support import KEY

import hybrid_optax as hx
from hybrid_optax.problems import glm

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
COEF_ONLY = {"coef": True, "intercept": False}
CASE = convex("squared", decades=2.0, correlation=0.9)
PULL = np.linspace(1, 2, 6)


def fit(problem, start=None, **options):
    return hx.minimize(problem, problem.init() if start is None else start, KEY, tol=0, **options)


def ridge(X, y, weight, l2):
    weighted = X.T * weight / weight.sum()
    return jnp.linalg.solve(weighted @ X + jnp.diag(l2), weighted @ y)


def assert_close(found, expected, rtol=1e-6):
    for own, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.abs(wanted).max() > 0
        np.testing.assert_allclose(own, wanted, rtol=rtol, atol=rtol * np.abs(wanted).max())


def assert_matches_differences(function, *point):
    compiled = jax.jit(function)
    gradients = jax.grad(compiled, range(len(point)))(*point)
    for place, (value, gradient) in enumerate(zip(point, gradients, strict=True)):
        move = 3e-3 * value * np.random.default_rng(0).uniform(0.5, 1.5, np.shape(value))
        up, down = (compiled(*point[:place], value + m, *point[place + 1 :]) for m in (move, -move))
        assert abs(up - down) > 1e-7
        assert np.vdot(gradient, move) == pytest.approx(float(up - down) / 2, 1e-3, 3e-9)


def test_data_weights_and_strengths_match_the_closed_form():
    def fitted(X, y, weight, l2):
        return PULL @ fit(glm(X, y, "gaussian", l2, False, weight)).params["coef"]

    point = CASE.X, CASE.y, np.arange(400.0) % 3, CASE.l2
    expected = jax.grad(lambda *point: PULL @ ridge(*point), range(4))(*point)
    assert_close(jax.grad(fitted, range(4))(*point), expected)


def own_ridge(strength, start=CASE.start, **options):
    def loss(x, batch):
        return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2 + strength * CASE.l2 @ x**2 / 2

    return fit(hx.finite_sum(loss, (CASE.X, CASE.y)), start, **options)


def exact_ridge(strength):
    return ridge(CASE.X, CASE.y, np.ones(400), strength * CASE.l2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "transform",
    [lambda f: jax.jit(jax.vmap(jax.jacrev(f))), lambda f: jax.jacfwd(jax.vmap(f))],
    ids=["reverse", "forward"],
)
def test_a_closed_over_value_under_other_transformations(transform):
    strengths = jnp.array([1.0, 30.0])
    found = transform(lambda strength: own_ridge(strength).params)(strengths)
    assert_close(found, transform(exact_ridge)(strengths))


def test_second_derivatives():
    found = jax.hessian(lambda strength: PULL @ own_ridge(strength).params)(5.0)
    assert_close(found, jax.hessian(lambda strength: PULL @ exact_ridge(strength))(5.0))


def test_the_last_record_has_a_derivative_and_the_start_has_none():
    def last(strength, start):
        history = own_ridge(strength, start, metrics={"sum": jnp.sum, "place": jnp.argmax}).history
        return history.loss[-1], history.metrics["sum"][-1]

    by_strength, by_start = zip(*jax.jacrev(last, (0, 1))(5.0, exact_ridge(5.0)), strict=True)
    expected = CASE.l2 @ exact_ridge(5.0) ** 2 / 2, jax.jacfwd(exact_ridge)(5.0).sum()
    assert_close(by_strength, expected)
    assert not np.any(by_start)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_lasso_matches_its_closed_form_on_the_support(wide):
    case = convex("squared", decades=1.0, correlation=0.5, shape=(400, 20))

    def outcome(strength):
        problem = glm(case.X, case.y, "gaussian", intercept=False)
        result = hx.minimize(problem, problem.init(), KEY, tol=1e-13, penalty=hx.prox.l1(strength))
        return (result.params["coef"], result.history.loss[-1]), result.params["coef"]

    with jax.enable_x64(wide):
        (found, of_loss), coef = jax.tree.map(np.asarray, jax.jacrev(outcome, has_aux=True)(0.05))
    rows, rtol = case.X[:, coef != 0], 1e-6 if wide else 2e-3
    assert 3 < rows.shape[1] < 18 and not found[coef == 0].any()
    expected = -np.linalg.solve(rows.T @ rows / 400, np.sign(coef[coef != 0]))
    assert_close((found[coef != 0], of_loss), (expected, np.abs(coef).sum()), rtol)


def own_l1(strength):
    def prox(params, step):
        return jax.tree.map(lambda x: x - jnp.clip(x, -step * strength, step * strength), params)

    return hx.prox.penalty(prox, lambda x: strength * optax.tree.norm(x, ord=1), COEF_ONLY)


PENALTIES = {
    "elastic": lambda s: hx.prox.elastic_net(s, 2 * s, {"coef": 20 * s * PULL, "intercept": 0}),
    "groups": lambda s: hx.prox.group_lasso(s, [0, 0, 1, 1, 1, 2], COEF_ONLY),
    "box": lambda s: hx.prox.projection(optax.projections.projection_box, -s, 5 * s),
    "ball": lambda s: hx.prox.projection(optax.projections.projection_l2_ball, 5 * s),
    "own": own_l1,
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PENALTIES)
def test_penalties_match_finite_differences(name):
    case = convex("logistic", 3, 0.5, 0.5)

    def outcome(strength, l2):
        result = fit(glm(case.X, case.y, l2=l2), penalty=PENALTIES[name](strength))
        return PULL @ result.params["coef"] + result.params["intercept"] + result.history.loss[-1]

    assert_matches_differences(outcome, 0.03, 0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("width", [5, 120])
def test_uneven_sparse_rows_of_many_classes_match_finite_differences(width):
    rng = np.random.default_rng(0)
    share = np.where(np.arange(1100) < 60, 1, 0.1)[:, None]
    X = scipy.sparse.csr_array(rng.normal(size=(1100, width)) * (rng.random((1100, width)) < share))
    y = (X @ rng.normal(size=(width, 3)) + rng.gumbel(size=(1100, 3))).argmax(axis=1)

    def outcome(l2, weight):
        problem = glm(X, y, "multinomial", l2, sample_weight=weight)
        params = fit(problem).params
        return problem.predict(params, X)[:, 0].var() + params["intercept"][0]

    assert_matches_differences(outcome, np.full(width, 0.01), rng.uniform(1, 2, 1100))


@pytest.mark.exhaustive
@pytest.mark.parametrize("linear", [True, False])
def test_the_backward_pass_keeps_no_copy_of_the_data(linear):
    def outcome(strength, X, y):
        def loss(x, batch):
            return jnp.mean(jnp.tanh(strength * batch[0] @ x - batch[1]) ** 2)

        if linear:
            return fit(glm(X, y, "poisson", offset=strength * y), penalty=hx.prox.l1(0.1)).params
        return {"coef": fit(hx.finite_sum(loss, (X, y)), jnp.zeros(50)).params}

    shapes = jax.ShapeDtypeStruct((200_000, 50), float), jax.ShapeDtypeStruct((200_000,), float)
    gradient = jax.jit(jax.grad(lambda *point: outcome(*point)["coef"].sum()))
    memory = gradient.lower(1.0, *shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 3


def test_an_unconverged_fit_warns_even_inside_jit():
    case = convex(decades=2.0, correlation=0.99)

    def outcome(l2):
        return fit(glm(case.X, case.y, l2=l2), max_epochs=4).history.loss[-1]

    with warnings.catch_warnings(action="error"):
        jax.jit(outcome)(0.1).block_until_ready()
    with pytest.warns(RuntimeWarning, match="did not converge, so its derivative"):
        jax.jit(jax.grad(outcome))(0.1).block_until_ready()
        jax.effects_barrier()


def test_a_minimum_that_is_not_unique_gives_nan_and_says_why():
    def first_twin(y):
        return fit(glm(CASE.X[:, [1, 1]], y, "gaussian")).params["coef"][0]

    with pytest.warns(RuntimeWarning, match="linear solve.*add a ridge"):
        assert np.isnan(jax.grad(first_twin)(CASE.y)).all()
        jax.effects_barrier()


@pytest.mark.exhaustive
def test_a_stream_has_no_derivative():
    def outcome(target):
        problem = hx.expectation(
            lambda x, noise: jnp.mean((x - target - noise) ** 2),
            lambda key, size: jax.random.normal(key, (size,)),
        )
        return hx.minimize(problem, 0.0, KEY, max_epochs=2).params

    with pytest.raises(ValueError, match="derivative only on a finite sum"):
        jax.grad(outcome)(1.0)


NOISE = np.random.default_rng(0).normal(size=101)
KINKED = {
    "median": (lambda w, y: jnp.mean(abs(w - y)), NOISE),
    "flat median": (lambda w, y: jnp.mean(abs(w - y)), 1e6 * NOISE[:10]),
    "with a ridge": (lambda w, y: jnp.mean(jax.nn.relu(y - w)) + 0.01 * w**2, NOISE),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_derivative_at_a_kink_is_nan(name):
    loss, y = KINKED[name]

    def minimizer(shift):
        return hx.minimize(hx.finite_sum(loss, y + shift), 0.0, KEY).params

    with pytest.warns(RuntimeWarning, match="lies at a kink"):
        assert np.isnan(jax.grad(minimizer)(0.0))


def test_a_kink_elsewhere_leaves_the_derivative():
    """Below both rows the slope is −1, so the minimizer is 1/(2·ridge)."""

    def minimizer(ridge):
        problem = hx.finite_sum(lambda w, y: jnp.mean(abs(w - y)) + ridge * w**2, NOISE + 9)
        return hx.minimize(problem, 0.0, KEY).params

    np.testing.assert_allclose(jax.grad(minimizer)(1.0), -0.5, 1e-6)
