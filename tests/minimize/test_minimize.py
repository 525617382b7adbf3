import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from convex import FAMILIES, convex
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, START, least_squares

import hybrid_optax as hx

slow = pytest.mark.slow


def solve(case, start=None, **options):
    return hx.minimize(case.problem, case.start if start is None else start, KEY, **options)


def unconverged(status, cure, *arguments, **options):
    with pytest.warns(RuntimeWarning, match=f"{status}.*{cure}") as caught:
        result = hx.minimize(*arguments, KEY, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.converged and result.status == status
    return result


def passes(result, size=400):
    return result.history.grad_evals[-1] / size


CASES = st.builds(
    convex,
    st.sampled_from(FAMILIES),
    st.integers(0, 10**6),
    st.sampled_from([0.0, 1.0, 4.0]),
    st.sampled_from([0.0, 0.9, 0.99]),
)


@given(CASES, st.sampled_from([1e-3, 1e-5, 1e-7, 1e-9]))
def test_converged_means_the_gap_to_newton_is_within_tolerance(case, tol):
    with jax.enable_x64(True):
        result = solve(case, tol=tol)
    assert result.converged and case.gap(result.params) <= 2 * tol
    assert passes(result) < 20


@slow
@given(CASES)
def test_float32_converges_by_default(case):
    result = solve(case)
    assert result.converged and result.params.dtype == jnp.float32
    assert case.gap(result.params) < 1e-5


@pytest.mark.exhaustive
@settings(max_examples=12)
@given(st.sampled_from(FAMILIES), st.integers(0, 999), st.sampled_from([0.0, 3.0]))
def test_many_params_in_any_units(family, seed, decades):
    case = convex(family, seed, decades, 0.5, (3000, 300))
    with jax.enable_x64(True):
        result = solve(case)
    assert result.converged and case.gap(result.params) <= 1e-5


def test_the_history_holds_the_best_of_each_record(x64):
    case = convex("poisson", decades=1.0)
    result = solve(case)
    loss, norm = result.history.loss, result.history.grad_norm
    assert result.status == "tolerance met" and result.succeeded and (np.diff(loss) <= 0).all()
    ends = case.start, np.asarray(result.params)
    np.testing.assert_allclose(loss[np.array([0, -1])], list(map(case.value, ends)))
    expected = [np.linalg.norm(case.gradient(x)) for x in ends]
    np.testing.assert_allclose(norm[np.array([0, -1])], expected, rtol=1e-5)


def test_a_start_at_the_optimum_ends_at_once(x64):
    case = convex()
    result = solve(case, case.newton())
    assert result.converged and passes(result) < 4
    assert result.history.loss[-1] <= result.history.loss[0]


def test_no_tolerance_ends_at_the_limit_of_the_dtype(x64):
    case = convex()
    result = solve(case, tol=0.0)
    assert result.status == "limit of the dtype" and result.converged
    assert case.gap(result.params) < 1e-14


def test_a_perfect_fit_converges(x64):
    case = convex("squared")
    result = solve(case._replace(y=case.X @ np.arange(6.0), l2=0 * case.l2))
    assert result.converged
    np.testing.assert_allclose(result.params, np.arange(6.0), atol=1e-10)


def test_a_start_with_no_loss_has_converged(x64):
    case = convex("squared")
    result = solve(case._replace(y=0 * case.y))
    assert result.converged and passes(result) < 4 and not result.params.any()


def test_non_finite_data_is_named(x64):
    case = convex()
    case.X[3, 2] = np.nan
    result = unconverged("non-finite at the start", "Look for NaN", case.problem, case.start)
    assert passes(result) == 1 and not result.succeeded and not result.params.any()


def test_separable_classes_have_no_minimum(x64):
    case = convex()
    case = case._replace(y=(case.X[:, 1] > 0).astype(float), l2=0 * case.l2)
    result = unconverged("stalled", "add a ridge", case.problem, case.start)
    assert case.value(result.params) < 1e-4


@slow
@pytest.mark.parametrize(
    "of_x",
    [lambda x: -x, lambda x: -(x**2), lambda x: -jnp.log(x), lambda x: 1 / x],
    ids=["line", "cap", "log", "inverse"],
)
def test_a_loss_that_falls_without_end_does_not_converge(of_x):
    problem = hx.finite_sum(lambda x, a: jnp.mean(a * of_x(x)), np.linspace(1, 2, 50))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = hx.minimize(problem, 1.0, KEY, max_epochs=200)
    assert not result.converged and 10 < result.params < np.inf


@slow
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_one_param_that_recedes_among_others_does_not_converge(wide):
    def loss(x, a):
        return jnp.mean(-a * jnp.log(x[0]) + jnp.mean((x[1:, None] - a) ** 2, 0))

    with jax.enable_x64(wide):
        problem = hx.finite_sum(loss, np.linspace(1, 2, 50))
        results = jax.vmap(lambda key: hx.minimize(problem, jnp.ones(3), key))(
            jax.random.split(KEY, 20)
        )
        assert not results.converged.any() and (results.params[:, 0] > 1e6).all()


@slow
def test_a_spent_budget_is_not_exceeded():
    case = convex("poisson", decades=2.0, correlation=0.99)
    result = unconverged(
        "budget spent", "Raise `max_epochs`", case.problem, case.start, max_epochs=4.5
    )
    assert passes(result) == 4 and case.value(result.params) < case.value(case.start)


@slow
def test_steps_into_nan_are_backed_out_of():
    """x − a·log x is NaN below 0, and nearly straight at the start."""
    problem = hx.finite_sum(lambda x, a: jnp.mean(x - a * jnp.log(x)), np.linspace(0.01, 0.03, 99))
    result = hx.minimize(problem, 500.0, KEY)
    assert result.converged and result.params == pytest.approx(0.02, rel=0.01)


@slow
def test_a_wall_of_nan_stalls():
    problem = hx.finite_sum(
        lambda x, a: jnp.mean((x - a) ** 2) + jnp.where(x > 1, jnp.nan, 0), np.linspace(2, 4, 99)
    )
    assert 0.99 < unconverged("stalled", "wall of NaN", problem, 0.0).params <= 1


@slow
def test_all_that_is_evaluated_is_charged():
    rows = []

    def loss(x, a):
        jax.debug.callback(lambda _: rows.append(len(a)), x)
        return jnp.mean(jnp.cosh(x - a))

    result = hx.minimize(hx.finite_sum(loss, np.linspace(0, 1, 300)), 3.0, KEY)
    jax.effects_barrier()
    history = result.history
    assert result.converged and history.hessian_evals[0] == 0 < history.hessian_evals[-1]
    assert sum(rows) == history.grad_evals[-1] + history.hessian_evals[-1]


@slow
def test_float32_sums_the_loss_of_many_rows_to_its_last_digits():
    data = np.full(4_000_000, 0.1, "float32")
    problem = hx.finite_sum(lambda x, a: jnp.mean(a) + x**2, data)
    chunk = jnp.mean(data[:1024])
    assert problem.evaluate(0.0)[0] == pytest.approx(float(chunk), rel=3e-7)


@slow
def test_jit_and_vmap_give_what_single_calls_give(x64):
    case, tols = convex(), jnp.array([1e-2, 1e-10])

    def fit(tol):
        return solve(case, tol=tol, max_epochs=50, metrics={"first": lambda x: x[0]})

    both = jax.jit(jax.vmap(fit))(tols)
    assert both.status.tolist() == ["tolerance met"] * 2 and both.converged.all()
    assert both.history.grad_evals[0, -1] < both.history.grad_evals[1, -1]
    for index, alone in enumerate(map(fit, tols)):
        history, count = (
            jax.tree.map(lambda x, i=index: x[i], both.history),
            len(alone.history.loss),
        )
        np.testing.assert_allclose(both.params[index], alone.params, rtol=1e-7)
        first = jax.tree.map(lambda x, n=count: x[:n], history)
        chex.assert_trees_all_close(first, alone.history, atol=1e-15)
        assert (history.metrics["first"][count - 1 :] == both.params[index, 0]).all()


@slow
def test_under_vmap_a_failure_stays_apart_and_nothing_warns():
    case = convex()
    starts, keys = jnp.zeros((3, 6)).at[1, 0].set(jnp.nan), jax.random.split(KEY, 3)
    with warnings.catch_warnings(action="error"):
        results = jax.vmap(lambda x, key: hx.minimize(case.problem, x, key))(starts, keys)
    assert results.converged.tolist() == [True, False, True]
    assert results.status[1] == "non-finite at the start" and case.gap(results.params[2]) < 1e-5


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:minimize reached the limit")
@pytest.mark.parametrize("width", [3, 300, 1100])
def test_any_pytree_keeps_its_dtypes(width):
    def loss(params, a):
        distances = [jnp.sum(jnp.abs(leaf - a[:, None]) ** 2) for leaf in jax.tree.leaves(params)]
        return sum(distances) / len(a)

    problem = hx.finite_sum(loss, np.linspace(1, 3, 200))
    for other in (jnp.zeros(2, jnp.bfloat16), jnp.full(2, 1j), jnp.zeros(0)):
        params = {"wide": jnp.zeros(width), "nested": (other, None, jnp.float32(7))}
        result = hx.minimize(problem, params, KEY)
        chex.assert_trees_all_equal_shapes_and_dtypes(result.params, params)
        assert result.converged
        least = optax.tree.size(params) * float(np.var(problem.data))
        assert result.history.loss[-1] == pytest.approx(
            least, rel=10 * max(jnp.finfo(other.dtype).eps.item(), 1e-6)
        )


@slow
def test_the_progress_bar_changes_nothing(x64, capsys):
    case = convex()
    chex.assert_trees_all_equal(solve(case, progress="fitting"), solve(case))
    assert "fitting" in capsys.readouterr().err


@pytest.mark.exhaustive
@pytest.mark.parametrize("metrics", [{"_": lambda x: 2 * x}, lambda x: {"_": 2 * x}])
def test_an_expectation_spends_its_budget_and_says_so(metrics):
    problem = hx.expectation(
        lambda x, noise: jnp.mean((x - 3 - noise) ** 2),
        lambda key, size: jax.random.normal(key, (size,)),
        eval_size=4096,
    )
    result = unconverged(
        "budget spent", "estimated gap", problem, 0.0, max_epochs=50, metrics=metrics
    )
    assert 0.99 < result.history.grad_evals[-1] / (50 * 4096) <= 1
    assert result.params == pytest.approx(3, abs=0.05) and list(result.history.metrics) == ["_"]
    assert result.history.metrics["_"][-1] == 2 * result.params
    with pytest.raises(ValueError, match="`penalty` needs a finite sum"):
        hx.minimize(problem, 0.0, KEY, penalty=hx.prox.l1(1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "`tol` must lie in"),
        ({"tol": np.nan}, "`tol` must lie in"),
        ({"atol": -1}, "`atol` must lie in"),
        ({"max_epochs": 0}, "`max_epochs` must lie in"),
        ({"max_epochs": 1.5}, "`max_epochs` must be at least 2"),
        ({"penalty": abs}, "`penalty` must come from hx.prox"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        hx.minimize(least_squares(), START, KEY, **options)


@pytest.mark.parametrize(("size", "copies"), [(1000, 44), (10**6, 28), (10**8, 16)])
def test_the_stated_memory(size, copies):
    tx = hx.methods.auto(least_squares(), epochs=50).optimizer
    state = jax.eval_shape(tx.init, jax.ShapeDtypeStruct((size,), "float32"))
    assert round(sum(leaf.size for leaf in jax.tree.leaves(state)) / size) == copies
