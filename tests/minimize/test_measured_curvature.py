"""`converged` is true in any units: against Newton in NumPy, SciPy and certified values."""

import runpy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from raw_models import FAMILIES, raw_model
from sklearn.datasets import load_digits
from support import KEY, ROOT

import hybrid_optax as hx
from hybrid_optax.problems import glm

slow = pytest.mark.slow
quiet = pytest.mark.filterwarnings("ignore:minimize reached the limit")
CASES = ROOT / "examples/benchmarks/cases"
MODELS = st.builds(raw_model, st.sampled_from(FAMILIES), st.integers(0, 10**6), st.booleans())
U, A, B, NOISE = (
    np.random.default_rng(1).uniform(size=500),
    *np.random.default_rng(2).normal(size=(3, 500)),
)


def assert_at_minimum(model, result, x64):
    coef, intercept = model.minimum()
    least = model.value(coef, intercept)
    gap = model.value(**result.params) / least - 1
    allowed = 2e-6 if x64 else 1e-5
    if result.status == "limit of the dtype" and not x64:
        # What half a unit in the last place of each param adds to a prediction.
        error = np.finfo("f").eps / 2 * (abs(model.X).mean(axis=0) @ abs(coef) + abs(intercept))
        allowed += np.mean(model.terms(model.X @ coef + intercept)[2]) * error**2 / least
    assert result.converged and gap <= allowed


@quiet
@settings(max_examples=60)
@given(MODELS, st.booleans())
def test_raw_glms_and_lassos_converge_truly(model, x64):
    with jax.enable_x64(x64):
        assert_at_minimum(model, model.fit(), x64)


@pytest.mark.exhaustive
@quiet
@settings(max_examples=60)
@given(MODELS, st.booleans())
def test_so_do_the_same_models_as_losses_that_nothing_centres(model, x64):
    with jax.enable_x64(x64):
        assert_at_minimum(model, model.fit("own"), x64)


@pytest.mark.exhaustive
@quiet
@pytest.mark.parametrize(
    ("family", "is_lasso", "form", "shape", "x64"),
    [
        ("gaussian", False, "sparse", (300, 8), False),
        ("logistic", True, "sparse", (300, 8), False),
        ("poisson", True, "dense", (600, 60), False),
        ("logistic", False, "dense", (220_000, 20), False),
        ("gaussian", True, "own", (220_000, 20), True),
        ("gaussian", False, "dense", (2500, 1030), False),
    ],
    ids=["sparse", "sparse lasso", "many columns", "sampled", "sampled lasso", "wide"],
)
def test_each_way_to_measure_curvature(family, is_lasso, form, shape, x64):
    model = raw_model(family, 5, is_lasso, shape)
    with jax.enable_x64(x64):
        assert_at_minimum(model, model.fit(form), x64)


@pytest.mark.exhaustive
@pytest.mark.parametrize("traced", [False, True])
def test_levels_that_a_sampled_hessian_lacks_take_few_products(x64, traced):
    rng, size = np.random.default_rng(0), 45_000
    X = np.c_[300 + rng.normal(size=(size, 30)), np.ones(size), np.zeros((size, 69))]
    X[np.arange(690), 31 + np.arange(690) // 10] = 1
    y = X[:, 30:] @ rng.normal(size=70) + rng.normal(size=size)
    fit = jax.jit(hx.minimize) if traced else hx.minimize
    result = fit(hx.finite_sum(squares, (X, y)), np.zeros(100), KEY)
    least = np.linalg.lstsq(X, y)[1][0] / size
    assert result.converged and squares(result.params, (X, y)) <= least * (1 + 1e-6)
    assert result.history.hessian_evals[-1] < 200 * size


def least_squares(X, y):
    X, y = np.asarray(X, float), np.asarray(y, float)
    return np.linalg.lstsq((X - X.mean(0)) / X.std(0), y - y.mean())[0] / X.std(0)


def regression(X, y, **options):
    problem = glm(X, y, "gaussian")
    return hx.minimize(problem, problem.init(), KEY, **options)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (np.c_[20240301 + np.floor(30 * U), A, B], 3 * U + A),
        (np.c_[20240301 + np.floor(3 * U), A, B], 3 * U + A),
        (np.c_[(year := 2010 + np.floor(15 * U)), year**2, A], (year - 2017) ** 2 / 16 + A),
        (np.c_[U, A, B], 1e7 + 3 * U + A),
    ],
    ids=["a month of dates", "three dates", "a year and its square", "large targets"],
)
def test_far_offsets_keep_their_slopes_and_warn_of_float32(X, y):
    y = y + 0.3 * NOISE
    with pytest.warns(RuntimeWarning, match="limit of the dtype.*float64") as caught:
        result = regression(X, y)
    assert result.status == "limit of the dtype" and caught[0].filename == __file__
    np.testing.assert_allclose(result.params["coef"], least_squares(X, y), rtol=2e-3, atol=1e-4)
    with warnings.catch_warnings(action="error"):
        assert regression(X, y, atol=1.0).status == "tolerance met"


