"""`hybrid_newton`: its rule, the statistical limit in any units, and the inputs it must survive."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from newton_reference import Newton
from support import KEY

import hybrid_optax as hx

slow = pytest.mark.slow
TRUTH, STEPS, BATCH = np.array([1, -2, 0.5, 3, -1], "float32"), 3000, 32
UNITS = np.diag([1e-3, 1, 1, 30, 1e5]).astype("float32")
MIXING = (np.eye(5) + 0.8 * np.eye(5, k=1)).astype("float32")
ZEROS, EYE = np.zeros(5, "float32"), np.eye(5, dtype="float32")


@pytest.mark.parametrize(
    ("slope", "size", "steps", "parts"),
    [
        (lambda r: r, 4, 400, {"momentum", "stable", "pooled", "biased", "discounted"}),
        (lambda r: r / (r * r + 1e-4) ** 0.5, 4, 400, {"trusted", "kinks"}),
        pytest.param(lambda r: r, 513, 170, {"momentum", "stable", "flat"}, marks=slow),
    ],
    ids=["squared", "nearly absolute", "diagonal"],
)
def test_every_part_of_the_rule_follows_numpy(x64, slope, size, steps, parts):
    """Both see the same params, so that rounding cannot send them down different paths."""
    rng, units = np.random.default_rng(0), np.geomspace(0.1, 100, size)

    def grad(x, a, y):
        return a.T @ slope(a @ x - y) / len(y)

    tx, rule, x, used = hx.hybrid_newton(), Newton(probe_length=1e-6), 1 / units, set()
    state = tx.init(x)

    @jax.jit
    def update(x, state, first, second):
        return tx.update(grad(x, *first), state, x, grad_fn=lambda p: grad(p, *second))

    for step in range(steps):
        a = rng.normal(size=(36, size)) + 1
        y = a[:, 0] * (1 + 5 * (step > 300)) + rng.normal(size=36)
        batches = [(a[part] * units, y[part]) for part in (slice(32), slice(32, None))]
        wanted = rule(x, *(functools.partial(grad, a=a, y=y) for a, y in batches), False)
        updates, state = update(x, state, *batches)
        assert np.linalg.norm(updates - wanted) < 1e-3 * np.linalg.norm(wanted), step
        used |= {name for name, is_used in rule.parts.items() if is_used}
        x = x + wanted
    assert used >= parts


@functools.cache
def regression(tx, closure="grad_fn", steps=STEPS):
    """A compiled stream of rows `normal @ design`, whose targets are `normal @ truth` plus noise.

    `factors` multiply the two batches' gradients at each step.
    """

    def fit(key, start, design, truths, noise, factors):
        def step(carry, given):
            (x, state), (key, truth, factors) = carry, given
            normal = jax.random.normal(key, (BATCH + 4, 6))

            def grad(x, part, factor):
                rows = normal[part, :5] @ design
                errors = rows @ x - normal[part, :5] @ truth - noise * normal[part, 5]
                return (factor * errors @ rows / len(rows)).astype(x.dtype)

            second = functools.partial(grad, part=slice(BATCH, None), factor=factors[1])
            closures = {"grad_fn": second, "grad_diff_fn": lambda p, q: second(p) - second(q)}
            first = grad(x, slice(BATCH), factors[0])
            updates, state = tx.update(first, state, x, **{closure: closures[closure]})
            return (optax.apply_updates(x, updates), state), None

        given = jax.random.split(key, steps), truths, factors
        return jax.lax.scan(step, (start, tx.init(start)), given)[0]

    compiled = jax.jit(fit)

    def fits(start=ZEROS, design=EYE, truth=TRUTH, noise=1.0, factors=1.0, seeds=5):
        truths, factors = np.broadcast_to(truth, (steps, 5)), np.broadcast_to(factors, (steps, 2))
        given = start, design, truths.astype("float32"), noise, factors.astype("float32")
        return [compiled(key, *given) for key in jax.random.split(KEY, seeds)]

    return fits


NEWTON = hx.hybrid_newton()


def over_the_limit(fits, design=EYE, best=TRUTH, steps=STEPS):
    """The mean gap over that of least squares on the first batches, which is 5/2N."""
    errors = np.array([design.astype(float) @ np.asarray(x, float) - best for x, _ in fits])
    return np.mean(errors**2) * BATCH * steps


@pytest.mark.parametrize("design", [EYE, UNITS, MIXING @ UNITS], ids=["unit", "raw", "correlated"])
def test_the_statistical_limit_in_any_units(design):
    fits = regression(NEWTON)(design=design, seeds=20)
    assert over_the_limit(fits, design) < 1.5
    estimates = [optax.tree.get(state, "gap") for _, state in fits]
    np.testing.assert_allclose(estimates, 5 / (2 * BATCH * STEPS), rtol=0.5)


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**70])
def test_the_loss_may_have_any_unit(unit):
    plain, scaled = (regression(NEWTON)(factors=each, seeds=1)[0] for each in (1.0, unit))
    np.testing.assert_allclose(scaled[0], plain[0], rtol=1e-4)
    assert float(scaled[1].gap) / unit == pytest.approx(float(plain[1].gap), rel=1e-2)


def test_the_noise_of_a_far_start_is_forgotten():
    assert over_the_limit(regression(NEWTON)(start=TRUTH + 1e6)) < 3


def test_without_noise_it_reaches_rounding():
    assert over_the_limit(regression(NEWTON)(design=UNITS, noise=0.0), UNITS) < 1e-6


def test_a_param_that_the_loss_ignores_stays_where_it_is():
    design = MIXING * np.array([1, 1, 1, 1, 0], "float32")
    fits = regression(NEWTON)(start=ZEROS + 7, design=design, truth=design @ TRUTH)
    assert over_the_limit(fits, design, design @ TRUTH) < 2
    assert all(x[4] == 7 for x, _ in fits)


@pytest.mark.parametrize("factor", [np.nan, np.inf, 1e12, 1e30])
@pytest.mark.parametrize("batches", [[0], [1], [0, 1]], ids=["first", "second", "both"])
def test_spoilt_batches(factor, batches):
    factors = np.ones((STEPS, 2))
    factors[np.ix_([5, 45, 1000], batches)] = factor
    assert over_the_limit(regression(NEWTON)(factors=factors)) < 4


def test_it_follows_an_optimum_that_moves():
    time = np.arange(STEPS)[:, None] / STEPS
    jumped, drifted = (regression(NEWTON)(truth=TRUTH + shift) for shift in (time > 0.5, time))
    assert over_the_limit(jumped, best=TRUTH + 1) < 5
    # A mean over the whole run would lag by 0.5.
    assert max(abs(x - TRUTH - 1).max() for x, _ in drifted) < 0.1


def test_zero_gradients_leave_it_ready():
    factors = np.ones((STEPS, 2)) * (np.arange(STEPS) > 200)[:, None]
    assert over_the_limit(regression(NEWTON)(factors=factors)) < 3


@slow
def test_differences_stand_in_for_the_product():
    assert over_the_limit(regression(NEWTON, "grad_diff_fn")(design=UNITS), UNITS) < 2.5


@pytest.mark.parametrize(
    ("optimizer", "steps", "most"), [(hx.hybrid_newton, STEPS, 3), (hx.hybrid_sgd, 2 * STEPS, 40)]
)
@pytest.mark.parametrize("norm", [1.0, 0.01])
def test_clipping_first(optimizer, steps, most, norm):
    """The noise has a norm of 0.4, so at 0.01 every gradient is clipped, even at the optimum.

    `hybrid_sgd` is then clipped SGD with a step of 0.2. It needs 2,500 steps just to arrive, and
    then stays at a noise floor of about 15 times the limit.
    """
    tx = optax.chain(optax.clip_by_global_norm(norm), optimizer())
    fits = regression(tx, steps=steps)(start=TRUTH + 2)
    assert over_the_limit(fits, steps=steps) < (most if norm < 1 else 3)


FREE = np.array([1, 0, 1, 1, 1], bool)
MASK = optax.stateless(lambda updates, params: FREE * updates)
OF_THE_FREE = MIXING[:, FREE] @ np.linalg.lstsq(MIXING[:, FREE], TRUTH)[0]
RIDGE = MIXING @ np.linalg.solve(MIXING.T @ MIXING + 0.1 * EYE, MIXING.T @ TRUTH)
CHAINS = {
    "frozen after": ((NEWTON, MASK), OF_THE_FREE, 3),
    "frozen before": ((MASK, NEWTON), OF_THE_FREE, 3),
    "bounded": (
        (NEWTON, optax.keep_params_nonnegative()),
        MIXING @ scipy.optimize.nnls(MIXING, TRUTH)[0],
        30,
    ),
    "weight decay": ((optax.add_decayed_weights(0.1), NEWTON), RIDGE, 3),
    "entries clipped": ((optax.clip(0.3), NEWTON), TRUTH, 4),
    "step clipped": ((NEWTON, optax.clip_by_global_norm(0.05)), TRUTH, 3),
    "every fourth": ((NEWTON, optax.apply_every(4), optax.scale(0.25)), TRUTH, 3),
    "unfrozen later": ((NEWTON, optax.scale_by_schedule(lambda t: FREE | (t > 300))), TRUTH, 5),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CHAINS)
def test_in_a_chain(name):
    links, best, most = CHAINS[name]
    assert over_the_limit(regression(optax.chain(*links))(design=MIXING), MIXING, best) < most


@pytest.mark.exhaustive
def test_a_million_steps_in_float32(optimized):
    steps = 10**6
    fits = regression(NEWTON, steps=steps)(design=MIXING @ UNITS, seeds=1)
    assert over_the_limit(fits, MIXING @ UNITS, steps=steps) < 5


@pytest.mark.exhaustive
def test_repeated_columns_and_bfloat16():
    design = np.c_[MIXING, 3 * MIXING[:, 1] + 0.7 * MIXING[:, 2]]
    fits = regression(NEWTON)(start=np.zeros(6, "float32"), design=design)
    assert over_the_limit(fits, design) < 3 and all(abs(x).max() < 100 for x, _ in fits)
    for x, state in regression(NEWTON)(start=jnp.zeros(5, jnp.bfloat16)):
        assert x.dtype == jnp.bfloat16 and state.gap.dtype == jnp.float32
        np.testing.assert_allclose(x.astype(float), TRUTH, atol=0.1)


@pytest.mark.parametrize(("size", "numbers"), [(512, 512**2 + 8 * 512), (10**6, 8 * 10**6)])
def test_the_stated_memory(size, numbers):
    state = jax.eval_shape(NEWTON.init, jax.ShapeDtypeStruct((size,), "float32"))
    assert 0 <= sum(leaf.size for leaf in jax.tree.leaves(state)) - numbers < 20


def variational(spread):
    """A normal guide for independent normal posteriors, and its gap in closed form."""

    def loss(guide, normals):
        draws = guide["mean"] + jnp.exp(guide["log_scale"]) * normals
        return jnp.mean(jnp.sum((draws / spread - 3) ** 2, axis=1)) / 2 - guide["log_scale"].sum()

    def gap(guide):
        ratios = np.exp(2 * guide["log_scale"]) / spread**2
        return np.sum((guide["mean"] / spread - 3) ** 2 + ratios - 1 - np.log(ratios)) / 2

    problem = hx.expectation(loss, lambda key, size: jax.random.normal(key, (size, len(spread))))
    return problem, {"mean": 0 * spread, "log_scale": 0 * spread - 2}, gap


@pytest.mark.exhaustive
def test_many_params_in_mixed_units_in_a_run():
    problem, start, gap = variational(np.geomspace(0.01, 10, 300, dtype="float32"))
    method = hx.Method(NEWTON, 2000, batch_size=8, second_batch_size=1)
    result = hx.run(method, problem, start, KEY, 1)
    assert result.history.grad_evals[-1] == 8 + 1999 * (8 + 3)
    # Each mean and each log scale adds 1/2N.
    assert gap(result.params) < 1.5 * 300 / (2000 * 8)


@jax.custom_vjp
def opaque_square(x):
    return x**2


def _twice(x):
    return jax.pure_callback(lambda x: 2 * x, jax.typeof(x), x, vmap_method="expand_dims")


opaque_square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (_twice(x) * cotangent,))


@pytest.mark.exhaustive
def test_a_loss_with_no_forward_derivative_in_a_run():
    problem = hx.expectation(
        lambda x, normal: jnp.mean(opaque_square(normal @ (UNITS @ x - TRUTH))),
        lambda key, size: jax.random.normal(key, (size, 5)),
    )
    result = hx.run(hx.methods.auto(problem, num_steps=600), problem, ZEROS, KEY, 1)
    np.testing.assert_allclose(UNITS @ result.params, TRUTH, rtol=1e-3)


@pytest.mark.exhaustive
def test_safety_can_be_swept_and_is_checked():
    problem, start, gap = variational(np.array([0.01, 10], "float32"))

    def make(safety):
        return hx.Method(hx.hybrid_newton(safety=safety), 3000, 8, second_batch_size=4)

    with pytest.warns(RuntimeWarning, match="1 of the sweep's 3"):
        results = hx.sweep(make, problem, start, KEY, {"safety": [0.1, 0.4, -1.0]}, 1, 1)
    usual, high, _ = optax.tree.get(results.opt_state, "step_size")[:, 0]
    assert results.succeeded[:, 0].tolist() == [True, True, False] and 2 < high / usual < 5
    assert gap(jax.tree.map(lambda leaf: leaf[1, 0], results.params)) < 1e-3
    with pytest.raises(ValueError, match="`safety` must lie in"):
        hx.hybrid_newton(safety=0)


@pytest.mark.parametrize(
    ("budget", "expected"),
    [
        ({"grad_evals": 10**6}, hx.hybrid_newton()),
        ({"num_steps": 299}, hx.hybrid_sgd()),
        ({"grad_evals": 10**6, "beta": 0.9}, hx.hybrid_sgd(beta=0.9)),
    ],
)
def test_which_optimizer_auto_takes(budget, expected):
    problem, start, _ = variational(np.ones(2, "float32"))

    def program(tx):
        step = lambda x: tx.update(x, tx.init(x), x, grad_fn=lambda x: x)  # noqa: E731
        return str(jax.make_jaxpr(step)(start))

    assert program(hx.methods.auto(problem, **budget).optimizer) == program(expected)
