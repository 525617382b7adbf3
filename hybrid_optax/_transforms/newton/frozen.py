"""Finds the params that another link holds still, by a mask or at a bound.

A preconditioner would mix their gradients into the other params' steps, and so move the optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen
from hybrid_optax._base.types import Arrays

_LEAST_ULPS = 64


class FrozenState(NamedTuple):
    """For each param, whether it is held, and whether the last update should have moved it."""

    is_held: Arrays
    was_pushed: Arrays


def init(params: optax.Params) -> FrozenState:
    return FrozenState(*(optax.tree.zeros_like(params, bool) for _ in FrozenState._fields))


def observe(state: FrozenState, move: optax.Updates) -> FrozenState:
    """If nothing has moved, a link has skipped the whole step, and that says nothing."""
    is_held = jax.tree.map(lambda pushed, own: pushed & (own == 0), state.was_pushed, move)
    has_moved = jnp.stack([(own != 0).any() for own in jax.tree.leaves(move)]).any()
    return state._replace(is_held=select(has_moved, is_held, state.is_held))


def nudge(
    state: FrozenState, updates: optax.Updates, v: optax.Updates, params: optax.Params
) -> tuple[optax.Updates, FrozenState]:
    """Gives each held param the least move downhill, to learn when it is free again."""
    least = jax.tree.map(_least_move, params)
    updates = jax.tree.map(
        lambda is_held, own, slope, size: jnp.where(is_held, -size * jnp.sign(slope), own),
        state.is_held,
        updates,
        v,
        least,
    )
    pushed = jax.tree.map(lambda a, own, size: a | (abs(own) > size), state.is_held, updates, least)
    return updates, state._replace(was_pushed=pushed)


def _least_move(leaf: jax.Array) -> jax.Array:
    """One that rounding cannot swallow, even if a later link shortens it."""
    own, wide = jnp.finfo(jnp.result_type(leaf)), jnp.finfo(real_dtype(leaf))
    return max(float(own.eps), _LEAST_ULPS * float(wide.eps)) * abs(widen(leaf)) + float(
        own.tiny
    ) / float(own.eps)
