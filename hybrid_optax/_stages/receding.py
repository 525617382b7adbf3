"""Tells a loss that falls without end from one with a minimum.

On separable classes, scaling the params up lowers the loss exponentially, and −⟨g, x⟩/f is the
margin. Near a minimum of zero that ratio is far larger, and near any other it is small. No bound
on the gap can tell: the curvature falls as fast as the loss, so C is always out of date.
"""

import jax
import jax.numpy as jnp

from hybrid_optax._base.trees import norm, widen
from hybrid_optax._stages.curvature import along
from hybrid_optax._stages.protocol import between, dot, epsilon
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._stages.steps import gradient_mapping, steps_within
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

_LEAST_MARGIN, _MOST_MARGIN = 3, 100
_CLEAR_FALL, _FAR_BELOW_START = 0.9, 1e-4
_CLEAR, _GROSS, _FADING = 100, 1e5, 0.7


def in_tail(
    was_in_tail: jax.Array, now: SafeguardState, before: SafeguardState, penalty: Penalty | None
) -> jax.Array:
    """Set by a stage that fell exponentially, and kept while rounding eats such a loss."""
    loss, pull = now.losses.kept, abs(_pull(now, penalty))
    fell = (loss < _CLEAR_FALL * before.losses.kept) & (loss < _FAR_BELOW_START * now.losses.start)
    entered = fell & _is_exponential(now, penalty) & _is_exponential(before, penalty)
    near_zero_minimum = (pull * epsilon(now.best_params) ** 0.75 > loss) & (loss > 0)
    return (was_in_tail | entered) & (pull > _LEAST_MARGIN * abs(loss)) & ~near_zero_minimum


def staleness(was: jax.Array, now: SafeguardState, before: SafeguardState) -> jax.Array:
    """By what factor C overstated the curvature along a clear fall. It fades as C does.

    On −log x the curvature falls faster than C forgets, until the steps are too short to count.
    """
    move, rounding = between(before.best_params, now.best_params), epsilon(now.best_params)
    lost = _CLEAR * rounding * abs(now.losses.kept)
    bend = abs(dot(move, between(before.best_grad, now.best_grad)))
    factor = ratio(along(steps_within(now).curvature, move), jnp.maximum(bend, lost), 1)
    fell = before.losses.kept - now.losses.kept > lost
    moved = norm(move) > _CLEAR * rounding * norm(widen(now.best_params))
    return jnp.maximum(jnp.where(fell & moved & (factor > _GROSS), factor, 1), _FADING * was)


def is_receding(now: SafeguardState, penalty: Penalty | None) -> jax.Array:
    squares_overflow = norm(widen(now.best_params)) > jnp.finfo(now.reach.dtype).max ** 0.4
    return _is_exponential(now, penalty) | squares_overflow


def is_held_back(stale: jax.Array, now: SafeguardState, penalty: Penalty | None) -> jax.Array:
    """Whether larger params would clearly lower the loss, while C is still far too large."""
    clear_pull = _pull(now, penalty) > epsilon(now.best_params) ** 0.5 * abs(now.losses.kept)
    return clear_pull & (stale > _CLEAR)


def has_underflowed(
    now: SafeguardState, before: SafeguardState, penalty: Penalty | None
) -> jax.Array:
    """Whether the loss is zero only by rounding: it has a slope, or has leapt far enough."""
    was = before.losses.kept
    promised = -dot(before.best_grad, between(before.best_params, now.best_params))
    needed = was * (jnp.log(was) - jnp.log(jnp.finfo(was.dtype).tiny)) / 2
    leapt = (_pull(before, penalty) >= 0) & (promised > needed)
    return (was > 0) & (now.losses.kept == 0) & (leapt | (_pull(now, penalty) > 0))


def _pull(state: SafeguardState, penalty: Penalty | None) -> jax.Array:
    mapping = gradient_mapping(state, penalty, state.best_params, state.best_grad)
    return -dot(mapping, widen(state.best_params))


def _is_exponential(state: SafeguardState, penalty: Penalty | None) -> jax.Array:
    loss, pull = state.losses.kept, _pull(state, penalty)
    return (pull > _LEAST_MARGIN * loss) & (pull < _MOST_MARGIN * loss)
