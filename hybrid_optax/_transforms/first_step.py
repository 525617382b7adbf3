"""The first step of an optimizer that knows nothing yet of the units of the params."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import moved
from hybrid_optax._base.trees import norm
from hybrid_optax._transforms.closures import call_closure, has_any

_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-6, 1e-12
_GROWTH, _MOST_TRIALS, _CHANGE_OF_GRADIENT = 3.0, 64, 0.2


def tiny_move(size: jax.Array) -> jax.Array:
    """The length of a move that is harmless in any units, for params of that norm."""
    return jnp.where(size > 0, _FIRST_MOVE * size, _FIRST_MOVE_FROM_ZERO)


def first_move(
    owner: str,
    params: optax.Params,
    direction: optax.Updates,
    is_first: jax.Array,
    extra_args: Mapping[str, object],
) -> jax.Array:
    """The length of the first move against `direction`.

    With a gradient closure it is tiny, and grows over the next updates. A loop that passes only
    `value_fn` may take tiny moves for convergence, as Optimistix does. There it grows at once, for
    as long as the gradient changes by less than a fifth.
    """
    params, direction = jax.lax.stop_gradient((params, direction))
    tiny, speed = tiny_move(norm(params)), norm(direction)
    if has_any(extra_args, "grad_fn", "grad_diff_fn") or not has_any(extra_args, "value_fn"):
        return tiny

    def gradient_at(length: jax.Array) -> optax.Updates:
        point = moved(params, -length / speed, direction)
        return jax.lax.stop_gradient(call_closure(owner, "value_fn", extra_args, point))

    here = jax.lax.stop_gradient(call_closure(owner, "value_fn", extra_args, params))

    def try_longer(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, trials_left = carry
        change = norm(optax.tree.sub(gradient_at(_GROWTH * length), here))
        is_near = change < _CHANGE_OF_GRADIENT * norm(here)
        return jnp.where(is_near, _GROWTH * length, length), is_near * (trials_left - 1)

    trials = jnp.where(is_first & (speed > 0), _MOST_TRIALS, 0).astype(jnp.int32)
    return jax.lax.while_loop(lambda carry: carry[1] > 0, try_longer, (tiny, trials))[0]
