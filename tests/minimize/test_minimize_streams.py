"""`minimize` on an expectation: when it stops, what it claims, and which params it returns."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import hybrid_optax as hx
from hybrid_optax._minimize import stopping
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._transforms.newton import preconditioner

pytestmark = pytest.mark.slow
TRUTH, EPOCHS = np.array([1, -2, 0.5, 3, -1], "float32"), 200
UNITS, START = np.array([0.01, 1, 1, 30, 1000], "float32"), np.zeros(5, "float32")
PROBLEM = hx.expectation(
    lambda x, z: jnp.mean((z[:, :5] @ (UNITS * x - TRUTH) - z[:, 5]) ** 2) / 2,
    lambda key, size: jax.random.normal(key, (size, 6)),
)
LIMIT = 5 / 2  # N samples leave a mean gap of this over N, and f* is 1/2.


def gap(x):
    return np.sum((UNITS * np.asarray(x, float) - TRUTH) ** 2, axis=-1) / 2


def fit(key=KEY, start=START, **options):
    return hx.minimize(PROBLEM, start, key, **{"tol": 0.0, "max_epochs": EPOCHS} | options)


@pytest.mark.parametrize("options", [{"atol": 1e-4}, {"tol": 2e-4}])
def test_it_stops_near_the_tolerance_for_a_few_times_the_samples(options):
    fits = [fit(key, **options) for key in jax.random.split(KEY, 20)]
    assert all(each.status == "tolerance met" for each in fits)
    gaps = gap([each.params for each in fits])
    assert gaps.max() < 3e-4 and np.median(gaps) < 1e-4
    costs = [each.history.grad_evals[-1] + each.history.hessian_evals[-1] for each in fits]
    assert 2 < np.median(costs) / (LIMIT / 1e-4) < 8
    for each in fits:
        assert abs(each.history.loss[-1] - PROBLEM.evaluate(each.params)[0]) < 2e-7
        assert np.all(np.diff(each.history.grad_evals) > 0) and each.history.hessian_evals[-1] > 0


def test_a_spent_budget_gives_the_estimated_gap():
    with pytest.warns(RuntimeWarning, match="budget spent") as caught:
        result = fit()
    estimate = float(str(caught[0].message).split("f − f* is ")[1].split(". ")[0])
    assert 0.999 < result.history.grad_evals[-1] / (EPOCHS * 4096) <= 1
    assert 1 < estimate / (LIMIT / (EPOCHS * 4096)) < 2


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:minimize did not converge")
def test_checks_stay_within_the_budget_and_noise_does_not_choose_the_params():
    fits = [fit(key, atol=1.5e-5) for key in jax.random.split(KEY, 20)]
    assert all(each.history.grad_evals[-1] <= EPOCHS * 4096 for each in fits)
    spent = [each for each in fits if not each.converged]
    assert any(each.history.hessian_evals[-1] > 0 for each in spent)
    assert any(each.history.loss.argmin() < len(each.history.loss) - 1 for each in spent)
    for each in spent:
        assert abs(each.history.loss[-1] - PROBLEM.evaluate(each.params)[0]) < 2e-7


@pytest.mark.exhaustive
def test_each_entry_of_a_vmap_stops_by_itself(x64):
    """`vmap` rounds differently. In float32 that can flip a branch, and so change the iterates."""
    tolerances, start = np.array([1e-3, 1e-4]), START.astype(float)
    together = jax.vmap(lambda atol: fit(start=start, atol=atol))(tolerances)
    for index, atol in enumerate(tolerances):
        alone = fit(start=start, atol=float(atol))
        assert together.converged[index]
        assert together.history.grad_evals[index, -1] == alone.history.grad_evals[-1]
        assert gap(together.params[index]) == pytest.approx(gap(alone.params), rel=1e-8)


@pytest.mark.exhaustive
def test_a_saved_fit_comes_back_and_goes_on_to_a_smaller_tolerance(tmp_path):
    whole = fit(atol=1e-4)
    for atol in (1e-4, 1e-4, 1e-3):
        saved = fit(atol=atol, checkpoint=tmp_path)
        chex.assert_trees_all_equal((saved.params, saved.history), (whole.params, whole.history))
        assert saved.converged
    # The check of a claim draws about as many samples again, so this needs a larger budget.
    finer, again = (fit(atol=1e-5, max_epochs=3 * EPOCHS, checkpoint=tmp_path) for _ in range(2))
    chex.assert_trees_all_equal((finer.params, finer.history), (again.params, again.history))
    count = len(whole.history.loss)
    assert finer.converged and gap(finer.params) < 3e-5 and len(finer.history.loss) > count
    for name in ("loss", "grad_evals", "hessian_evals"):
        assert (
            getattr(finer.history, name)[:count].tolist() == getattr(whole.history, name).tolist()
        )
    assert np.all(np.diff(finer.history.grad_evals) > 0)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize("first", [1, 100])  # The shorter is too short for hybrid_newton.
def test_a_saved_fit_goes_on_with_a_larger_budget(tmp_path, first):
    short = fit(max_epochs=first / 4, checkpoint=tmp_path)
    longer = fit(max_epochs=400, checkpoint=tmp_path)
    unbroken = fit(max_epochs=400)
    assert longer.history.loss[: len(short.history.loss)].tolist() == short.history.loss.tolist()
    assert 0.99 < longer.history.grad_evals[-1] / unbroken.history.grad_evals[-1] <= 1
    assert gap(longer.params) < min(gap(short.params), 10 * gap(unbroken.params))
    with pytest.raises(ValueError, match="larger `max_epochs`"):
        fit(max_epochs=200, checkpoint=tmp_path)


@pytest.mark.exhaustive
def test_a_loss_that_takes_a_key():
    rows = np.random.default_rng(0).normal(size=(1000, 3)).astype("float32")

    def loss(x, batch, key):
        return jnp.mean(jnp.sum((x - batch - jax.random.normal(key, batch.shape)) ** 2, axis=1)) / 2

    result = hx.minimize(hx.finite_sum(loss, rows, needs_key=True), np.ones(3), KEY, atol=2e-4)
    assert result.converged and np.sum((result.params - rows.mean(0)) ** 2) / 2 < 6e-4


def test_batches_split_over_a_mesh():
    mesh = jax.make_mesh((4,), ("rows",))
    result = fit(atol=1e-3, mesh=mesh)
    assert result.converged and gap(result.params) < 3e-3


def test_rows_out_of_core_spend_the_budget():
    rows = np.random.default_rng(0).normal(size=(2000, 3)).astype("float32")

    def loss(x, batch, key):
        return jnp.mean((x - batch - jax.random.normal(key, batch.shape)) ** 2)

    problem = hx.out_of_core(loss, rows, needs_key=True, memory=2**14)
    with pytest.warns(RuntimeWarning, match="estimated gap"):
        result = hx.minimize(problem, np.ones(3), KEY, atol=0.1, max_epochs=10)
    np.testing.assert_allclose(result.params, rows.mean(0), atol=0.1)


def test_the_check_rarely_confirms_three_times_the_tolerance_even_in_a_flat_direction():
    """Its preconditioner knows nothing of the units, in which the first param is nearly flat."""
    blind = preconditioner.init(START)._replace(mean_eigenvalue=jnp.ones([]))
    mild = np.array([0.01, 1, 1, 3, 10], "float32")
    problem = hx.expectation(
        lambda x, z: jnp.mean((z[:, :5] @ (mild * x) - z[:, 5]) ** 2) / 2, PROBLEM.sample
    )

    @jax.jit
    def verdicts(true_gap):
        point = jnp.zeros(5).at[0].set(jnp.sqrt(2 * true_gap) / mild[0])

        def one(key):
            sampler = stopping.FreshBatches(problem, key, 32)
            return stopping.confirm(sampler, point, blind, Tolerance(0, 1e-3), jnp.int32(128))

        return jax.lax.map(one, jax.random.split(KEY, 400))

    at_the_margin, well_within = verdicts(3e-3), verdicts(3e-4)
    assert at_the_margin.is_met.mean() < 0.07 and well_within.is_met.mean() > 0.8
    assert np.mean(at_the_margin.gap) == pytest.approx(3e-3, rel=0.15)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The run diverged")
def test_no_gap_is_quoted_for_a_fit_that_has_collapsed():
    """Its gradient leads to x = 3, and its loss is NaN beyond 2."""

    def loss(x, noise):
        return jnp.mean((x - 3 - noise) ** 2) + jnp.where(x > 2, jnp.nan, 0)

    problem = hx.expectation(loss, lambda key, size: jax.random.normal(key, (size,)))
    with pytest.warns(RuntimeWarning, match="no estimate of its gap"):
        result = hx.minimize(problem, 0.0, KEY, max_epochs=50)
    assert not result.converged and result.opt_state.gap == np.inf and result.params <= 2
