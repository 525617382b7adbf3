"""The untuned rules on many leaves: the same steps as on one array, in a program of one size."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from support import KEY, equations

import hybrid_optax as hx
from hybrid_optax._transforms.packing import Packing

UNTUNED = {"hybrid_sgd": hx.hybrid_sgd(), "hybrid_newton": hx.hybrid_newton()}
MIXED = [
    jnp.arange(2.0),
    jnp.arange(3, dtype=jnp.bfloat16),
    jnp.ones([]),
    jnp.ones((2, 2)),
    jnp.array([1j]),
    jnp.array([2j]),
    jnp.zeros((0, 3)),
]


def primitives(tx, params, loss):
    def update(params, state):
        return tx.update(params, state, params, value_fn=loss)

    program = jax.make_jaxpr(update)(params, jax.eval_shape(tx.init, params))
    return collections.Counter(each.primitive.name for each in equations(program))


@pytest.mark.parametrize(
    ("keep_order", "groups"),
    [(False, [[1], [4, 5], [0, 2, 3, 6]]), (True, [[0], [1], [2, 3], [4], [5], [6]])],
)
def test_leaves_are_grouped_by_dtype_and_come_back_whole(keep_order, groups):
    packing = Packing.of(MIXED, keep_order)
    assert packing.groups == groups
    restored = packing.unpack(packing.pack(MIXED))
    chex.assert_trees_all_equal(restored, MIXED)
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, MIXED)


def test_large_leaves_stay_apart_and_get_fair_coins_of_their_own():
    params = [np.empty(size, "float32") for size in (2**20, 3000, 2**20, 5000)]
    packing = Packing.of(params)
    assert packing.groups == [[0], [2], [1, 3]]
    first, small, second, _ = packing.unpack(packing.coin_flips(KEY))
    np.testing.assert_allclose(
        [first.mean(), small.mean(), (first == second).mean()], 0.5, atol=0.03
    )


@pytest.mark.parametrize("name", UNTUNED)
def test_more_leaves_add_no_sum_and_no_loop(name):
    few, many = (
        primitives(UNTUNED[name], [jnp.ones(300)] * leaves, lambda p: p[0] @ p[1])
        for leaves in (2, 12)
    )
    assert few["reduce_sum"] == many["reduce_sum"] > 0
    assert many["while"] == many["cond"] == 0


@pytest.mark.parametrize("name", UNTUNED)
def test_draws_that_ignore_the_params_are_made_once(name):
    found = primitives(UNTUNED[name], jnp.ones(3), lambda p: jnp.sum(p**2 * jax.random.normal(KEY)))
    assert found["erf_inv"] == 1


def test_outside_jit_a_loss_may_branch_on_the_params():
    tx, x = hx.scale_by_hybrid(0.5), jnp.array(2.0)
    _, state = tx.update(1.0, tx.init(-x), -x, restart=True)
    v, _ = tx.update(3.0, state, x, value_fn=lambda p: p**2 if p > 0 else -p)
    assert v == 0.5 * (1 + 4 - -1) + 0.5 * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("hybrid_sgd", 9), ("hybrid_newton", 9), ("hybrid_newton", 600)]
)
def test_many_leaves_take_the_steps_of_one_array(x64, name, size):
    tx, rng = UNTUNED[name], np.random.default_rng(0)
    tree = {"a": jnp.ones((2, 2)), "b": (jnp.ones([]), None), "c": jnp.ones(size - 5)}
    (flat, unravel), batches = ravel_pytree(tree), rng.normal(size=(150, 4, size))

    def fit(params):
        def step(carry, rows):
            def loss(point):
                return jnp.mean((rows @ ravel_pytree(point)[0] - rows[:, 0] ** 3) ** 2)

            updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0], value_fn=loss)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, tx.init(params)), batches)[0]

    (wanted, flat_state), (found, state) = fit(flat), fit(tree)
    chex.assert_trees_all_close(found, unravel(wanted), atol=1e-6)
    chex.assert_trees_all_close(
        optax.tree.get(state, "v"), unravel(optax.tree.get(flat_state, "v")), atol=1e-6
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(state, tx.init(tree))
