import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import KEY

import hybrid_optax as hx

# L, m + 1, b, ρ; then 1 − β, the constant η, and the increasing step's η₀ and sum.
VALUES = [
    (1, 101, 10, 1, 3.146583878e-2, 2.262277759e-1, 2.260636693e-1, 25.02132061),
    (0.45, 315_078, 49_749, 1, 7.987277665e-6, 8.893109974e-3, 8.864331548e-3, 3176.424335),
    (0.45, 1_051, 49_749, 1 / 300, 2.395339585e-3, 1.512834969, 1.511017356, 1675.146562),
    (0.45, 16_000_000, 2_396_130, 1, 1.615045717e-7, 1.266226488e-3, None, None),
]


@pytest.mark.parametrize("row", VALUES)
@pytest.mark.parametrize("wide", [False, True])
def test_reference_values(row, wide):
    smoothness, steps, snapshot, rho, weight, step, first, total = row
    sizes = {"num_steps": steps, "init_batch_size": snapshot, "rho": rho}
    assert 1 - hx.theory.beta(**sizes) == pytest.approx(weight, rel=2e-9)
    assert hx.theory.step_size(smoothness=smoothness, **sizes) == pytest.approx(step, rel=1e-9)
    if first is not None:
        with jax.enable_x64(wide):
            table = np.asarray(hx.theory.adaptive_step_sizes(smoothness=smoothness, **sizes), float)
        assert (table[0], table.sum()) == pytest.approx((first, total), rel=2e-9 if wide else 1e-5)


@given(st.floats(0.1, 10), st.integers(2, 60), st.integers(9, 99), st.integers(1, 8))
def test_constant_step_is_the_sum_it_abbreviates(smoothness, steps, snapshot, batch):
    sizes = {"num_steps": steps, "init_batch_size": snapshot, "rho": 1 / batch}
    expected = reference.constant_step(smoothness, steps, hx.theory.beta(**sizes), 1 / batch)
    assert hx.theory.step_size(smoothness=smoothness, **sizes) == pytest.approx(expected)


@pytest.mark.parametrize("steps", [1, 2, 1000, 10**6, 10**8])
def test_traced_float32_step_stays_precise(steps):
    def step(c1):
        return hx.theory.step_size(
            smoothness=0.45, num_steps=steps, init_batch_size=2_396_130, c1=c1
        )

    values = [0.01, 1.0, 100.0]
    traced = jax.jit(jax.vmap(step))(jnp.array(values))
    np.testing.assert_allclose(traced, [step(c1) for c1 in values], rtol=1e-5)


def test_increasing_steps_under_vmap_follow_the_definition():
    sizes = {"num_steps": 40, "init_batch_size": 50, "rho": 0.25}
    tables = jax.vmap(lambda s, c1: hx.theory.adaptive_step_sizes(smoothness=s, c1=c1, **sizes))(
        jnp.array([2.0, 1.0]), jnp.array([3.0, 99.0])
    )
    expected = reference.increasing_steps(2.0, 40, hx.theory.beta(c1=3.0, **sizes), 0.25)
    np.testing.assert_allclose(tables[0], expected, rtol=1e-5)
    assert np.isnan(tables[1]).all()


def test_named_methods_keep_a_beta_that_float32_cannot_hold():
    problem = hx.expectation(lambda x, a: x * a.mean(), lambda key, size: jnp.ones(size), 0.45)
    method = hx.methods.hybrid_sl(problem, num_steps=10**8, init_batch_size=10**8)

    @jax.jit
    def second_estimate(method):
        tx = method.optimizer
        _, state = tx.update(0.0, tx.init(0.0), 0.0, restart=True)
        return tx.update(1.0, state, 0.0, grad_fn=lambda x: x)[1][0].v

    assert second_estimate(method) == pytest.approx(1e-8, rel=1e-6, abs=0)


def test_ranges():
    sizes = {"num_steps": 100, "init_batch_size": 4}
    with pytest.raises(ValueError, match=r"`c1` must lie in \(0, 10\)"):
        hx.theory.beta(c1=15, rho=0.25, **sizes)  # The printed range would allow up to 20.
    with pytest.raises(ValueError, match=r"`rho` must lie in \[0, 1\]"):
        hx.theory.beta(rho=2, **sizes)
    with pytest.raises(ValueError, match=r"`smoothness` must lie in \(0, inf\)"):
        hx.theory.step_size(smoothness=0, **sizes)
    with pytest.raises(ValueError, match="`num_steps` must be a whole number, at least 1"):
        hx.theory.beta(num_steps=0, init_batch_size=4)


def test_whole_batches_give_gradient_descent():
    rho = hx.theory.rho(batch_size=9, size=9, replace=False)
    assert hx.theory.step_size(smoothness=4, num_steps=5, init_batch_size=9, rho=rho) == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("batch_size", "replace"), [(1, True), (2, True), (2, False)])
def test_bias_and_variance_by_enumeration(x64, batch_size, replace):
    rng, beta = np.random.default_rng(1), 0.7
    slopes, offsets = rng.normal(size=(2, 4, 3))
    x, previous, v = rng.normal(size=(3, 3))
    choose = itertools.product if replace else lambda n, repeat: itertools.combinations(n, repeat)
    batches = list(choose(range(4), repeat=batch_size))
    pairs = jnp.array(list(itertools.product(batches, batches)))

    def grads(point):
        return slopes * point + offsets

    def estimate(pair):
        state = hx.HybridState(jnp.int32(1), v, previous)
        mean = lambda point, rows: jnp.asarray(grads(point))[rows].mean(0)  # noqa: E731
        tx = hx.scale_by_hybrid(beta)
        return tx.update(mean(x, pair[0]), state, x, grad_fn=lambda p: mean(p, pair[1]))[0]

    errors = jax.vmap(estimate)(pairs) - grads(x).mean(0)
    old_error = v - grads(previous).mean(0)
    rho = hx.theory.rho(batch_size=batch_size, size=4, replace=replace)
    variance = beta**2 * (old_error @ old_error + rho * (grads(x) - grads(previous)).var(0).sum())
    variance += (1 - beta) ** 2 * rho * grads(x).var(0).sum()
    np.testing.assert_allclose(errors.mean(0), beta * old_error, rtol=1e-12)
    np.testing.assert_allclose((errors**2).sum(1).mean(), variance, rtol=1e-12)


