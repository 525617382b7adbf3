"""The step along P·v, read from secants: a move s and the change d of the second batch's gradient.

In P's metric, the curvature along the move is λ = |⟨d, s⟩|/‖s‖², and the steepness is
L = ‖d‖²/|⟨d, s⟩|. L includes the noise of d, and steps above 2/L are unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, select, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.first_moves import tiny_move
from hybrid_optax._transforms.newton.averages import MEDIUM_MEMORY, Clock
from hybrid_optax._transforms.newton.preconditioner import Metric
from hybrid_optax._transforms.step_rule import (
    CLEAR_CHANGE,
    SHORT_MEMORY,
    at_most_one,
    length_of,
    ratio,
    running_mean,
    running_rms,
)

SAFETY = 0.1
_RELAXATIONS = 40
_MOST_MOMENTUM = 0.8
_LEAST_SMOOTH_SHARE = 0.3
_MOST_RISE = 10
_SEARCH_GROWTH, _GROWTH, _DECAY = 1.5, 1.2, 0.98


class Secant(NamedTuple):
    """‖s‖, ‖d‖, λ, L, and the share f of d that the last step size can bear."""

    distance: jax.Array
    change: jax.Array
    curvature: jax.Array
    steepness: jax.Array
    trusted: jax.Array


class Means(NamedTuple):
    """A short and a long mean of f·L, and long means of λ and of f·λ."""

    recent_steepness: jax.Array
    steepness: jax.Array
    curvature: jax.Array
    trusted_curvature: jax.Array


class NewtonStepState(NamedTuple):
    """The last step, and the means behind it.

    Attributes:
        step_size: η, in x ← x − η·P·velocity.
        radius: The longest recent move, in P's metric.
        found: Whether the moves have grown long enough to measure by.
        means: Those of the secants.
        mean_noise: The recent mean length of an innovation.
        rms_noise: Its root mean square.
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
    def smooth_share(self) -> jax.Array:
        """1, unless most curvature comes in jumps too steep to trust, as it does across kinks."""
        return at_most_one(self.means.trusted_curvature, _LEAST_SMOOTH_SHARE * self.means.curvature)


def init(params: optax.Params) -> NewtonStepState:
    def zero() -> jax.Array:
        return zero_beside(params, real_dtype(params))

    means, velocity = Means(*(zero() for _ in Means._fields)), optax.tree.zeros_like(widen(params))
    return NewtonStepState(zero(), zero(), zero() != 0, means, zero(), zero(), velocity)


def secant_of(
    state: NewtonStepState, move: optax.Updates, change: optax.Updates, metric: Metric
) -> Secant:
    def along_move(gradient: optax.Updates) -> jax.Array:
        return abs(jnp.real(optax.tree.vdot(gradient, move)))

    # The move is a multiple of P·velocity, so its length needs no inverse of P.
    distance = ratio(along_move(state.velocity), metric.length(state.velocity), 0)
    length, work = metric.length(change), along_move(change)
    steepness = length * ratio(length, work, 0)
    trusted = at_most_one(1, steepness * state.step_size)
    # Only a move that rounding has turned could make λ exceed L.
    curvature = jnp.minimum(ratio(ratio(work, distance, 0), distance, 0), steepness)
    return Secant(distance, length, curvature, steepness, trusted)


def observe(
    state: NewtonStepState, secant: Secant, innovation: jax.Array, clock: Clock
) -> NewtonStepState:
    """Until the step is found, only the newest secant is clear of rounding."""
    old = state.means
    short, long = (jnp.where(state.found, own, 1) for own in (SHORT_MEMORY, clock.share))
    steepness, trusted = secant.trusted * secant.steepness, secant.trusted * secant.curvature
    # One huge batch must not make a smooth loss look kinked for the rest of the run.
    curvature = jnp.minimum(secant.curvature, trusted + _MOST_RISE * old.curvature / long)
    means = Means(
        running_mean(old.recent_steepness, steepness, short),
        running_mean(old.steepness, steepness, long),
        running_mean(old.curvature, curvature, long),
        running_mean(old.trusted_curvature, trusted, long),
    )
    medium = jnp.maximum(clock.share, MEDIUM_MEMORY)
    return state._replace(
        means=select(secant.distance > 0, means, old),
        mean_noise=running_mean(state.mean_noise, innovation, medium),
        rms_noise=running_rms(state.rms_noise, innovation, medium),
    )


def descend(
    state: NewtonStepState,
    v: optax.Updates,
    params: optax.Params,
    secant: Secant,
    weight: jax.Array,
    safety: Scalar,
    metric: Metric,
    clock: Clock,
    least_move: Callable[[optax.Updates], Scalar],
) -> tuple[optax.Updates, NewtonStepState]:
    """The update −η·P·velocity. `weight` is 1 − β."""
    momentum = _momentum(state.means)
    velocity = optax.incremental_update(v, state.velocity, 1 - momentum)
    whitened = metric.whiten(velocity)
    direction, speed = metric.to_move(whitened, params), length_of(whitened)

    growth = jnp.where(state.found | clock.is_early, _GROWTH, _SEARCH_GROWTH)
    within_radius = jnp.where(
        state.radius > 0,
        ratio(growth * state.radius, speed, 0),
        ratio(tiny_move(length_of(params)), length_of(direction), 0),
    )
    step_size = jnp.minimum(_stable_step(state, weight, momentum, safety), within_radius)
    step_size = jnp.maximum(step_size, ratio(least_move(direction), length_of(direction), 0))
    is_clear = (step_size < within_radius) | (secant.change > CLEAR_CHANGE * speed)
    state = state._replace(
        step_size=step_size,
        radius=jnp.maximum(_DECAY * state.radius, step_size * speed),
        found=state.found | ~clock.is_early & is_clear,
        velocity=velocity,
    )
    return optax.tree.scale(-step_size, direction), state


def _momentum(means: Means) -> jax.Array:
    """There is none unless the moves are far flatter than the steepest direction."""
    return jnp.clip(1 - 2 * ratio(means.curvature, means.recent_steepness, 1), 0, _MOST_MOMENTUM)


def _stable_step(
    state: NewtonStepState, weight: jax.Array, momentum: jax.Array, safety: Scalar
) -> jax.Array:
    """safety/L, plus as much as the params need in order to keep up with v."""
    means, smooth = state.means, state.smooth_share
    steepness = jnp.maximum(means.recent_steepness, means.steepness)
    # v remembers 1/weight steps, and an error along the move takes 1/(η·λ) steps to decay.
    matched = ratio(weight, means.curvature, 0)
    boldness = jnp.minimum(_RELAXATIONS * matched * steepness, 1 + momentum / 2)
    step = ratio(safety + _evenness(state) ** 2 * boldness, steepness, jnp.inf)
    return smooth**2 * step + (1 - smooth) * matched


def _evenness(state: NewtonStepState) -> jax.Array:
    """It is far below 1 if there are rare, heavy samples, which the second batch seldom meets."""
    return ratio(state.mean_noise, state.rms_noise, 1) ** 2
