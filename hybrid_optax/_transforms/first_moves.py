"""The lengths of an optimizer's first moves, made before it knows the scale of the params."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import moved
from hybrid_optax._base.trees import norm
from hybrid_optax._transforms.closures import PackedClosures, has_any
from hybrid_optax._transforms.recursion import HybridState

_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-6, 1e-12  # Relative to ‖x‖, and absolute at x = 0.
_ROUNDING_TOLERANCE = 1e-5  # A relative change of the gradient this small is not taken for noise.
_SEARCH_GROWTH, _MAX_TRIALS, _MAX_GRADIENT_CHANGE = 3.0, 64, 0.2


def first_move_length(params_norm: jax.Array) -> jax.Array:
    """Returns the length of a first move, short enough to be harmless in any units."""
    return jnp.where(params_norm > 0, _FIRST_MOVE * params_norm, _FIRST_MOVE_FROM_ZERO)


def make_min_move_fn(
    closures: PackedClosures, updates: optax.Updates, change: optax.Updates, state: HybridState
) -> Callable[[optax.Updates], jax.Array] | None:
    """Returns a function from a direction to the minimum length of this update's move, if any.

    There is usually none, since tiny first moves give time to measure the noise. But a solver such
    as Optimistix takes tiny moves for convergence. It is known by passing what a line search needs,
    and no closure of ours. If its second update shows no gradient noise, a search makes that move
    as long as it can be without changing the gradient by a fifth.
    """
    is_solver = all(has_any(closures.extra_args, name) for name in ("value", "grad", "value_fn"))
    if not is_solver or has_any(closures.extra_args, "grad_fn", "grad_diff_fn"):
        return None
    # At the second update v is the first gradient, so without noise `updates` − v equals `change`.
    deviation = norm(optax.tree.sub(updates, state.v))
    is_noise_free = deviation <= 2 * norm(change) + _ROUNDING_TOLERANCE * norm(state.v)
    return functools.partial(_line_search, closures, is_noise_free & (state.count == 1))


def _line_search(
    closures: PackedClosures, should_search: jax.Array, direction: optax.Updates
) -> jax.Array:
    """Returns the longest trial move along −`direction` that changes the gradient only a little.

    The trial lengths grow geometrically from `first_move_length`. The result is 0 unless
    `should_search` is true.
    """
    params, direction = jax.lax.stop_gradient((closures.packing.pack(closures.params), direction))
    start, direction_norm = first_move_length(norm(params)), norm(direction)

    def gradient_at(length: jax.Array) -> optax.Updates:
        point = moved(params, -length / direction_norm, direction)
        return jax.lax.stop_gradient(closures.first_batch_gradient(point))

    gradient = jax.lax.stop_gradient(closures.first_batch_gradient(params))

    def try_longer(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, trials_left = carry
        change = norm(optax.tree.sub(gradient_at(_SEARCH_GROWTH * length), gradient))
        accepted = change < _MAX_GRADIENT_CHANGE * norm(gradient)
        return jnp.where(accepted, _SEARCH_GROWTH * length, length), accepted * (trials_left - 1)

    trials = jnp.where(should_search & (direction_norm > 0), _MAX_TRIALS, 0).astype(jnp.int32)
    return (
        should_search
        * jax.lax.while_loop(lambda carry: carry[1] > 0, try_longer, (start, trials))[0]
    )
