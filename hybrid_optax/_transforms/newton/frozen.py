"""Detects the params that a later transformation freezes, by a mask or at a bound.

They must be left out of the preconditioner. It would otherwise mix their gradients into the steps
of the other params, which would then converge to the wrong point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen
from hybrid_optax._base.types import Arrays

_MIN_MOVE_ULPS = 64  # In units in the last place of float32, or of a wider dtype of the params.


class FrozenState(NamedTuple):
    """Two flags for each entry of the params.

    Attributes:
        is_held: Whether the entry is frozen.
        was_pushed: Whether the last update was large enough to move the entry, were it free.
    """

    is_held: Arrays
    was_pushed: Arrays


def init(params: optax.Params) -> FrozenState:
    return FrozenState(*(optax.tree.zeros_like(params, bool) for _ in FrozenState._fields))


def observe(state: FrozenState, move: optax.Updates) -> FrozenState:
    """Marks as frozen the entries that the last update should have moved and did not.

    If no entry moved, a later transformation skipped the whole step, and the flags are kept.
    """
    is_held = jax.tree.map(lambda pushed, s: pushed & (s == 0), state.was_pushed, move)
    has_moved = jnp.stack([(s != 0).any() for s in jax.tree.leaves(move)]).any()
    return state._replace(is_held=select(has_moved, is_held, state.is_held))


def nudge(
    state: FrozenState, updates: optax.Updates, v: optax.Updates, params: optax.Params
) -> tuple[optax.Updates, FrozenState]:
    """Gives each frozen entry a minimal downhill update, in order to detect when it is free again.

    Returns the updates, and the state with a record of the entries that they should move.
    """
    min_moves = jax.tree.map(_min_move, params)
    updates = jax.tree.map(
        lambda is_held, update, slope, size: jnp.where(is_held, -size * jnp.sign(slope), update),
        state.is_held,
        updates,
        v,
        min_moves,
    )
    pushed = jax.tree.map(
        lambda is_held, update, size: is_held | (abs(update) > size),
        state.is_held,
        updates,
        min_moves,
    )
    return updates, state._replace(was_pushed=pushed)


def _min_move(leaf: jax.Array) -> jax.Array:
    """Returns a move that survives rounding, even if a later transformation shortens it."""
    info, wide_info = jnp.finfo(jnp.result_type(leaf)), jnp.finfo(real_dtype(leaf))
    return max(float(info.eps), _MIN_MOVE_ULPS * float(wide_info.eps)) * abs(widen(leaf)) + float(
        info.tiny
    ) / float(info.eps)
