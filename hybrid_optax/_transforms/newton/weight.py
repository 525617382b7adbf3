"""The choice of 1 − β, as the gain of a Kalman filter whose state is the gradient.

The paper's Lemma 2.1 gives the variance of v after a step, and this weight minimizes it. An
innovation is a fresh gradient minus the carried estimate v + d. All lengths are in P's metric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen, zero_beside
from hybrid_optax._transforms.newton.averages import Clock, truncation
from hybrid_optax._transforms.newton.preconditioner import Metric
from hybrid_optax._transforms.step_rule import (
    at_most_one,
    is_clipped,
    length_of,
    ratio,
    running_rms,
)

_NOISE_OF_CORRECTION = 0.6
_PACE_WITH_KINKS = 4
_NOISE_OF_SECOND_BATCH = 3
_LEAST_SHARE_KEPT = 0.1
_MOST_POOLED = 0.5
_SIGNIFICANT = 3.0
_SHORTEST_MEMORY = 0.3


class Residuals(NamedTuple):
    """The running mean, and the root mean square length, of vectors that should be pure noise."""

    mean: optax.Updates
    rms: jax.Array


class WeightState(NamedTuple):
    """What is known of the noise.

    Attributes:
        standard_error: That of v.
        innovations: Their mean is minus the error of v.
        mismatches: The second batch's gradient minus the first one's.
        last_length: The plain length of the last first gradient.
    """

    standard_error: jax.Array
    innovations: Residuals
    mismatches: Residuals
    last_length: jax.Array

    @property
    def gain(self) -> jax.Array:
        return at_most_one(self.standard_error, self.innovations.rms) ** 2


def init(params: optax.Params) -> WeightState:
    def zero() -> jax.Array:
        return zero_beside(params, real_dtype(params))

    first, second = (Residuals(optax.tree.zeros_like(widen(params)), zero()) for _ in range(2))
    return WeightState(zero(), first, second, zero())


def fresh_weight(
    state: WeightState, correction: jax.Array, smooth_share: jax.Array, clock: Clock
) -> jax.Array:
    """1 − β, given the length of d. It must not depend on u, or heavy samples would count less."""
    carried = jnp.hypot(state.standard_error, _NOISE_OF_CORRECTION * correction)
    gain = jnp.where(clock.is_early, 0, at_most_one(carried, state.innovations.rms) ** 2)
    # Most of the change across kinks is missing from d, so v must catch up by forgetting.
    pace = smooth_share + (1 - smooth_share) * _PACE_WITH_KINKS
    return jnp.clip(pace / (clock.count + 1), gain, 1)


def pool(
    state: WeightState, first: optax.Updates, second: optax.Updates, metric: Metric, clock: Clock
) -> tuple[optax.Updates, WeightState]:
    """Both batches' gradients, weighted by their precision.

    The second is left out if its mean differs, as when an earlier link has added weight decay.
    But if such a link has clipped the first, the second supplies the length that was lost.
    """
    old, length = state.mismatches, length_of(first)
    was_clipped = is_clipped(length, state.last_length)
    lost = ratio(length_of(second), _NOISE_OF_SECOND_BATCH * length, 1)
    first = optax.tree.scale(jnp.where(was_clipped, jnp.maximum(lost, 1), 1), first)

    mismatch = optax.tree.sub(second, first)
    is_unbiased = ~clock.is_early & (_bias(old, metric, clock.share) == 0)
    # The ratio is b/(B + b) for batches of B and b independent samples.
    share = at_most_one(state.innovations.rms, old.rms) ** 2
    share = jnp.where(was_clipped, share, is_unbiased * jnp.minimum(share, _MOST_POOLED))
    mismatches = _added(old, *_truncated(mismatch, old.rms, metric, clock), clock.share, clock)
    state = state._replace(mismatches=mismatches, last_length=length)
    return optax.tree.add_scale(first, share, mismatch), state


def is_outlier(
    state: WeightState, gradient: jax.Array, estimate: jax.Array, clock: Clock
) -> jax.Array:
    """Whether a gradient of this length is far beyond even what `observe` would cut short."""
    return truncation(gradient, _usual_length(state, estimate), clock) < _LEAST_SHARE_KEPT


def observe(
    state: WeightState,
    innovation: optax.Updates,
    estimate: jax.Array,
    weight: jax.Array,
    metric: Metric,
    clock: Clock,
) -> tuple[optax.Updates, jax.Array, WeightState]:
    """The innovation cut to a credible length, and that length. `estimate` is the length of v."""
    old, memory = state.innovations, jnp.minimum(3 * weight, _SHORTEST_MEMORY)
    innovation, length = _truncated(innovation, _usual_length(state, estimate), metric, clock)
    new = _added(old, innovation, length, memory, clock)
    noise = jnp.where(clock.is_early, new.rms, old.rms)
    error = noise * jnp.sqrt(weight * jnp.maximum(1 - weight, 0.5))
    # Innovations that keep one direction show an error that the recursion knows nothing of: the
    # optimum has drifted, or an earlier link has clipped u.
    error = jnp.maximum(error, _bias(new, metric, memory))
    return innovation, length, state._replace(standard_error=error, innovations=new)


def _usual_length(state: WeightState, estimate: jax.Array) -> jax.Array:
    """That of a fresh gradient, or 0 if none is known."""
    return jnp.where(state.innovations.rms > 0, jnp.hypot(state.innovations.rms, estimate), 0)


def _truncated(
    sample: optax.Updates, usual: jax.Array, metric: Metric, clock: Clock
) -> tuple[optax.Updates, jax.Array]:
    length = metric.length(sample)
    kept = truncation(length, usual, clock)
    return optax.tree.scale(kept, sample), kept * length


def _added(
    old: Residuals, sample: optax.Updates, length: jax.Array, memory: jax.Array, clock: Clock
) -> Residuals:
    mean = select(clock.is_early, old.mean, optax.incremental_update(sample, old.mean, memory))
    return Residuals(mean, running_rms(old.rms, length, clock.share))


def _bias(residuals: Residuals, metric: Metric, memory: jax.Array) -> jax.Array:
    """The length of their mean, or 0 if noise explains it."""
    length = metric.length(residuals.mean)
    deviations = ratio(length, residuals.rms * jnp.sqrt(memory / 2), 0)
    return jnp.where(deviations > _SIGNIFICANT, length, 0)
