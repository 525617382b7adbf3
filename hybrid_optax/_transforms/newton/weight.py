"""Chooses 1 − β as the gain of a Kalman filter whose state is the gradient.

The paper's Lemma 2.1 gives the variance of v after a step, and this weight minimizes it. An
innovation is the fresh gradient u minus the predicted gradient v + d. Lengths are in the
preconditioner's metric, unless they are called Euclidean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen, zero_on_devices_of
from hybrid_optax._transforms.newton.preconditioner import Metric, Schedule, truncation_factor
from hybrid_optax._transforms.packing import map_stacked
from hybrid_optax._transforms.step_rule import (
    capped_ratio,
    constant_norm,
    constant_norms,
    is_norm_clipped,
    ratio,
    running_rms,
)

_CORRECTION_NOISE = 0.6  # The fraction of ‖d‖ that is taken to be noise.
_NONSMOOTH_WEIGHT_FACTOR = 4  # Multiplies the lower limit 1/t of 1 − β on a non-smooth loss.
_SECOND_BATCH_NOISE = 3  # Noise alone may make the second batch's gradient this many times as long.
_OUTLIER_THRESHOLD = 0.1  # A gradient is an outlier if its truncation factor is below this.
_MAX_SECOND_BATCH_WEIGHT = 0.5
_BIAS_THRESHOLD = 3.0  # In standard errors.
_MAX_BIAS_RATE = 0.3  # The highest rate of the running mean of the innovations.


class Residuals(NamedTuple):
    """Running statistics of vectors that should be pure noise.

    Attributes:
        mean: Their running mean, which should be near zero.
        rms: The root mean square of their lengths.
    """

    mean: optax.Updates
    rms: jax.Array


class WeightState(NamedTuple):
    """The estimates of the gradient noise from which 1 − β is chosen.

    Attributes:
        standard_error: The standard error of v.
        innovations: Statistics of the innovations. Their mean estimates minus the error of v.
        mismatches: Statistics of the second batch's gradient minus the first batch's.
        last_length: The Euclidean norm of the first batch's gradient at the last step.
    """

    standard_error: jax.Array
    innovations: Residuals
    mismatches: Residuals
    last_length: jax.Array

    @property
    def gain(self) -> jax.Array:
        """The Kalman gain before the noise of the next correction is added."""
        return capped_ratio(self.standard_error, self.innovations.rms) ** 2

    def with_means(self, innovations: optax.Updates, mismatches: optax.Updates) -> "WeightState":
        return self._replace(
            innovations=self.innovations._replace(mean=innovations),
            mismatches=self.mismatches._replace(mean=mismatches),
        )


def init(params: optax.Params) -> WeightState:
    def zero() -> jax.Array:
        return zero_on_devices_of(params, real_dtype(params))

    innovations, mismatches = (
        Residuals(optax.tree.zeros_like(widen(params)), zero()) for _ in range(2)
    )
    return WeightState(zero(), innovations, mismatches, zero())


def fresh_weight(
    state: WeightState, correction_norm: jax.Array, smooth_fraction: jax.Array, schedule: Schedule
) -> jax.Array:
    """Returns 1 − β, the weight of the fresh gradient u, given the length of the correction d.

    The weight must not depend on u itself, or samples with large gradients would count less.
    """
    prior_error = jnp.hypot(state.standard_error, _CORRECTION_NOISE * correction_norm)
    gain = jnp.where(schedule.in_warm_up, 1, capped_ratio(prior_error, state.innovations.rms) ** 2)
    # On a non-smooth loss, the clipped d misses most of the gradient's change, so v must forget
    # faster to keep up.
    factor = smooth_fraction + (1 - smooth_fraction) * _NONSMOOTH_WEIGHT_FACTOR
    return jnp.clip(factor / (schedule.count + 1), gain, 1)


class BatchComparison(NamedTuple):
    """The comparison of the two batches' gradients.

    Attributes:
        first: The first batch's gradient. If an earlier transformation has clipped its norm, the
            second batch's is used to restore that.
        mismatch: The second batch's gradient minus `first`.
        given_norm: The Euclidean norm of the first batch's gradient, as it was given.
        was_clipped: Whether it was clipped.
    """

    first: optax.Updates
    mismatch: optax.Updates
    given_norm: jax.Array
    was_clipped: jax.Array


def compare(state: WeightState, first: optax.Updates, second: optax.Updates) -> BatchComparison:
    first_norm, second_norm = constant_norms(first, second)
    was_clipped = is_norm_clipped(first_norm, state.last_length)
    rescaling = ratio(second_norm, _SECOND_BATCH_NOISE * first_norm, 1)
    first = optax.tree.scale(jnp.where(was_clipped, jnp.maximum(rescaling, 1), 1), first)
    return BatchComparison(first, optax.tree.sub(second, first), first_norm, was_clipped)


def pool(
    state: WeightState,
    batches: BatchComparison,
    mismatch_norm: jax.Array,
    mean_mismatch_norm: jax.Array,
    schedule: Schedule,
) -> tuple[optax.Updates, WeightState]:
    """Returns the precision-weighted mean of the two batches' gradients, and the new state.

    The second gradient is left out if the two differ in expectation, as when an earlier
    transformation has added weight decay to the first.
    """
    old = state.mismatches
    bias = _significant_bias(mean_mismatch_norm, old.rms, schedule.rate)
    is_unbiased = ~schedule.in_warm_up & (bias == 0)
    # This ratio of variances is b/(B + b) for batches of B and b independent samples.
    weight = capped_ratio(state.innovations.rms, old.rms) ** 2
    weight = jnp.where(
        batches.was_clipped, weight, is_unbiased * jnp.minimum(weight, _MAX_SECOND_BATCH_WEIGHT)
    )
    factor = truncation_factor(mismatch_norm, old.rms, schedule)
    sample = optax.tree.scale(factor, batches.mismatch)
    mismatches = _update_residuals(old, sample, factor * mismatch_norm, schedule.rate, schedule)
    state = state._replace(mismatches=mismatches, last_length=batches.given_norm)
    return optax.tree.add_scale(batches.first, weight, batches.mismatch), state


def gradient_factor(
    state: WeightState, grad_norm: jax.Array, v_norm: jax.Array, schedule: Schedule
) -> jax.Array:
    """Returns the factor that shortens a gradient, if it is far longer than is typical."""
    typical = jnp.where(state.innovations.rms > 0, jnp.hypot(state.innovations.rms, v_norm), 0)
    return truncation_factor(grad_norm, typical, schedule)


def is_outlier(
    state: WeightState, grad_norm: jax.Array, v_norm: jax.Array, schedule: Schedule
) -> jax.Array:
    """Returns whether a gradient is far longer than the length at which `observe` truncates."""
    return gradient_factor(state, grad_norm, v_norm, schedule) < _OUTLIER_THRESHOLD


def observe(
    state: WeightState,
    innovation: optax.Updates,
    v_norm: jax.Array,
    weight: jax.Array,
    metric: Metric,
    schedule: Schedule,
) -> tuple[jax.Array, jax.Array, WeightState]:
    """Truncates an innovation and updates the noise estimates with it. `weight` is 1 − β.

    Returns the factor that truncates it, its length after that, and the new state.
    """
    old, rate = state.innovations, jnp.minimum(3 * weight, _MAX_BIAS_RATE)
    whitened, whitened_mean = map_stacked(metric.whiten, innovation, old.mean)
    length = constant_norm(whitened)
    factor = gradient_factor(state, length, v_norm, schedule)
    innovation, whitened, length = optax.tree.scale(factor, (innovation, whitened, length))
    new = _update_residuals(old, innovation, length, rate, schedule)
    noise = jnp.where(schedule.in_warm_up, new.rms, old.rms)
    error = noise * jnp.sqrt(weight * jnp.maximum(1 - weight, 0.5))
    # Innovations with a non-zero mean reveal an error that the variance recursion does not model:
    # the optimum has drifted, or an earlier transformation has clipped u.
    mean_norm = constant_norm(optax.incremental_update(whitened, whitened_mean, rate))
    bias = jnp.where(schedule.in_warm_up, 0, _significant_bias(mean_norm, new.rms, rate))
    error = jnp.maximum(error, bias)
    return factor, length, state._replace(standard_error=error, innovations=new)


def _update_residuals(
    old: Residuals,
    sample: optax.Updates,
    length: jax.Array,
    mean_rate: jax.Array,
    schedule: Schedule,
) -> Residuals:
    """Adds a sample to the statistics. The mean is zero during the warm-up."""
    mean = optax.incremental_update(sample, old.mean, mean_rate)
    mean = select(schedule.in_warm_up, optax.tree.zeros_like(mean), mean)
    return Residuals(mean, running_rms(old.rms, length, schedule.rate))


def _significant_bias(mean_norm: jax.Array, rms: jax.Array, mean_rate: jax.Array) -> jax.Array:
    """Returns `mean_norm`, the length of some residuals' mean, or 0 if noise can explain it."""
    z_score = ratio(mean_norm, rms * jnp.sqrt(mean_rate / 2), 0)
    return jnp.where(z_score > _BIAS_THRESHOLD, mean_norm, 0)
