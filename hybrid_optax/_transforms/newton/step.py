"""The step size, momentum and trust radius of `hybrid_newton`, computed from secant pairs.

A secant pair is a move s and the change d of the second batch's gradient. In the metric of the
preconditioner P, the curvature along the move is λ = |⟨d, s⟩|/‖s‖², and L = ‖d‖²/|⟨d, s⟩| is a
local Lipschitz constant of the gradient, here called the steepness. L includes the noise of d, and
step sizes above 2/L are unstable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dot, real_dtype, select, widen, zero_on_devices_of
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.newton.preconditioner import Metric, Schedule
from hybrid_optax._transforms.packing import map_stacked
from hybrid_optax._transforms.step_rule import (
    MEDIUM_MEAN_RATE,
    SHORT_MEAN_RATE,
    capped_ratio,
    constant_norms,
    ratio,
    running_mean,
    running_rms,
)

SAFETY = 0.1
_TRACKING_SPEED = 40  # The error of the params should decay this many times as fast as v forgets.
_MAX_MOMENTUM = 0.8
_SMOOTH_THRESHOLD = 0.3  # The loss counts as smooth if clipping retains this much of the curvature.
_MAX_CURVATURE_RISE = 10  # The part of λ that is clipped adds at most this multiple of λ's mean.
# The factors by which the trust radius may change in one step. It only creeps up unless v is
# significant, since long moves after noise can carry a param to where its gradient vanishes.
_RADIUS_GROWTH, _RADIUS_CREEP, _RADIUS_DECAY = 1.2, 1.02, 0.98
_SIGNIFICANCE = 1.5  # In standard errors.
_FIRST_RADIUS = 0.3  # As a fraction of the last move of the start.


class NewtonSecant(NamedTuple):
    """The scalars of one secant pair, in the preconditioner's metric.

    Attributes:
        move_norm: ‖s‖.
        change_norm: ‖d‖.
        curvature: λ.
        steepness: L.
        clip_factor: f = min(1, 1/(η·L)), which shortens a d that is too steep for the last step
            size η.
        sign: The sign of ⟨d, s⟩.
    """

    move_norm: jax.Array
    change_norm: jax.Array
    curvature: jax.Array
    steepness: jax.Array
    clip_factor: jax.Array
    sign: jax.Array


class NewtonMeans(NamedTuple):
    """Running means over the secant pairs, where f is the clip factor of each.

    Attributes:
        recent_steepness: The short-term mean of f·L.
        steepness: The long-term mean of f·L.
        curvature: The long-term mean of λ.
        trusted_curvature: The long-term mean of f·λ, with the sign of ⟨d, s⟩. This is the
            curvature that the clipped d shows.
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
        found: Whether the start has ended. Until then, see `start.store` for the other fields.
        means: The running means over the secant pairs.
        mean_noise: The medium-term mean length of the innovations u − (v + f·d).
        rms_noise: Their medium-term root mean square length.
        velocity: v, smoothed by momentum. It is zero for a param that was not free to move.
    """

    step_size: jax.Array
    radius: jax.Array
    found: jax.Array
    means: NewtonMeans
    mean_noise: jax.Array
    rms_noise: jax.Array
    velocity: optax.Updates

    @property
    def smooth_fraction(self) -> jax.Array:
        """How smooth the loss appears, from 0 to 1.

        It is 1 unless most of the curvature is clipped or cancels. A hinge or an absolute loss has
        a gradient that changes in jumps, and a score-function loss shows curvature of either sign.
        """
        trusted = jnp.maximum(self.means.trusted_curvature, 0)
        return capped_ratio(trusted, _SMOOTH_THRESHOLD * self.means.curvature)


def init(params: optax.Params) -> NewtonStepState:
    def zero() -> jax.Array:
        return zero_on_devices_of(params, real_dtype(params))

    means = NewtonMeans(*(zero() for _ in NewtonMeans._fields))
    velocity = optax.tree.zeros_like(widen(params))
    return NewtonStepState(zero(), zero(), zero() != 0, means, zero(), zero(), velocity)


def after_start(
    updates: optax.Updates, v: optax.Updates, v_norm: jax.Array, noise: jax.Array
) -> NewtonStepState:
    """Returns the first state after the start, whose last step made these `updates`.

    To first order, a move along P·v to the trust radius changes the loss by a fraction of
    Σ|vᵢ·updatesᵢ|.
    """
    loss_change = optax.tree.sum(jax.tree.map(lambda g, update: abs(g * update), v, updates))
    radius = _FIRST_RADIUS * ratio(jax.lax.stop_gradient(loss_change), v_norm, 0)
    return init(v)._replace(
        radius=radius, found=jnp.ones([], bool), mean_noise=noise, rms_noise=noise
    )


def secant_of(
    state: NewtonStepState,
    move: optax.Updates,
    change: optax.Updates,
    velocity_norm: jax.Array,
    change_norm: jax.Array,
) -> NewtonSecant:
    """Returns the scalars of the secant pair s = `move`, d = `change`."""
    along_velocity, product = map_stacked(lambda g: real_dot(g, move), state.velocity, change)
    # The move is a multiple of P·velocity, so its length needs no inverse of P.
    move_norm = ratio(abs(along_velocity), velocity_norm, 0)
    steepness = change_norm * ratio(change_norm, abs(product), 0)
    clip_factor = capped_ratio(1, steepness * state.step_size)
    # λ ≤ L holds in exact arithmetic, but rounding can change the direction of the move.
    curvature = jnp.minimum(ratio(ratio(abs(product), move_norm, 0), move_norm, 0), steepness)
    return NewtonSecant(
        move_norm, change_norm, curvature, steepness, clip_factor, jnp.sign(product)
    )


def observe(
    state: NewtonStepState, secant: NewtonSecant, innovation_norm: jax.Array, schedule: Schedule
) -> NewtonStepState:
    """Adds a secant pair and the length of an innovation to the running means.

    The first pair after the start replaces the secant means, which are zero until then.
    """
    old = state.means
    short_rate, long_rate = (
        jnp.where(old.steepness > 0, rate, 1) for rate in (SHORT_MEAN_RATE, schedule.rate)
    )
    clipped_steepness = secant.clip_factor * secant.steepness
    clipped_curvature = secant.clip_factor * secant.curvature
    # One extreme batch must not make a smooth loss look non-smooth for the rest of the run.
    curvature = jnp.minimum(
        secant.curvature, clipped_curvature + _MAX_CURVATURE_RISE * old.curvature / long_rate
    )
    means = NewtonMeans(
        running_mean(old.recent_steepness, clipped_steepness, short_rate),
        running_mean(old.steepness, clipped_steepness, long_rate),
        running_mean(old.curvature, curvature, long_rate),
        running_mean(old.trusted_curvature, secant.sign * clipped_curvature, long_rate),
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
    fresh_weight: jax.Array,
    standard_error: jax.Array,
    safety: Scalar,
    metric: Metric,
) -> tuple[optax.Updates, NewtonStepState, jax.Array]:
    """Returns the update −η·P·velocity, the new state and the length of v.

    η is the stable step size, limited by the trust radius. `fresh_weight` is 1 − β, and
    `standard_error` is that of v.
    """
    momentum = _momentum(state.means)
    velocity = metric.free_part(optax.incremental_update(v, state.velocity, 1 - momentum))
    whitened = map_stacked(metric.whiten, velocity, v)
    direction = metric.to_move(whitened[0], params)
    velocity_norm, v_norm = constant_norms(*whitened)

    is_significant = v_norm > _SIGNIFICANCE * standard_error
    growth = jnp.where(is_significant, _RADIUS_GROWTH, _RADIUS_CREEP)
    max_step = ratio(growth * state.radius, velocity_norm, 0)
    step_size = jnp.minimum(_stable_step(state, fresh_weight, momentum, safety), max_step)
    least_radius = jnp.maximum(_RADIUS_DECAY * state.radius, jnp.finfo(step_size.dtype).tiny)
    radius = jnp.maximum(least_radius, step_size * velocity_norm)
    state = state._replace(step_size=step_size, radius=radius, velocity=velocity)
    return optax.tree.scale(-step_size, direction), state, v_norm


def _momentum(means: NewtonMeans) -> jax.Array:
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
