"""The first moves of an optimizer that knows nothing yet of the units of the params."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import moved
from hybrid_optax._base.trees import norm, widen
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.closures import call_closure, has_any
from hybrid_optax._transforms.recursion import HybridState

_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-6, 1e-12
_ROUNDING = 1e-5
_GROWTH, _MOST_TRIALS, _CHANGE_OF_GRADIENT = 3.0, 64, 0.2


def tiny_move(size: jax.Array) -> jax.Array:
    """The length of a move that is harmless in any units, for params of that norm."""
    return jnp.where(size > 0, _FIRST_MOVE * size, _FIRST_MOVE_FROM_ZERO)


def head_start(
    owner: str,
    updates: optax.Updates,
    change: optax.Updates,
    state: HybridState,
    params: optax.Params,
    extra_args: Mapping[str, object],
) -> Callable[[optax.Updates], Scalar]:
    """A function from a direction to the least length of this move, which is nearly always 0.

    Tiny first moves give time to measure the noise. But a loop that passes only `value_fn` may take
    them for convergence, as Optimistix does. So if the second update shows no noise, its move is
    as long as it can be without changing the gradient by a fifth.
    """
    if has_any(extra_args, "grad_fn", "grad_diff_fn") or not has_any(extra_args, "value_fn"):
        return lambda _: 0.0
    surprise = norm(optax.tree.sub(widen(updates), state.v))
    is_exact = surprise <= 2 * norm(change) + _ROUNDING * norm(state.v)
    return functools.partial(_search, owner, params, is_exact & (state.count == 1), extra_args)


def _search(
    owner: str,
    params: optax.Params,
    is_due: jax.Array,
    extra_args: Mapping[str, object],
    direction: optax.Updates,
) -> jax.Array:
    params, direction = jax.lax.stop_gradient((params, direction))
    tiny, speed = tiny_move(norm(params)), norm(direction)

    def gradient_at(length: jax.Array) -> optax.Updates:
        point = moved(params, -length / speed, direction)
        return jax.lax.stop_gradient(call_closure(owner, "value_fn", extra_args, point))

    here = jax.lax.stop_gradient(call_closure(owner, "value_fn", extra_args, params))

    def try_longer(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, trials_left = carry
        change = norm(optax.tree.sub(gradient_at(_GROWTH * length), here))
        is_near = change < _CHANGE_OF_GRADIENT * norm(here)
        return jnp.where(is_near, _GROWTH * length, length), is_near * (trials_left - 1)

    trials = jnp.where(is_due & (speed > 0), _MOST_TRIALS, 0).astype(jnp.int32)
    return is_due * jax.lax.while_loop(lambda carry: carry[1] > 0, try_longer, (tiny, trials))[0]