def test_printed_mini_batch_constants_fail_where_the_exact_ones_hold():
    steps, snapshot, rho, c1 = 1000, 1000, 1.0, 100.0
    sizes = {"num_steps": steps, "init_batch_size": snapshot, "rho": rho, "c1": c1}
    beta, root = hx.theory.beta(**sizes), np.sqrt(rho * snapshot * steps)
    step = hx.theory.step_size(smoothness=1, **sizes)
    assert 2 * np.sqrt(c1 / root) / 3 <= step < 2 * c1 / np.sqrt(root) / 3
    assert c1 / root < 1 - beta**2 < 2 * c1 / root


def test_the_noise_term_needs_one_over_one_plus_beta_and_not_the_printed_half():
    steps, snapshot, beta = 1000, 1000, 0.9
    variances = [1 / snapshot]
    while len(variances) < steps:  # Lemma 2.1, where the params stand still and σ = 1.
        variances.append(beta**2 * variances[-1] + (1 - beta) ** 2)
    method = hx.methods.hybrid_sl(
        NOISY_BOWL, num_steps=steps, init_batch_size=snapshot, beta=beta, smoothness=1
    )
    noise_term = hx.methods.bound(method, sigma=1, initial_gap=1e-12)
    printed = (1 / ((1 - beta) * snapshot * steps) + (1 - beta)) / 2
    assert printed < np.mean(variances) <= noise_term < 1.01 * np.mean(variances)


def test_increasing_sum_gives_the_constant_four():
    total = hx.theory.adaptive_step_sizes(smoothness=1, num_steps=101, init_batch_size=10).sum()
    assert 2 / total <= 4 * 10**0.25 / 101**0.75


# f(x) = x²/2 with unit noise on the gradient: L = σ = 1, and from x = 2 the gap is 2.
NOISY_BOWL = hx.expectation(
    lambda x, noise: x**2 / 2 + x * noise.mean(),
    lambda key, size: jax.random.normal(key, (size,)),
    eval_size=1,
)
CONSTANTS = {"smoothness": 1.0, "sigma": 1.0, "initial_gap": 2.0}


@pytest.mark.exhaustive
@pytest.mark.parametrize("variant", ["hybrid_sl", "hybrid_asl", "hybrid_dl"])
@pytest.mark.parametrize("batch_size", [1, 4])
def test_planned_run_reaches_its_epsilon(variant, batch_size):
    plan = hx.methods.plan(epsilon=0.25, variant=variant, batch_size=batch_size, **CONSTANTS)
    bound = hx.methods.bound(plan.method, sigma=1.0, initial_gap=2.0)
    assert 0.8 * 0.25**2 < bound <= 0.25**2
    keys = jax.random.split(KEY, 400)
    results = jax.vmap(lambda key: hx.run(plan.method, NOISY_BOWL, 2.0, key, 1))(keys)
    assert bound / 20 < np.mean(results.sampled_params**2) < bound
    assert results.history.grad_evals[0, -1] == plan.grad_evals


def test_bound_is_the_inequality():
    method = hx.methods.hybrid_dl(
        NOISY_BOWL,
        num_steps=50,
        num_stages=3,
        batch_size=2,
        init_batch_size=30,
        beta=0.9,
        smoothness=2,
    )
    total = 3 * 50 * reference.constant_step(2, 50, 0.9, 0.5)
    expected = 2 * 5 / total + 9 / 1.9 * (1 / (0.1 * 30 * 50) + 0.5 * 0.1)
    assert hx.methods.bound(method, sigma=3, initial_gap=5) == pytest.approx(expected)
    with pytest.raises(ValueError, match="The theorems cover"):
        hx.methods.bound(hx.methods.sgd(NOISY_BOWL, num_steps=5), sigma=1, initial_gap=1)
    unequal = hx.methods.hybrid_sl(NOISY_BOWL, num_steps=5, second_batch_size=2)
    with pytest.raises(ValueError, match="two batches of equal size"):
        hx.methods.bound(unequal, sigma=1, initial_gap=1)


def test_plan_sizes():
    plan = hx.methods.plan(epsilon=0.1, smoothness=1, sigma=2, initial_gap=1, c2=3)
    assert plan.init_batch_size == np.ceil(3 * 2 ** (8 / 3) * plan.num_steps ** (1 / 3))
    assert hx.methods.plan(epsilon=0.1, size=5, **CONSTANTS).init_batch_size == 5
    tiny_gap = CONSTANTS | {"initial_gap": 1e-9}  # Rounding down would give no stage at all.
    assert hx.methods.plan(epsilon=0.1, variant="hybrid_dl", **tiny_gap).num_stages == 1
    coarse, fine = (hx.methods.plan(epsilon=e, **CONSTANTS).grad_evals for e in (0.1, 0.01))
    assert np.log10(fine / coarse) == pytest.approx(3, abs=0.1)
    with pytest.raises(ValueError, match="Raise `epsilon`"):
        hx.methods.plan(epsilon=1e-5, **CONSTANTS)