@quiet
def test_float64_targets_are_not_rounded_to_float32_features(x64):
    X, y = np.c_[U, A, B].astype("float32"), 1e7 + 3 * U + A + 0.3 * NOISE
    problem, point = glm(X, y, "gaussian"), {"coef": np.zeros(3), "intercept": 1e7}
    assert problem.evaluate(point)[0] == pytest.approx(np.mean((y - 1e7) ** 2) / 2, rel=1e-12)
    np.testing.assert_allclose(regression(X, y).params["coef"], least_squares(X, y), atol=1e-4)


def test_columns_too_small_to_square():
    X, y = 1e-21 * np.c_[U, A, B], 1e-8 * (3 * U + A - B + 0.3 * NOISE)
    np.testing.assert_allclose(regression(X, y).params["coef"], least_squares(X, y), rtol=1e-4)


@pytest.mark.slow
@quiet
def test_a_glm_built_inside_jit_is_centred_and_differentiable():
    X, y = np.c_[1e-6 * U, A, 20240301 + B], 1e7 + 3 * U + A + 0.3 * NOISE

    def coef(l2):
        problem = glm(X, y, "gaussian", l2)
        return (found := hx.minimize(problem, problem.init(), KEY).params["coef"])[1], found

    slope, found = jax.jit(jax.grad(coef, has_aux=True))(0.0)
    np.testing.assert_allclose(found, least_squares(X, y), rtol=1e-3)
    unit = X.std(0)
    moves = np.linalg.solve(np.corrcoef(X.T), least_squares(X, y) / unit) / unit
    assert slope == pytest.approx(-moves[1], rel=1e-2)


def test_a_column_of_rounding_errors_gets_no_large_coefficient():
    X, y = np.c_[A, B, np.where(U < 0.5, 0.1 + 0.2, 0.3)], A + 0.3 * NOISE
    result = regression(X, y)
    assert result.converged and abs(result.params["coef"]).max() < 2


def test_the_history_is_in_the_users_units(x64):
    X, y = np.c_[2000 + 10 * U, 1e-9 * A, B], 3 * U + A + 0.3 * NOISE
    problem = glm(X, y, "huber", l2=1e-20)
    result = hx.minimize(problem, problem.init(), KEY, metrics=lambda params: params)
    history = result.history
    for number in (0, 1):
        loss, gradient = problem.evaluate(jax.tree.map(lambda x, n=number: x[n], history.metrics))
        found = history.loss[number], history.grad_norm[number]
        np.testing.assert_allclose(found, (loss, optax.tree.norm(gradient)), rtol=1e-5)
    np.testing.assert_allclose(history.metrics["coef"][-1], result.params["coef"])


def test_a_penalty_on_the_intercept_keeps_its_meaning(x64):
    X, y = np.c_[100 + U, A], 3 * U + A + 0.3 * NOISE
    result = regression(X, y, penalty=hx.prox.projection(optax.projections.projection_non_negative))
    expected = scipy.optimize.nnls(np.c_[X, np.ones(500)], y)[0]
    assert result.params["intercept"] == expected[-1] == 0
    np.testing.assert_allclose(result.params["coef"], expected[:-1], rtol=1e-6)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_repeated_columns_share_their_coefficient(wide):
    with jax.enable_x64(wide):
        problem = hx.finite_sum(squares, (np.c_[A, A, np.ones(500), np.ones(500)], A + 0.3 * NOISE))
        result = hx.minimize(problem, np.zeros(4), KEY)
    assert result.converged
    np.testing.assert_allclose(result.params, [0.5, 0.5, 0, 0], atol=0.03)


