"""Detects the params that must be left out of the preconditioner.

If a later transformation freezes or projects a param, the preconditioner would mix its gradient
into the steps of the others, which would then converge to the wrong point. If the loss ignores a
param, the preconditioner would amplify the rounding errors of its gradient, and it would drift.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._transforms.closures import SecondBatch
from hybrid_optax._transforms.packing import map_stacked
from hybrid_optax._transforms.step_rule import constant_norms

_MIN_MOVE_ULPS = 64  # In units in the last place of float32, or of a wider dtype of the params.
# A projection leaves a move that is at most this fraction of the part that it removes, and whose
# products with that part cancel to within this fraction.
_PROJECTION_TOLERANCE = 0.2
_STEADY_CHANGE = 0.01  # Rounding errors seldom change by a smaller fraction than this.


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


def observe(
    state: FrozenState, requested: optax.Updates, move: optax.Updates, params: optax.Params
) -> tuple[FrozenState, Arrays]:
    """Marks as frozen the entries that the last update should have moved and did not.

    If no entry moved, a later transformation skipped the whole step, and the flags are kept. It
    also returns which entries were projected. Under a projection none counts as frozen, because
    only full steps let it decide which to release.
    """
    is_held = jax.tree.map(lambda pushed, s: pushed & (s == 0), state.was_pushed, move)
    has_moved = _any(jax.tree.map(lambda s: s != 0, move))
    is_held = select(has_moved, is_held, state.is_held)
    removed = jax.tree.map(_removed_part, requested, move, params)
    is_projection = _is_projection(removed, move)
    is_projected = jax.tree.map(
        lambda part, held: is_projection & ((part != 0) | held), removed, is_held
    )
    is_held = jax.tree.map(lambda held: held & ~is_projection, is_held)
    return state._replace(is_held=is_held), is_projected


def _removed_part(requested: jax.Array, move: jax.Array, x: jax.Array) -> jax.Array:
    """Returns `requested` − `move`, or 0 where rounding explains it or nothing was requested."""
    rounding = min_move(x) + min_move(requested)
    return jnp.where((requested != 0) & (abs(requested - move) > rounding), requested - move, 0)


def _is_projection(removed: optax.Updates, move: optax.Updates) -> jax.Array:
    """Returns whether a projection has removed this part of an update, and left `move`.

    Near a point where it holds the params, a projection removes most of the update, and what it
    leaves is perpendicular to that. Masks, bounds and clipping shorten each entry separately, so
    their products with the move never cancel.
    """
    left = jax.tree.map(lambda part, s: jnp.where(part == 0, 0, s), removed, move)
    products = jax.tree.map(lambda part, s: jnp.real(jnp.conj(part) * s), removed, left)
    total, uncancelled = map_stacked(optax.tree.sum, products, jax.tree.map(abs, products))
    left_norm, removed_norm = constant_norms(left, removed)
    is_perpendicular = abs(total) < _PROJECTION_TOLERANCE * uncancelled
    return is_perpendicular & (left_norm < _PROJECTION_TOLERANCE * removed_norm)


def find_flat(
    gradient: optax.Updates, second: SecondBatch, scales: optax.Params, length: jax.Array
) -> Arrays:
    """Returns, for each entry, whether its gradient may be only rounding error.

    Such an entry is negligible in the preconditioner's `scales`, where a whole gradient has this
    `length`. So is that of a param in tiny units, but it changes only a little over a short move.
    Rounding errors change wholly, or not at all if the move is too short to alter the arithmetic.
    """
    typical = length / max(optax.tree.size(gradient), 1) ** 0.5
    negligible = float(jnp.finfo(length.dtype).eps) ** 0.25 * typical

    def is_flat(g: jax.Array, change: jax.Array, hvp: jax.Array, scale: jax.Array) -> jax.Array:
        is_steady = (abs(change) <= _STEADY_CHANGE * abs(g)) & ((change != 0) | (hvp == 0))
        return (scale * abs(g) < negligible) & ~is_steady

    return jax.tree.map(is_flat, gradient, second.change, second.hvp, scales)


def nudge(
    state: FrozenState, updates: optax.Updates, v: optax.Updates, params: optax.Params
) -> tuple[optax.Updates, FrozenState]:
    """Gives each frozen entry a minimal downhill update, in order to detect when it is free again.

    Returns the updates, and the state with a record of the entries that they should move.
    """
    min_moves = jax.tree.map(min_move, params)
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


def can_move(updates: optax.Updates, params: optax.Params) -> jax.Array:
    """Returns whether any entry of `updates` is well above the rounding of its param."""
    return _any(jax.tree.map(lambda update, x: abs(update) > min_move(x), updates, params))


def _any(mask: Arrays) -> jax.Array:
    return jnp.stack([leaf.any() for leaf in jax.tree.leaves(mask)]).any()


def min_move(leaf: jax.Array) -> jax.Array:
    """Returns a move that survives rounding, even if a later transformation shortens it."""
    info, wide_info = jnp.finfo(jnp.result_type(leaf)), jnp.finfo(real_dtype(leaf))
    return max(float(info.eps), _MIN_MOVE_ULPS * float(wide_info.eps)) * abs(widen(leaf)) + float(
        info.tiny
    ) / float(info.eps)
