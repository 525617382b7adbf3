"""`value_fn` serves every estimator in the place of its own closure."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hybrid_optax as hx

BATCHES = np.random.default_rng(0).normal(size=(12, 2, 8, 3)).astype("float32")
START = jnp.array([1.0, -2.0, 0.5])
ESTIMATORS = {
    "scale_by_hybrid": (optax.chain(hx.scale_by_hybrid(0.9), optax.sgd(0.1)), "grad_fn"),
    "hybrid_sgd": (hx.hybrid_sgd(), "grad_fn"),
    "hybrid_newton": (hx.hybrid_newton(), "grad_fn"),
    "scale_by_storm": (optax.chain(hx.scale_by_storm(0.9), optax.sgd(0.1)), "same_batch_grad_fn"),
    "scale_by_sarah": (optax.chain(hx.scale_by_sarah(), optax.sgd(0.1)), "same_batch_grad_fn"),
    "scale_by_svrg": (optax.chain(hx.scale_by_svrg(), optax.sgd(0.1)), "same_batch_grad_fn"),
    "storm": (hx.storm(0.1), "same_batch_grad_fn"),
    "mars": (hx.mars(0.1), "same_batch_grad_fn"),
}


def loss(x, batch):
    return jnp.mean(jnp.cosh(abs(x - batch) / 2))


def on(batch):
    return lambda x: jax.grad(loss)(x, batch).conj()


def path(tx, keywords, start=START):
    def step(carry, batches):
        x, state = carry
        updates, state = tx.update(on(batches[0])(x), state, x, **keywords(*batches))
        return (x + updates, state), updates

    return jax.lax.scan(step, (start, tx.init(start)), BATCHES)[1]


def by_value(first, second):
    return {"value_fn": lambda x: loss(x, first)}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_stands_in_for_the_closure_on_the_same_batch(name):
    tx, closure = ESTIMATORS[name]
    wanted = path(tx, lambda first, _: {closure: on(first)})
    chex.assert_trees_all_close(path(tx, by_value), wanted, rtol=1e-3)


@pytest.mark.parametrize("name", ["scale_by_hybrid", "hybrid_sgd", "storm", "mars"])
def test_a_closure_that_is_given_wins(name):
    tx, closure = ESTIMATORS[name]
    wanted = path(tx, lambda _, second: {closure: on(second)})
    both = path(tx, lambda _, second: {closure: on(second), "value_fn": lambda x: 1 / 0})
    chex.assert_trees_all_equal(both, wanted)


def test_it_gets_the_keywords_that_it_names():
    tx = ESTIMATORS["scale_by_hybrid"][0]
    named = path(tx, lambda first, _: {"value_fn": loss, "batch": first, "unknown": 1})
    chex.assert_trees_all_equal(named, path(tx, by_value))


def test_complex_params_descend():
    tx, start = ESTIMATORS["scale_by_hybrid"][0], START * (1 + 2j)
    wanted = path(tx, lambda first, _: {"grad_fn": on(first)}, start)
    chex.assert_trees_all_close(path(tx, by_value, start), wanted, rtol=1e-5)


def test_a_line_search_later_in_the_chain_gets_it_too():
    search = optax.scale_by_backtracking_linesearch(30)
    tx, x = optax.chain(hx.scale_by_hybrid(0.9), optax.sgd(1e3), search), START
    state, batch = tx.init(x), BATCHES[0, 0]
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(x, batch)
        keywords = {"value": value, "grad": grad, "value_fn": loss, "batch": batch}
        updates, state = tx.update(grad, state, x, **keywords)
        x += updates
        assert loss(x, batch) < value


@pytest.mark.parametrize("name", ["hybrid_sgd", "hybrid_newton"])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
def test_without_noise_a_solvers_second_move_is_of_the_problems_own_size(name, unit):
    def distance(x):
        return jnp.sum((x / unit - START) ** 2)

    tx, x = ESTIMATORS[name][0], jnp.zeros(3)
    state = tx.init(x)
    for _ in range(2):
        value, grad = jax.value_and_grad(distance)(x)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=distance)
        x += updates
    assert 0.2 / 3 < 1 - jnp.sqrt(distance(x) / distance(0 * x)) < 0.21


def test_mars_on_a_second_batch_equals_a_numpy_loop():
    def grad(x, batch):
        return np.mean(np.sinh((x - batch) / 2), axis=0) / 6

    found = path(hx.mars(0.1, gamma=0.5), lambda _, second: {"grad_fn": on(second)})
    x = earlier = np.array(START, float)
    mean = square = 0
    for count, ((first, second), update) in enumerate(zip(BATCHES, found, strict=True), 1):
        c = grad(x, first) + 0.5 * 0.95 / 0.05 * (grad(x, second) - grad(earlier, second))
        c /= max(1, np.linalg.norm(c))
        mean, square = 0.95 * mean + 0.05 * c, 0.99 * square + 0.01 * c**2
        step = -0.1 * mean / (1 - 0.95**count) / (np.sqrt(square / (1 - 0.99**count)) + 1e-8)
        np.testing.assert_allclose(update, step, atol=1e-4)
        x, earlier = x + step, x


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("params", [START, None])
def test_a_missing_closure_names_each_way_out(name, params):
    tx, closure = ESTIMATORS[name]
    with pytest.raises(
        ValueError, match=f"value_fn=.*{closure}=.*numpyro_optimizer.*hx.minimize"
    ) as e:
        tx.update(START, tx.init(START), params)
    assert ("approximate=True" in str(e.value)) == (name == "mars")


def test_a_value_fn_with_further_outputs_is_refused():
    tx = hx.scale_by_hybrid()
    with pytest.raises(ValueError, match="`value_fn` must return the loss alone"):
        tx.update(START, tx.init(START), START, value_fn=lambda x: (x @ x, {}))
