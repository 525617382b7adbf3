"""Penalties with masks and weights, and the group lasso."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_optax as hx

PARAMS = {"coef": np.array([3.0, -4.0, 0.5]), "more": {"bias": np.array(-2.0)}}
FLAGS = {"coef": True, "more": False}
GROUPS = np.array([0, 1, 0, 2, 2, 2])


def own(mask):
    return hx.prox.penalty(
        lambda x, t: optax.tree.scale(1 / (1 + t), x),
        lambda x: optax.tree.norm(x, squared=True) / 2,
        mask,
    )


def box(mask):
    return hx.prox.projection(optax.projections.projection_box, 0.0, 1.0, mask=mask)


def ball(mask):
    return hx.prox.projection(optax.projections.projection_l1_ball, 1.0, mask=mask)


@pytest.mark.parametrize(
    ("penalty", "coef", "bias", "value"),
    [
        (hx.prox.l1(1.0, FLAGS), [2, -3, 0], -2, 7.5),
        (hx.prox.l1(1.0, lambda x: jax.tree.map(lambda x: x.ndim > 0, x)), [2, -3, 0], -2, 7.5),
        (hx.prox.l1(1.0, {"coef": np.array([2, 1, 0]), "more": 0.5}), [1, -3, 0.5], -1.5, 11),
        (hx.prox.elastic_net(0.5, 0.5, {"coef": 2, "more": 0}), [1, -1.5, 0], -2, 20.125),
        (hx.prox.group_lasso(1.0, {"coef": list("aab"), "more": None}), [2.4, -3.2, 0], -1, 7.5),
        (hx.prox.group_lasso(1.0, [7, 7, 1], {"coef": 2, "more": False}), [1.8, -2.4, 0], -2, 11),
        (own(FLAGS), [1.5, -2, 0.25], -2, 12.625),
        (box(FLAGS), [1, 0, 0.5], -2, 0),
        (ball(FLAGS), [0, -1, 0], -2, 0),
    ],
)
def test_the_prox_and_the_value_by_hand(penalty, coef, bias, value):
    found = jax.jit(lambda own, x: (own.prox(x, 1.0), own.value(x)))(penalty, PARAMS)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), [*coef, bias, value], 1e-6)


@jax.jit
def group_prox(x, sizes):
    return hx.prox.group_lasso(1.0, GROUPS).prox(x, sizes)


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 8]))
def test_the_group_prox_is_optimal_for_any_step_sizes(seed, decades):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-decades, decades, (6, 2))
    x = rng.normal(size=(6, 2)) * sizes / 2
    with jax.enable_x64(True):
        z = np.asarray(group_prox(x, sizes))
    for own in (label == GROUPS for label in range(3)):
        slope, size = ((x - z) / sizes)[own], np.linalg.norm(z[own])
        if size:
            np.testing.assert_allclose(slope, z[own] / size, atol=1e-6)
        else:
            assert np.linalg.norm(slope) <= 1


def test_a_projection_that_takes_a_mask_still_gets_it():
    keep = hx.prox.projection(lambda x, mask: x * mask, mask=jnp.array([1.0, 0.0]))
    chex.assert_trees_all_equal(keep.prox(jnp.ones(2), 1.0), jnp.array([1.0, 0.0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hx.prox.l1(1.0, {"coef": True}), "`mask` must be laid out like the params"),
        (lambda: hx.prox.l1(1.0, {"coef": True, "more": None}), "`mask` holds None"),
        (lambda: hx.prox.l1(1.0, {"coef": -1, "more": 0}), r"`mask\['coef'\]` is -1.0"),
        (lambda: hx.prox.l1(1.0, {"coef": np.ones(2), "more": 0}), "broadcast"),
        (lambda: box({"coef": 0.5, "more": False}), "True and False only"),
        (lambda: hx.prox.group_lasso(1.0, [0, 0, 1]), r"3 labels for a leaf of shape \(\)"),
        (lambda: hx.prox.group_lasso(1.0, 3), "`groups` must hold a label"),
    ],
)
def test_bad_masks(make, message):
    with pytest.raises(ValueError, match=message):
        make().prox(PARAMS, 1.0)
