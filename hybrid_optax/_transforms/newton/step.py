"""The step size, momentum and trust radius of `hybrid_newton`, computed from secant pairs.

A secant pair is a move s and the change d of the second batch's gradient. In the metric of the
preconditioner P, the curvature along the move is λ = |⟨d, s⟩|/‖s‖², and L = ‖d‖²/|⟨d, s⟩| is a
local Lipschitz constant of the gradient, here called the steepness. L includes the noise of d, and
step sizes above 2/L are unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen, zero_on_devices_of
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.first_moves import first_move_length
from hybrid_optax._transforms.newton.averages import Schedule
from hybrid_optax._transforms.newton.preconditioner import Metric
from hybrid_optax._transforms.step_rule import (
    MEASURABLE_CHANGE,
    MEDIUM_MEAN_RATE,
    SHORT_MEAN_RATE,
    capped_ratio,
    constant_norm,
    ratio,
    running_mean,
    running_rms,
)

SAFETY = 0.1
_TRACKING_SPEED = 40  # The error of the params should decay this many times as fast as v forgets.
_MAX_MOMENTUM = 0.8
_SMOOTH_THRESHOLD = 0.3  # The loss counts as smooth if clipping retains this much of the curvature.
_MAX_CURVATURE_RISE = 10  # The part of λ that is clipped adds at most this multiple of λ's mean.
# The factors by which the trust radius may change in one step.
_SEARCH_GROWTH, _RADIUS_GROWTH, _RADIUS_DECAY = 1.5, 1.2, 0.98


class Secant(NamedTuple):
    """The scalars of one secant pair, in the preconditioner's metric.

    Attributes:
        move_norm: ‖s‖.
        change_norm: ‖d‖.
        curvature: λ.
        steepness: L.
        clip_factor: f = min(1, 1/(η·L)), which shortens a d that is too steep for the last step
            size η.
    """

    move_norm: jax.Array
    change_norm: jax.Array
    curvature: jax.Array
    steepness: jax.Array
    clip_factor: jax.Array


class Means(NamedTuple):
    """Running means over the secant pairs, where f is the clip factor of each.

    Attributes:
        recent_steepness: The short-term mean of f·L.
        steepness: The long-term mean of f·L.
        curvature: The long-term mean of λ.
        trusted_curvature: The long-term mean of f·λ, the curvature that the clipped d shows.
    """

    recent_steepness: jax.Array
    steepness: jax.Array
    curvature: jax.Array
    trusted_curvature: jax.Array


class NewtonStepState(NamedTuple):
    """State of the step size rule.

    Attributes:
        step_size: η, in x ← x − η·P·velocity.
        radius: The longest recent move, in P's metric. The trust radius is a multiple of it.
        found: Whether the initial search has ended, in which the moves grow until they are long
            enough to measure curvature.
        means: The running means over the secant pairs.
        mean_noise: The medium-term mean length of the innovations u − (v + f·d).
        rms_noise: Their medium-term root mean square length.
        velocity: v, smoothed by momentum.
    """

    step_size: jax.Array
    radius: jax.Array
    found: jax.Array
    means: Means
    mean_noise: jax.Array
    rms_noise: jax.Array
    velocity: optax.Updates

    @property
    def smooth_fraction(self) -> jax.Array:
        """How smooth the loss appears, from 0 to 1.

        It is 1 unless clipping removes most of the curvature. That happens with a hinge or an
        absolute loss, whose gradient changes in jumps.
        """
        return capped_ratio(self.means.trusted_curvature, _SMOOTH_THRESHOLD * self.means.curvature)


def init(params: optax.Params) -> NewtonStepState:
    def zero() -> jax.Array:
        return zero_on_devices_of(params, real_dtype(params))

    means, velocity = Means(*(zero() for _ in Means._fields)), optax.tree.zeros_like(widen(params))
    return NewtonStepState(zero(), zero(), zero() != 0, means, zero(), zero(), velocity)


def secant_of(
    state: NewtonStepState, move: optax.Updates, change: optax.Updates, metric: Metric
) -> Secant:
    """Returns the scalars of the secant pair s = `move`, d = `change`."""

    def abs_dot_move(gradient: optax.Updates) -> jax.Array:
        return abs(jnp.real(optax.tree.vdot(gradient, move)))

    # The move is a multiple of P·velocity, so its length needs no inverse of P.
    move_norm = ratio(abs_dot_move(state.velocity), metric.length(state.velocity), 0)
    change_norm, product = metric.length(change), abs_dot_move(change)
    steepness = change_norm * ratio(change_norm, product, 0)
    clip_factor = capped_ratio(1, steepness * state.step_size)
    # λ ≤ L holds in exact arithmetic, but rounding can change the direction of the move.
    curvature = jnp.minimum(ratio(ratio(product, move_norm, 0), move_norm, 0), steepness)
    return Secant(move_norm, change_norm, curvature, steepness, clip_factor)


def observe(
    state: NewtonStepState, secant: Secant, innovation_norm: jax.Array, schedule: Schedule
) -> NewtonStepState:
    """Adds a secant pair and the length of an innovation to the running means.

    During the initial search the secant means hold only the newest pair, because rounding errors
    dominate the earlier, shorter ones.
    """
    old = state.means
    short_rate, long_rate = (
        jnp.where(state.found, rate, 1) for rate in (SHORT_MEAN_RATE, schedule.rate)
    )
    clipped_steepness, clipped_curvature = (
        secant.clip_factor * secant.steepness,
        secant.clip_factor * secant.curvature,
    )
    # One extreme batch must not make a smooth loss look non-smooth for the rest of the run.
    curvature = jnp.minimum(
        secant.curvature, clipped_curvature + _MAX_CURVATURE_RISE * old.curvature / long_rate
    )
    means = Means(
        running_mean(old.recent_steepness, clipped_steepness, short_rate),
        running_mean(old.steepness, clipped_steepness, long_rate),
        running_mean(old.curvature, curvature, long_rate),
        running_mean(old.trusted_curvature, clipped_curvature, long_rate),
    )
    medium_rate = jnp.maximum(schedule.rate, MEDIUM_MEAN_RATE)
    return state._replace(
        means=select(secant.move_norm > 0, means, old),
        mean_noise=running_mean(state.mean_noise, innovation_norm, medium_rate),
        rms_noise=running_rms(state.rms_noise, innovation_norm, medium_rate),
    )


def descend(
    state: NewtonStepState,
    v: optax.Updates,
    params: optax.Params,
    secant: Secant,
    fresh_weight: jax.Array,
    safety: Scalar,
    metric: Metric,
    schedule: Schedule,
    min_move_fn: Callable[[optax.Updates], Scalar],
) -> tuple[optax.Updates, NewtonStepState]:
    """Returns the update −η·P·velocity and the new state.

    η is the stable step size, limited by the trust radius. It is raised if the move would be
    shorter than `min_move_fn` demands. `fresh_weight` is 1 − β.
    """
    momentum = _momentum(state.means)
    velocity = optax.incremental_update(v, state.velocity, 1 - momentum)
    whitened = metric.whiten(velocity)
    direction, velocity_norm = metric.to_move(whitened, params), constant_norm(whitened)

    growth = jnp.where(state.found | schedule.in_warm_up, _RADIUS_GROWTH, _SEARCH_GROWTH)
    max_step = jnp.where(
        state.radius > 0,
        ratio(growth * state.radius, velocity_norm, 0),
        ratio(first_move_length(constant_norm(params)), constant_norm(direction), 0),
    )
    step_size = jnp.minimum(_stable_step(state, fresh_weight, momentum, safety), max_step)
    step_size = jnp.maximum(step_size, ratio(min_move_fn(direction), constant_norm(direction), 0))
    ends_search = (step_size < max_step) | (secant.change_norm > MEASURABLE_CHANGE * velocity_norm)
    state = state._replace(
        step_size=step_size,
        radius=jnp.maximum(_RADIUS_DECAY * state.radius, step_size * velocity_norm),
        found=state.found | ~schedule.in_warm_up & ends_search,
        velocity=velocity,
    )
    return optax.tree.scale(-step_size, direction), state


def _momentum(means: Means) -> jax.Array:
    """Returns the momentum 1 − 2λ/L, which is zero unless the moves follow flat directions."""
    return jnp.clip(1 - 2 * ratio(means.curvature, means.recent_steepness, 1), 0, _MAX_MOMENTUM)


def _stable_step(
    state: NewtonStepState, fresh_weight: jax.Array, momentum: jax.Array, safety: Scalar
) -> jax.Array:
    """Returns safety/L, plus as much as the params need in order to track the estimate v.

    On a non-smooth loss the result tends to (1 − β)/λ instead, which falls as the run goes on and
    so averages out the noise.
    """
    means, smooth_fraction = state.means, state.smooth_fraction
    steepness = jnp.maximum(means.recent_steepness, means.steepness)
    # v remembers 1/(1 − β) steps, and an error along the move takes 1/(η·λ) steps to decay. The
    # two times are equal at this step size.
    matched_step = ratio(fresh_weight, means.curvature, 0)
    tracking = jnp.minimum(_TRACKING_SPEED * matched_step * steepness, 1 + momentum / 2)
    step = ratio(safety + _effective_sample_fraction(state) ** 2 * tracking, steepness, jnp.inf)
    return smooth_fraction**2 * step + (1 - smooth_fraction) * matched_step


def _effective_sample_fraction(state: NewtonStepState) -> jax.Array:
    """Returns the squared mean of the recent innovations' lengths, over their mean square.

    It is far below 1 if rare samples have large gradients. The small second batch seldom draws
    those samples, so the secant pairs understate L.
    """
    return ratio(state.mean_noise, state.rms_noise, 1) ** 2
