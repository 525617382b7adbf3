"""What `hybrid_soap` must do beyond the common suite: matrices, and staying safe on networks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from soap_reference import Soap
from support import KEY, equations

import hybrid_optax as hx

RNG = np.random.default_rng(0)
TEACHER = RNG.normal(size=(4, 3)) / 2
START = {
    "hidden": (RNG.normal(size=(4, 12)) / 2).astype("float32"),
    "bias": np.zeros(12, "float32"),
    "output": (RNG.normal(size=12) / 4).astype("float32"),
}
NOISE = 0.1
USUAL = {
    **{"bad_every": 10**6, "bad_first": 0, "bad_factor": 1.0, "unit": 1.0, "keep": 1.0},
    **{"clip_before": 1e9, "decay_before": 0.0, "free_before": 1.0, "output": 1.0},
    **{"clip_after": 1e9, "decay_after": 0.0, "free_after": 1.0},
}


def misses(params, x, mask=1.0):
    hidden = mask * jnp.tanh(x @ params["hidden"] + params["bias"])
    return hidden @ params["output"] - jnp.tanh(x @ TEACHER).sum(1)


def error(params):
    return float(jnp.mean(misses(params, np.random.default_rng(1).normal(size=(2000, 4))) ** 2))


def chain(s):
    def freeze(is_free):
        return optax.stateless(lambda u, _: u | {"hidden": u["hidden"] * is_free})

    def clip(limit):
        return optax.stateless(
            lambda u, _: optax.tree.scale(jnp.fmin(1, limit / optax.tree.norm(u)), u)
        )

    def decay(rate):
        return optax.stateless(lambda u, params: optax.tree.add_scale(u, rate, params))

    before = decay(s["decay_before"]), clip(s["clip_before"]), freeze(s["free_before"])
    after = clip(s["clip_after"]), decay(-s["decay_after"]), freeze(s["free_after"])
    return optax.chain(*before, hx.hybrid_soap(), *after)


@jax.jit
def _train(params, steps, s):
    def step(index, carry):
        (params, state), draws = carry, jax.random.normal(jax.random.fold_in(KEY, index), (32, 17))
        is_bad = (index + 1 - s["bad_first"]) % s["bad_every"] == 0
        mask = (jax.scipy.stats.norm.cdf(draws[:, 5:]) <= s["keep"]) / s["keep"]

        def value_fn(params):
            loss = jnp.mean((misses(params, draws[:, :4], mask) - NOISE * draws[:, 4]) ** 2)
            return s["unit"] * jnp.where(is_bad, s["bad_factor"], 1) * loss

        updates, state = chain(s).update(
            jax.grad(value_fn)(params), state, params, value_fn=value_fn
        )
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, chain(s).init(params)))


def train(steps=1500, dtype="float32", **changes):
    """Every setting is an argument of one compiled program."""
    start = START | {"output": START["output"] * changes.get("output", 1.0)}
    return _train(optax.tree.cast(start, dtype), steps, USUAL | changes)


def test_a_matrix_follows_numpy_through_renewals_of_its_bases(x64):
    rng, tx = np.random.default_rng(0), hx.hybrid_soap()
    left, right, start = rng.normal(size=(3, 8, 8))
    # Two axes of 8 cost 150·128 ns to decompose, and 2.6·128 ns of every step.
    rule = Soap(interval=231)

    def gradient(noise):
        return lambda x: left.T @ left @ x @ right @ right.T / 64 + x / 4 + noise

    @jax.jit
    def update(x, state, noise):
        return tx.update(gradient(noise)(x), state, x, same_batch_grad_fn=gradient(noise))

    x, state = start, tx.init(start)
    for noise in rng.normal(size=(240, 8, 8)):
        found, state = update(x, state, noise)
        wanted = rule(x, gradient(noise), None, False)
        np.testing.assert_allclose(found, wanted, atol=1e-6 * abs(wanted).max())
        x = x + wanted
    assert np.linalg.norm(x) < np.linalg.norm(start) / 2


def test_tensors_fold_to_the_squarest_matrix_and_long_axes_get_no_basis():
    shapes = [(3, 3, 16, 32), (32, 16, 3, 3), (64, 4, 16), (4, 16, 64), (600, 8), (7,), (7, 1), ()]
    state = jax.eval_shape(hx.hybrid_soap().init, [jnp.zeros(shape) for shape in shapes])
    found = {
        each.squares.shape: [None if basis is None else basis.shape[-1] for basis in each.bases]
        for each in state.preconditioner.values()
    }
    assert found == {
        (1, 144, 32): [144, 32],
        (1, 32, 144): [32, 144],
        (2, 64, 64): [64, 64],
        (1, 600, 8): [None, 8],
        (2, 1, 7): [None, None],
        (1, 1, 1): [None, None],
    }


def test_a_network_gets_well_below_the_noise():
    assert error(START) > 10 * NOISE**2 and error(train()[0]) < NOISE**2 / 50


@pytest.mark.parametrize(
    "changes",
    [
        {"bad_every": 5, "bad_factor": np.nan},
        {"bad_every": 20, "bad_factor": 1e15},
        {"bad_every": 3, "bad_factor": 0.0},
        {"bad_first": 1, "bad_factor": np.nan},
        {"bad_first": 1, "bad_factor": 1e15},
        {"unit": 1e-25},
        {"unit": 1e8},
        {"output": 0.0},
        {"clip_before": 0.01},
        {"clip_after": 0.02},
        {"decay_before": 1e-5},
        {"decay_after": 1e-3},
    ],
    ids=str,
)
def test_it_holds_in_hard_conditions(changes):
    params, state = train(**changes)
    chex.assert_tree_all_finite(state)
    assert error(params) < NOISE**2 / 10


def test_dropout_on_the_same_mask():
    assert error(train(keep=0.9)[0]) < error(START) / 50


@pytest.mark.parametrize("link", ["free_before", "free_after"])
def test_frozen_params_stay_and_the_others_learn(link):
    params, _ = train(**{link: 0.0})
    np.testing.assert_array_equal(params["hidden"], START["hidden"])
    x = np.random.default_rng(2).normal(size=(5000, 4))
    output = np.linalg.lstsq(np.tanh(x @ START["hidden"]), np.tanh(x @ TEACHER).sum(1))[0]
    assert error(params) < 1.1 * error(START | {"output": output})


@pytest.mark.slow
def test_bfloat16_params():
    params, state = train(dtype="bfloat16")
    assert params["hidden"].dtype == jnp.bfloat16
    assert optax.tree.get(state, "v")["hidden"].dtype == jnp.float32
    assert error(params) < NOISE**2 / 5


def test_the_logits_of_separable_rows_do_not_run_away():
    tx, rows = hx.hybrid_soap(), np.random.default_rng(0).uniform(0.5, 1, (2000, 8, 3))

    def step(carry, batch):
        (w, state), value_fn = carry, lambda w: jax.nn.softplus(-batch @ w).mean()
        updates, state = tx.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        return (w + updates, state), None

    start = jnp.array([0.1, -0.2, 0.3])
    logits = rows[0] @ jax.lax.scan(step, (start, tx.init(start)), rows)[0][0]
    # A loss that falls as t⁻⁴ would give logits of 30. Steps of a fixed length go far beyond.
    assert logits.min() > 5 and logits.max() < 40


def test_a_move_into_nan_is_undone():
    tx, x = hx.hybrid_soap(), jnp.ones(2)
    value_fn = lambda x: jnp.sum(jnp.sqrt(x))  # noqa: E731
    update = jax.jit(lambda x, s: tx.update(jax.grad(value_fn)(x), s, x, value_fn=value_fn))
    _, state = update(x, tx.init(x))
    updates, after = update(-x, state)
    np.testing.assert_array_equal(updates - x, x)
    np.testing.assert_array_equal(after.estimator.v, state.estimator.v)
    assert after.step_size == state.step_size / 2


def test_vmap_keeps_the_renewal_out_of_most_steps():
    tx = hx.hybrid_soap()

    def update(state):
        return tx.update(START, state, START, same_batch_grad_fn=lambda params: params)

    states = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), tx.init(START))
    program = jax.make_jaxpr(jax.vmap(update))(states)
    assert "eigh" in {each.primitive.name for each in equations(program)}
    assert "cond" in {each.primitive.name for each in program.eqns}


@pytest.mark.slow
def test_runs_and_sweeps():
    def loss(params, draws):
        return jnp.mean((misses(params, draws[:, :4]) - NOISE * draws[:, 4]) ** 2)

    def method(safety):
        return hx.Method(hx.hybrid_soap(safety=safety), num_steps=1000, batch_size=32)

    problem = hx.expectation(loss, lambda key, count: jax.random.normal(key, (count, 5)))
    result = hx.run(method(1.5), problem, START, KEY)
    assert error(result.params) < NOISE**2 / 10
    swept = hx.sweep(method, problem, START, KEY, hx.grid(safety=[1.0, 3.0]))
    for index in range(2):
        params = jax.tree.map(lambda leaf, index=index: leaf[index, 0], swept.params)
        assert error(params) < NOISE**2 / 10


@pytest.mark.parametrize("safety", [0.0, -1.0, np.nan])
def test_safety_must_be_positive(safety):
    with pytest.raises(ValueError, match="`safety`"):
        hx.hybrid_soap(safety=safety)