def test_params_in_very_different_units(x64):
    def bell(xp, x, height, centre, width):
        return height * xp.exp(-(((x - centre) / width) ** 2) / 2)

    x, start = np.linspace(4, 6, 500), [2.5e-9, 5.1, 0.3]
    y = bell(np, x, 2e-9, 4.9, 0.2) + 2e-11 * NOISE
    expected = scipy.optimize.curve_fit(lambda *own: bell(np, *own), x, y, start)[0]
    problem = hx.finite_sum(
        lambda p, rows: jnp.mean((bell(jnp, rows[0], *p) - rows[1]) ** 2), (x, y)
    )
    np.testing.assert_allclose(hx.minimize(problem, np.array(start), KEY).params, expected, 1e-4)


def test_atol_ends_a_fit_whose_minimum_is_zero(x64):
    problem = hx.finite_sum(lambda x, a: jnp.mean(a) * (x - 1) ** 4, np.ones(9))
    loose, exact = (hx.minimize(problem, 5.0, KEY, atol=atol) for atol in (1e-8, 0))
    assert loose.status == "tolerance met" and 1e-11 < (loose.params - 1) ** 4 <= 1e-8
    assert exact.status == "limit of the dtype" and abs(exact.params - 1) < 1e-14


def test_a_saddle_is_not_a_minimum():
    problem = hx.finite_sum(lambda x, a: jnp.mean((x[0] * x[1] - a) ** 2), 1 + U)
    for start in (0, 1e-4):
        found = hx.minimize(problem, np.array([start, 0.0]), KEY)
        assert found.converged and found.params.prod() == pytest.approx(1 + U.mean(), rel=1e-3)


def test_a_wrong_gradient_stalls():
    def loss(x, a):
        return jnp.mean((x - a) ** 2) + 2 * (x - jax.lax.stop_gradient(x))

    with pytest.warns(RuntimeWarning, match="stalled.*wrong gradient"):
        hx.minimize(hx.finite_sum(loss, U), 0.4, KEY)


@jax.custom_vjp
def log_cosh_on_host(r):
    return jax.pure_callback(lambda r: np.logaddexp(r, -r), r, r)


log_cosh_on_host.defvjp(
    lambda r: (log_cosh_on_host(r), jax.pure_callback(np.tanh, r, r)), lambda slope, g: (slope * g,)
)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=slow)])
def test_a_loss_with_no_second_derivative(traced):
    X, y = np.c_[1e3 * A, B / 1e3], A - B + NOISE
    problem = hx.finite_sum(
        lambda w, rows: jnp.mean(log_cosh_on_host(rows[0] @ w - rows[1])), (X, y)
    )
    result = (jax.jit(hx.minimize) if traced else hx.minimize)(problem, np.zeros(2), KEY)
    slopes = np.c_[A, B].T @ np.tanh(X @ np.asarray(result.params, float) - y) / 500
    assert result.converged and abs(slopes).max() < 1e-4


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("strength", [0, pytest.param(0.1, marks=pytest.mark.exhaustive)])
def test_least_absolute_deviations_match_a_linear_program(traced, strength):
    X, y = np.c_[np.ones(500), 50 + 10 * U, A, B / 100], 3 * U + A + NOISE
    costs = np.r_[np.full(8, strength), np.full(1000, 1 / 500)]
    least = scipy.optimize.linprog(costs, A_eq=np.c_[X, -X, np.eye(500), -np.eye(500)], b_eq=y).fun
    problem = hx.finite_sum(lambda w, rows: jnp.mean(abs(rows[0] @ w - rows[1])), (X, y))

    def fit():
        return hx.minimize(
            problem, np.zeros(4), KEY, penalty=hx.prox.l1(strength) if strength else None
        )

    result = (jax.jit(fit) if traced else fit)()
    found = np.asarray(result.params, float)
    assert result.converged
    assert np.mean(abs(X @ found - y)) + strength * abs(found).sum() <= least * (1 + 1e-5)


