"""Tells a loss that falls without end from one with a minimum.

On separable classes, scaling the params up lowers the loss exponentially, and −⟨g, x⟩/f is the
margin. Near a minimum of zero that ratio is far larger, and near any other it is small. No bound
on the gap can tell: the curvature falls as fast as the loss, so C is always out of date.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hybrid_optax._base.trees import norm, widen
from hybrid_optax._stages.curvature import along, curvature_within
from hybrid_optax._stages.protocol import between, dot, epsilon
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._transforms.step_rule import ratio

_LEAST_MARGIN, _MOST_MARGIN = 3, 100
_CLEAR_FALL, _FAR_BELOW_START = 0.9, 1e-4
_CLEAR, _GROSS, _FADING = 100, 1e5, 0.7


class Standing(NamedTuple):
    """A solver after a snapshot. `pull` is −⟨g, x⟩ at its best params."""

    solver: SafeguardState
    pull: jax.Array

    @property
    def loss(self) -> jax.Array:
        return self.solver.losses.kept

    @property
    def is_exponential(self) -> jax.Array:
        return (self.pull > _LEAST_MARGIN * self.loss) & (self.pull < _MOST_MARGIN * self.loss)


def in_tail(was_in_tail: jax.Array, now: Standing, before: Standing) -> jax.Array:
    """Set by a stage that fell exponentially, and kept while rounding eats such a loss."""
    loss, pull = now.loss, abs(now.pull)
    fell = (loss < _CLEAR_FALL * before.loss) & (loss < _FAR_BELOW_START * now.solver.losses.start)
    entered = fell & now.is_exponential & before.is_exponential
    near_zero_minimum = (pull * epsilon(now.solver.best_params) ** 0.75 > loss) & (loss > 0)
    return (was_in_tail | entered) & (pull > _LEAST_MARGIN * abs(loss)) & ~near_zero_minimum


def staleness(was: jax.Array, now: SafeguardState, before: SafeguardState) -> jax.Array:
    """By what factor C overstated the curvature along a clear fall. It fades as C does.

    On −log x the curvature falls faster than C forgets, until the steps are too short to count.
    """
    if not curvature_within(now).is_learnt:
        return was
    move, rounding = between(before.best_params, now.best_params), epsilon(now.best_params)
    lost = _CLEAR * rounding * abs(now.losses.kept)
    bend = abs(dot(move, between(before.best_grad, now.best_grad)))
    factor = ratio(along(curvature_within(now), move), jnp.maximum(bend, lost), 1)
    fell = before.losses.kept - now.losses.kept > lost
    moved = norm(move) > _CLEAR * rounding * norm(widen(now.best_params))
    return jnp.maximum(jnp.where(fell & moved & (factor > _GROSS), factor, 1), _FADING * was)


def is_receding(now: Standing) -> jax.Array:
    params = widen(now.solver.best_params)
    return now.is_exponential | (dot(params, params) > jnp.finfo(now.loss.dtype).max ** 0.8)


def is_held_back(stale: jax.Array, now: Standing) -> jax.Array:
    """Whether larger params would clearly lower the loss, while C is still far too large."""
    clear_pull = now.pull > epsilon(now.solver.best_params) ** 0.5 * abs(now.loss)
    return clear_pull & (stale > _CLEAR)


def has_underflowed(now: Standing, before: Standing) -> jax.Array:
    """Whether the loss is zero only by rounding: it has a slope, or has leapt far enough."""
    was, move = before.loss, between(before.solver.best_params, now.solver.best_params)
    promised = -dot(before.solver.best_grad, move)
    needed = was * (jnp.log(was) - jnp.log(jnp.finfo(was.dtype).tiny)) / 2
    leapt = (before.pull >= 0) & (promised > needed)
    return (was > 0) & (now.loss == 0) & (leapt | (now.pull > 0))
