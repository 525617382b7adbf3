"""`hybrid_newton` where a preconditioned step goes wrong: walls, flat losses and projections."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from support import KEY

import hybrid_optax as hx

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
TRUTH, ZEROS, STEPS = np.array([1, -2, 3, 0.5, -1], "float32"), np.zeros(5, "float32"), 3000
HESSIAN = 0.7 + 0.3 * np.eye(5)
NEWTON = hx.hybrid_newton()


@functools.cache
def trainer(loss, tx=NEWTON):
    """Compiles a run on one batch a step, which returns the params and the gap after each step."""

    def step(carry, batch):
        (x, state), value_fn = carry, lambda x: loss(x, batch)
        updates, state = tx.update(jax.grad(value_fn)(x), state, x, value_fn=value_fn)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, optax.tree.get(state, "gap"))

    return jax.jit(lambda x, batches: jax.lax.scan(step, (x, tx.init(x)), batches)[1])


def squares(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2


def rows(mixing=1.0, truth=TRUTH, seed=0):
    rng = np.random.default_rng(seed)
    X = np.dot(rng.normal(size=(STEPS, 32, 5)), mixing)
    return np.float32(X), np.float32(X @ truth + rng.normal(size=(STEPS, 32)))


@pytest.mark.parametrize("period", [5, 2])
def test_nan_batches_cost_only_their_own_rows(period):
    X, y = rows()
    y[1::period, 0] = np.nan
    path, gaps = trainer(squares)(ZEROS, (X, y))
    is_good = np.isfinite(y).all(axis=1)
    best = np.linalg.lstsq(X[is_good].reshape(-1, 5), y[is_good].ravel())[0]
    np.testing.assert_allclose(path[-1], best, atol=0.005)
    assert np.isinf(gaps[~is_good]).all() and np.isfinite(gaps[is_good][-100:]).all()


def test_it_waits_out_a_long_run_of_nan_batches():
    X, y = rows(truth=TRUTH + 100)
    y[40:1000] = np.nan
    path, gaps = trainer(squares)(ZEROS, (X, y))
    assert (path[40:1000] == path[39]).all() and np.isinf(gaps[40:1000]).all()
    np.testing.assert_allclose(path[-1], TRUTH + 100, atol=0.02)


def test_a_weak_effect_in_tiny_units_is_not_taken_for_a_flat_loss():
    units = np.array([1e-3, 1e3, 1e3, 1e3, 1e3])
    truth = np.array([0.1, -2, 3, 0.5, -1]) / units
    path, _ = trainer(squares)(ZEROS + 0.5, rows(np.diag(units), truth))
    np.testing.assert_allclose(path[-1] * units, truth * units, atol=0.015)


def test_an_easy_problem_needs_few_steps():
    X, _ = rows(np.linalg.cholesky(HESSIAN).T)
    path, _ = trainer(squares)(ZEROS, (X, X @ TRUTH))
    np.testing.assert_allclose(path[299], TRUTH, atol=1e-3)


def near_a_wall(x, batch):
    """Its gradient is NaN below zero. Its minimum is at (mean target)², unless that is negative."""
    return jnp.sum(x - 2 * batch * jnp.sqrt(x))


@slow
def test_it_recovers_from_a_bad_place_and_says_when_it_cannot():
    noise = np.float32(1 + 0.1 * np.random.default_rng(0).normal(size=(STEPS, 2)))
    start, targets = jnp.array([50.0, 1.0]), np.float32([0.01, 3])
    path, gaps = trainer(near_a_wall)(start, noise * targets)
    assert (path < 0).any() and np.isfinite(gaps[-1])
    np.testing.assert_allclose(path[-1], targets**2, rtol=0.02)

    moving = np.where(np.arange(STEPS)[:, None] < 1000, [1, 3], targets)
    path, _ = trainer(near_a_wall)(start, np.float32(noise * moving))
    assert (path[1000:] < 0).any()
    np.testing.assert_allclose(path[-1], targets**2, rtol=0.05)

    path, gaps = trainer(near_a_wall)(start, noise * np.float32([-1, 3]))
    assert np.isinf(gaps[-1000:]).all() and abs(path[-1, 0]) < 1e-3


def reinforce(logits, batch):
    """The score-function surrogate of a bandit for each logit, with an entropy bonus."""
    key, rewards = batch
    pulled = jax.random.bernoulli(key, jax.nn.sigmoid(logits), (8, 5))
    log_probability = jax.nn.log_sigmoid(jnp.where(pulled, logits, -logits))
    gain = jnp.where(pulled, *rewards) - log_probability
    return -jnp.sum(log_probability * jax.lax.stop_gradient(gain)) / 8


@slow
@pytest.mark.parametrize("offset", [-3.0, 0.0, 3.0])
def test_reinforce_reaches_the_softmax_of_the_rewards(offset):
    """The offset changes the sign of the curvature that the surrogate shows, and nothing else."""
    best = np.linspace(-2, 2, 5, dtype="float32")
    rewards = np.broadcast_to(np.float32([best + offset, 0 * best + offset]), (STEPS, 2, 5))
    for key in jax.random.split(KEY, 4):
        path, _ = trainer(reinforce)(ZEROS, (jax.random.split(key, STEPS), rewards))
        np.testing.assert_allclose(*map(scipy.special.expit, (path[-1], best)), atol=0.12)


def centred(params, batch):
    """Centring removes the shifts, whose gradient is then only rounding error."""
    shifted = batch[0] + params["shift"]
    return squares(params["x"], (shifted - shifted.mean(axis=0), batch[1]))


@pytest.mark.parametrize(
    "padding", [pytest.param(0, marks=slow), pytest.param(600, marks=exhaustive)]
)
def test_params_that_the_loss_ignores_but_for_rounding_stay_put(padding):
    start = {"x": ZEROS, "shift": ZEROS + 0.3, "unused": np.zeros(padding, "float32")}
    for seed in range(4):
        path, _ = trainer(centred)(start, rows(seed=seed))
        np.testing.assert_allclose(path["x"][-1], TRUTH, atol=0.02)
        assert abs(path["shift"]).max() < 10


SIGNS = np.array(np.meshgrid(*[[-1, 1]] * 5)).reshape(5, -1).T
NORMAL = np.float32([1, -1, 1, 0, 2])
# Each projection, and the same set as values that must not be negative.
SETS = {
    "ball": (lambda x: optax.projections.projection_l2_ball(x, 2.0), lambda x: 4 - x @ x),
    "small ball": (lambda x: optax.projections.projection_l2_ball(x, 0.1), lambda x: 0.01 - x @ x),
    "l1 ball": (lambda x: optax.projections.projection_l1_ball(x, 4.0), lambda x: 4 - SIGNS @ x),
    "simplex": (
        lambda x: optax.projections.projection_simplex(x, 3.0),
        lambda x: np.r_[x, x.sum() - 3, 3 - x.sum()],
    ),
    "halfspace": (
        lambda x: optax.projections.projection_halfspace(x, NORMAL, 1.0),
        lambda x: 1 - NORMAL @ x,
    ),
    "box": (lambda x: jnp.clip(x, -1.2, 1.2), lambda x: np.r_[1.2 - x, 1.2 + x]),
}


@pytest.mark.parametrize(
    ("name", "padding"),
    [
        pytest.param("ball", 0, marks=slow),
        *(pytest.param(name, 0, marks=exhaustive) for name in list(SETS)[1:]),
        pytest.param("ball", 600, marks=exhaustive),
    ],
)
def test_a_projection_ends_at_the_constrained_minimum(name, padding):
    """The padding makes the preconditioner diagonal, where only unequal units can mislead it."""
    project, slack = SETS[name]
    mixing = np.linalg.cholesky(HESSIAN).T * (np.array([1, 0.05, 1, 1, 3]) if padding else 1)

    def excess(x):
        return np.sum((mixing @ (x - TRUTH)) ** 2) / 2

    rule = {"type": "ineq", "fun": slack}
    least = scipy.optimize.minimize(excess, np.zeros(5), constraints=rule, tol=1e-12).fun
    link = optax.stateless(lambda u, x: jnp.r_[project((x + u)[:5]) - x[:5], u[5:]])
    run = trainer(lambda x, batch: squares(x[:5], batch), optax.chain(NEWTON, link))
    path, _ = run(jnp.zeros(5 + padding), rows(mixing))
    assert abs(excess(np.asarray(path[-1, :5], float)) - least) < 2e-3


@pytest.mark.parametrize(
    "tx", [NEWTON, hx.hybrid_sgd(), hx.scale_by_hybrid(), hx.storm(0.1), hx.mars(0.1)]
)
def test_an_integer_leaf_is_named(tx):
    params = {"x": jnp.zeros(2), "steps_seen": jnp.int32(3)}

    def loss(params):
        return jnp.sum((params["x"] - 1) ** 2)

    gradient = jax.grad(loss, allow_int=True)(params)
    with pytest.raises(ValueError, match=r"params\['steps_seen'\], which is an integer"):
        tx.update(gradient, tx.init(params), params, value_fn=loss)