def test_huber_on_large_targets_is_least_absolute_deviations(x64):
    X, y = np.c_[U, A, B], 1e8 * (3 * U + A + NOISE)
    rows = np.c_[X, np.ones(500), np.eye(500), -np.eye(500)]
    costs, bounds = (
        np.r_[np.zeros(4), np.full(1000, 1 / 500)],
        [(None, None)] * 4 + [(0, None)] * 1000,
    )
    least = 1e8 * scipy.optimize.linprog(costs, A_eq=rows, b_eq=y / 1e8, bounds=bounds).fun
    problem = glm(X, y, "huber")
    result = hx.minimize(problem, problem.init(), KEY)
    assert result.converged and problem.evaluate(result.params)[0] == pytest.approx(least, rel=2e-6)


@slow
def test_a_relu_network_converges_where_scipy_gains_nothing(x64):
    X, rng = np.c_[U, A, B][:300], np.random.default_rng(0)
    y = np.maximum(X @ rng.normal(size=(3, 2)), 0) @ [1, -1] + 0.1 * NOISE[:300]

    def loss(w, batch):
        hidden = jax.nn.relu(batch[0] @ w[:9].reshape(3, 3) + w[9:12])
        return jnp.mean((hidden @ w[12:] - batch[1]) ** 2) + 1e-3 * w @ w

    result = hx.minimize(hx.finite_sum(loss, (X, y)), rng.normal(size=15) / 2, KEY)
    both = jax.jit(jax.value_and_grad(lambda w: loss(w, (X, y))))
    polished = scipy.optimize.minimize(both, result.params, jac=True, options={"gtol": 0}).fun
    assert result.converged and both(result.params)[0] * (1 - 1e-5) <= polished


@pytest.mark.exhaustive
def test_rejected_stages_are_not_taken_for_convergence():
    """Several fail early on this network, where Newton's steps would jam at a kink."""
    (X, y), rng = load_digits(return_X_y=True), np.random.default_rng(0)

    def loss(w, batch):
        logits = jax.nn.relu(batch[0] @ w[0]) @ w[1]
        decay = 5e-4 * optax.tree.norm(w, squared=True)
        return jnp.mean(optax.softmax_cross_entropy(logits, batch[1])) + decay

    problem = hx.finite_sum(loss, (X / 16, np.eye(10)[y]))
    start = [rng.normal(size=(64, 16)) / 8, rng.normal(size=(16, 10)) / 4]
    with pytest.warns(RuntimeWarning, match="budget spent"):
        history = hx.minimize(problem, start, jax.random.key(0), max_epochs=40).history
    assert not np.any(history.hessian_evals[:-2]) and history.loss[-1] < 0.3


@slow
def test_a_prox_with_no_derivative(x64):
    def prox(x, step):
        return jax.pure_callback(
            lambda x, t: x - np.clip(x, -t / 10, t / 10), x, x, step, vmap_method="sequential"
        )

    problem = hx.finite_sum(squares, (np.c_[U, A, B], 3 * U + A + NOISE))
    own, expected = (
        hx.minimize(problem, np.zeros(3), KEY, penalty=penalty)
        for penalty in (hx.prox.penalty(prox, lambda x: abs(x).sum() / 10), hx.prox.l1(0.1))
    )
    assert own.converged and expected.converged
    np.testing.assert_allclose(own.params, expected.params, rtol=1e-5)


@slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_real_tables(data_folder, x64):
    for name, load in runpy.run_path(str(CASES / "tables.py"))["TABLES"].items():
        table = load(data_folder)
        with jax.enable_x64(x64):
            problem = table.problem()
            result = hx.minimize(problem, problem.init(), KEY, penalty=table.penalty())
        assert result.converged and abs(table.gap(**result.params)) < 1e-6, name


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:minimize did not converge")
def test_nists_certified_fits(data_folder, x64):
    study = runpy.run_path(str(CASES / "curves.py"))
    seen = {
        (name, start): outcome
        for name in study["MODELS"]
        for start, outcome in zip(
            ("far", "near"), study["outcomes"](data_folder, name), strict=True
        )
    }
    assert not any(outcome.is_false for outcome in seen.values())
    # The least loss of Lanczos1 is rounding error, so the BLAS decides whether that fit ends.
    unsolved = {fit for fit, own in seen.items() if not own.is_solved and fit[0] != "Lanczos1"}
    assert unsolved <= {("MGH09", "far"), ("MGH10", "far")}
    assert seen["Lanczos1", "far"].is_perfect and seen["Lanczos1", "near"].is_perfect
