"""The hybrid without a learning rate: its rule over long paths, and the inputs it must survive."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from support import KEY, START, least_squares, squares

import hybrid_optax as hx
from hybrid_optax._transforms import step_rule

_rng = np.random.default_rng(3)
X = _rng.normal(size=(400, 4))
Y = X @ np.array([1.0, -2.0, 0.5, 3.0]) + _rng.normal(size=400) / 2
BEST = np.linalg.lstsq(X, Y)[0]
DRAWS = _rng.integers(400, size=(1500, 36))


def path(tx, x, grad=None, draws=DRAWS, state=None):
    """The last params and state, and the step sizes. `grad` gets the rows and their targets."""
    grad = grad or (lambda x, a, y: a.T @ (a @ x - y) / len(y))

    def step(carry, batch):
        x, state = carry
        first, second = (
            lambda p, part=part: grad(p, batch[0][part], batch[1][part]).astype(p.dtype)
            for part in (slice(32), slice(32, None))
        )
        updates, state = tx.update(first(x), state, x, grad_fn=second)
        return (optax.apply_updates(x, updates), state), optax.tree.get(state, "step_size")

    start = (x, tx.init(x) if state is None else state)
    (x, state), steps = jax.lax.scan(step, start, (X[draws], Y[draws]))
    return x, state, steps


@pytest.mark.parametrize(
    ("slope", "beta", "parts"),
    [
        (lambda r: r, None, {"trusted", "momentum", "raised"}),
        (lambda r: r**9, None, {"stale"}),
        (lambda r: r, 0.99, {"momentum"}),
        (lambda r: r / (r * r + 1e-8) ** 0.5, None, {"trusted", "momentum", "smooth"}),
    ],
    ids=["squared", "steep start", "given beta", "nearly absolute"],
)
def test_every_part_of_the_rule_follows_numpy(x64, slope, beta, parts):
    """Both see the same params, so that rounding cannot send them down different paths."""

    def grad(x, a, y):
        return a.T @ slope(a @ x - y) / len(y)

    tx, rule, x, used = hx.hybrid_sgd(beta=beta), reference.Untuned(beta), START, set()
    state = tx.init(x)

    @jax.jit
    def update(x, state, first, second):
        return tx.update(grad(x, *first), state, x, grad_fn=lambda p: grad(p, *second))

    for rows in DRAWS[:600]:
        batches = [(X[part], Y[part]) for part in (rows[:32], rows[32:])]
        wanted = rule(x, *(functools.partial(grad, a=a, y=y) for a, y in batches), False)
        updates, state = update(x, state, *batches)
        np.testing.assert_allclose(updates, wanted, rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(optax.tree.get(state, "step_size"), rule.eta, rtol=1e-5)
        idle = {"trusted": 1, "momentum": 0, "smooth": 1, "raised": False, "stale": False}
        used |= {name for name, value in rule.parts.items() if value != idle[name]}
        x = x + wanted
    assert used >= parts


@jax.jit
def in_units(loss_unit, params_unit, start):
    def grad(x, a, y):
        return loss_unit / params_unit * (a.T @ (a @ (x / params_unit) - y) / len(y))

    x, _, steps = path(hx.hybrid_sgd(), params_unit * start, grad)
    return x / params_unit, steps * (loss_unit / params_unit) / params_unit


@pytest.mark.parametrize("powers", [(80, 0), (-70, 0), (0, 30), (0, -30), (60, 40)])
def test_float32_path_is_free_of_units(powers):
    plain, scaled = in_units(1.0, 1.0, START), in_units(*(2.0**p for p in powers), START)
    np.testing.assert_allclose(plain[0], BEST, atol=0.02)
    np.testing.assert_allclose(scaled[0], plain[0], rtol=1e-5)
    np.testing.assert_allclose(scaled[1], plain[1], rtol=1e-3)


@pytest.mark.parametrize("params_unit", [1e-9, 1.0, 1e9])
def test_a_start_at_zero_finds_any_scale(params_unit):
    np.testing.assert_allclose(in_units(1.0, params_unit, 0 * START)[0], BEST, atol=0.02)


def test_the_noise_of_a_far_start_is_forgotten():
    np.testing.assert_allclose(in_units(1.0, 1.0, START + 1e4)[0], BEST, atol=0.03)


def test_zero_gradients_leave_it_ready():
    tx = hx.hybrid_sgd()
    with jax.debug_nans(True):
        x, state, steps = path(tx, jnp.asarray(START), lambda x, a, y: 0 * x, DRAWS[:200])
    assert not steps.any() and (x == jnp.asarray(START)).all()
    np.testing.assert_allclose(path(tx, x, state=state)[0], BEST, atol=0.03)


def after(link):
    return optax.chain(hx.hybrid_sgd(), link)


LINKS = {
    "clip": optax.clip_by_global_norm(0.02),
    "held at first": optax.scale_by_schedule(lambda count: count > 300),
    "held in the middle": optax.scale_by_schedule(lambda count: abs(count - 400) > 300),
    "doubled": optax.scale(2.0),
    "every fourth": optax.chain(optax.apply_every(4), optax.scale(0.25)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_links_that_change_the_step(name):
    x, _, steps = path(after(LINKS[name]), jnp.asarray(START))
    np.testing.assert_allclose(x, BEST, atol=0.03)
    assert steps.max() < 3


def test_a_mask_gives_the_least_squares_of_the_rest():
    free = np.array([1, 0, 1, 0], bool)
    link = optax.stateless(lambda updates, params: free * updates)
    x = path(after(link), jnp.asarray(START))[0]
    rest = np.linalg.lstsq(X[:, free], Y - X[:, ~free] @ START[~free])[0]
    np.testing.assert_allclose(x[free], rest, atol=0.05)
    np.testing.assert_array_equal(x[~free], jnp.asarray(START)[~free])


def test_a_clipped_step_on_a_slope_without_end_stays_finite():
    x, _, steps = path(after(optax.clip(0.5)), jnp.ones(4), lambda x, a, y: jnp.ones(4))
    assert np.isfinite(steps).all()
    np.testing.assert_allclose(x, -745, atol=5)


@pytest.mark.slow
@pytest.mark.parametrize("start", [START, 0 * START, [0, 0, 5, 5]])
def test_bfloat16_params(start):
    x, state, _ = path(hx.hybrid_sgd(), jnp.asarray(start, jnp.bfloat16))
    assert x.dtype == jnp.bfloat16 and optax.tree.get(state, "step_size").dtype == jnp.float32
    np.testing.assert_allclose(x.astype(float), BEST, atol=0.1)


@pytest.mark.slow
def test_float32_late_in_a_long_run():
    """Moves fall to the last bit of the params, where a gradient difference is mostly rounding."""
    problem = hx.expectation(
        lambda x, noise: jnp.mean((x - 100 - noise) ** 2),
        lambda key, size: jax.random.normal(key, (size,)) / 10,
    )
    method = hx.Method(hx.hybrid_sgd(), 200_000, batch_size=4, second_batch_size=1)
    result = hx.run(method, problem, 0.0, KEY)
    assert abs(result.params - 100) < 4 * 0.1 / 800_000**0.5
    assert 0.01 < optax.tree.get(result.opt_state, "step_size") < 0.5


def test_the_last_count_keeps_a_finite_step():
    tx = hx.hybrid_sgd()
    x, state, _ = path(tx, jnp.asarray(START))
    x, state, steps = path(tx, x, state=optax.tree.set(state, count=jnp.int32(2**31 - 9)))
    np.testing.assert_allclose(x, BEST, atol=0.02)
    assert 0 < steps.min() <= steps.max() < 1


@pytest.mark.slow
def test_safety_can_be_swept_and_is_checked():
    rows = least_squares().data
    problem = hx.expectation(
        squares, lambda key, size: jax.tree.map(lambda x: jax.random.choice(key, x, (size,)), rows)
    )

    def make(safety):
        return hx.methods.auto(problem, num_steps=200, safety=safety)

    with pytest.warns(RuntimeWarning, match="1 of the sweep's 3"):
        results = hx.sweep(make, problem, START, KEY, {"safety": [0.03, 0.3, -1.0]}, 1, 1)
    low, usual, _ = optax.tree.get(results.opt_state, "step_size")[:, 0]
    assert results.succeeded[:, 0].tolist() == [True, True, False] and 4 < usual / low < 25
    with pytest.raises(ValueError, match="Give one of the two"):
        hx.hybrid_sgd(0.1, safety=0.3)


def test_the_step_rule_serves_svrg_too():
    """The secant is then from the snapshot. Curvature 1e4 would defeat any default rate."""
    rows, targets = jnp.asarray(100 * X), jnp.asarray(Y)

    def grad(x, index):
        return rows[index].T @ (rows[index] @ x - targets[index]) / len(index)

    def step(carry, drawn):
        x, snapshot, state = carry
        count, index = drawn
        snapshot = jnp.where(count % 25 == 0, x, snapshot)
        change = grad(x, index) - grad(snapshot, index)
        v, secant = (
            grad(snapshot, jnp.arange(400)) + change,
            step_rule.secant_of(x - snapshot, change),
        )
        state = step_rule.observe(state, secant, 1.0, count)
        limit = step_rule.stable_step(state, 0.3)
        state = step_rule.next_step_size(
            state, secant, limit, *map(step_rule.constant_norm, (v, x)), 0.0
        )
        return (x - state.step_size * v, snapshot, state), None

    x = jnp.asarray(START)
    (x, _, _), _ = jax.lax.scan(
        step, (x, x, step_rule.init_step(x)), (jnp.arange(500), DRAWS[:500])
    )
    np.testing.assert_allclose(100 * x, BEST, rtol=1e-4)
