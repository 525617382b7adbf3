"""The first steps of `hybrid_newton`, whose lengths do not depend on the size of the gradient.

Far from the optimum, the gradient and its noise can fall by many orders of magnitude. A long
average such as v then holds old noise that dwarfs the true gradient, and the params run away after
it. So each param first moves by a stride of its own, which grows while its gradient keeps its sign.
Compare Rprop (Riedmiller and Braun, 1993).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import select
from hybrid_optax._transforms.closures import SecondBatch
from hybrid_optax._transforms.hybrid import HybridState
from hybrid_optax._transforms.newton.frozen import min_move
from hybrid_optax._transforms.newton.step import NewtonStepState
from hybrid_optax._transforms.newton.weight import WeightState
from hybrid_optax._transforms.step_rule import (
    MEASURABLE_CHANGE,
    constant_norm,
    constant_norms,
    first_move_length,
    ratio,
)

_RATE = 0.2  # The rate of the running means.
_GROWTH = 0.2  # The change of a stride's logarithm, per unit of agreement.
_MIN_AGREEMENT = 0.3  # A stride shrinks below this. Pure noise agrees by about `_RATE`.
_SEARCH_GROWTH = 2.0  # A further factor on all strides, until they change the gradient measurably.
_SEARCH_WARM_UP_RATE, _WARM_UP_RATE = 0.99, 0.5
_MAX_WINDUP = 16  # A stride grows only up to this multiple of the move that the param really made.
_MIN_GRADIENT_RATIO = 0.8  # It grows only if |g(x)| is this fraction of |g(x_prev)| or more.
_RETREAT = 0.25  # The strides after a move into a bad place, as a fraction of that move.
# The start ends after this many steps in which nothing has changed by this factor.
_PATIENCE, _PROGRESS = 40, 3


class StartState(NamedTuple):
    """State of the start. It is all zeros before the first step.

    Attributes:
        strides: The length of each param's move while its gradient keeps its sign.
        mean: The running mean of the gradient.
        magnitude: The running mean of the gradient's absolute values.
        longest_stride: The longest stride, when it last grew by the factor `_PROGRESS`. It is 0
            until a move has changed the gradient measurably.
        least_noise: The gradient noise, when it last fell by that factor.
        steps_without_progress: The number of steps since either happened.
    """

    strides: optax.Updates
    mean: optax.Updates
    magnitude: optax.Updates
    longest_stride: jax.Array
    least_noise: jax.Array
    steps_without_progress: jax.Array

    @property
    def warm_up_rate(self) -> jax.Array:
        """The rate at which the preconditioner and the noise estimates learn meanwhile.

        It is highest while the moves are too short to measure, because only then can a param in
        tiny units be told from one that the loss ignores.
        """
        return jnp.where(self.longest_stride == 0, _SEARCH_WARM_UP_RATE, _WARM_UP_RATE)

    @property
    def has_ended(self) -> jax.Array:
        return self.steps_without_progress >= _PATIENCE


def store(
    state: StartState, step: NewtonStepState, weight: WeightState
) -> tuple[NewtonStepState, WeightState]:
    """Puts `state` into fields that are idle during the start, and clears the rest of `step`.

    Users restore stored states into the result of `init`, so the start can add no field.
    """
    step = optax.tree.zeros_like(step)._replace(
        velocity=state.strides,
        radius=state.longest_stride,
        mean_noise=state.least_noise,
        rms_noise=state.steps_without_progress,
    )
    return step, weight.with_means(state.mean, state.magnitude)


def load(step: NewtonStepState, weight: WeightState) -> StartState:
    """Returns what `store` has put into these states."""
    means = weight.innovations.mean, weight.mismatches.mean
    state = StartState(step.velocity, *means, step.radius, step.mean_noise, step.rms_noise)
    # Release 4e4f6e9 had a step size during its first steps. Such a state starts afresh.
    return select(step.step_size > 0, optax.tree.zeros_like(state), state)


def after_retreat(move: optax.Updates) -> StartState:
    """Returns the state from which to go on after `move` has been undone, with shorter strides."""
    strides = jax.tree.map(lambda leaf: abs(leaf) * _RETREAT, jax.lax.stop_gradient(move))
    zeros, longest = optax.tree.zeros_like(strides), optax.tree.max(strides)
    return StartState(strides, zeros, zeros, longest, 0 * longest, 0 * longest)


def descend(
    state: StartState,
    estimator: HybridState,
    move: optax.Updates,
    second: SecondBatch,
    noise: jax.Array,
    min_move_fn: Callable[[optax.Updates], jax.Array] | None,
) -> tuple[optax.Updates, StartState]:
    """Returns the update and the new state.

    `estimator` holds the fresh gradient as v, and `noise` is the typical length of its noise. The
    strides are raised if the update would be shorter than `min_move_fn` demands.
    """
    (_, gradient, params), move, second = jax.lax.stop_gradient((estimator, move, second))
    mean = optax.incremental_update(gradient, state.mean, _RATE)
    magnitude = optax.incremental_update(jax.tree.map(abs, gradient), state.magnitude, _RATE)
    # Plain signs would seek a zero of the gradient's median, not of its mean. With a rare class,
    # that zero is infinitely far away.
    mean_sign = jax.tree.map(_soft_sign, mean, magnitude)
    soft_sign = jax.tree.map(_soft_sign, gradient, magnitude)

    first = first_move_length(constant_norm(params)) / max(optax.tree.size(params), 1) ** 0.5
    strides = jax.tree.map(lambda stride: jnp.where(stride == 0, first, abs(stride)), state.strides)
    # Many losses have a kink at zero, so a move that began there shows no curvature.
    change = jax.tree.map(
        lambda d, x, moved: jnp.where(x == moved, 0, d), second.change, params, move
    )
    slope, slope_change = constant_norms(*(optax.tree.mul(strides, g) for g in (gradient, change)))
    is_searching = (state.longest_stride == 0) & (slope_change <= MEASURABLE_CHANGE * slope)

    factors = jax.tree.map(functools.partial(_growth_factor, is_searching), mean_sign, soft_sign)

    def may_grow(
        stride: jax.Array, x: jax.Array, moved: jax.Array, g: jax.Array, d: jax.Array
    ) -> jax.Array:
        # A gradient also keeps its sign if a later transformation cancels the moves, or if it is
        # dying away exponentially, as that of a saturated logit does.
        is_realized = stride < _MAX_WINDUP * jnp.maximum(abs(moved) + min_move(x), first)
        return is_realized & (abs(g) >= _MIN_GRADIENT_RATIO * abs(g - d))

    sample = gradient if second.gradient is None else second.gradient
    strides = jax.tree.map(
        lambda stride, factor, allowed: stride * jnp.where(allowed, factor, jnp.minimum(factor, 1)),
        strides,
        factors,
        jax.tree.map(may_grow, strides, params, move, sample, change),
    )
    direction = jax.tree.map(
        lambda stride, a, b: stride * (a + b) / 2, strides, mean_sign, soft_sign
    )
    if min_move_fn:
        stretch = jnp.maximum(1, ratio(min_move_fn(direction), constant_norm(direction), 1))
        strides, direction = optax.tree.scale(stretch, (strides, direction))

    longest = jnp.where(is_searching, 0, optax.tree.max(strides))
    has_grown = longest >= _PROGRESS * state.longest_stride
    has_fallen = (_PROGRESS * noise < state.least_noise) | (state.least_noise == 0) & (noise > 0)
    return optax.tree.scale(-1, direction), StartState(
        strides,
        mean,
        magnitude,
        jnp.where(has_grown, longest, state.longest_stride),
        jnp.where(has_fallen, noise, state.least_noise),
        jnp.where(has_grown | has_fallen, 0, state.steps_without_progress + (slope > 0)),
    )


def _growth_factor(
    is_searching: jax.Array, mean_sign: jax.Array, soft_sign: jax.Array
) -> jax.Array:
    agreement = jnp.real(jnp.conj(mean_sign) * jnp.sign(soft_sign))
    factor = jnp.exp(_GROWTH * (agreement - _MIN_AGREEMENT))
    return jnp.where(soft_sign == 0, 1, jnp.where(is_searching, _SEARCH_GROWTH, 1) * factor)


def _soft_sign(gradient: jax.Array, magnitude: jax.Array) -> jax.Array:
    """Returns `gradient` in units of `magnitude`, clipped to an absolute value of 1."""
    return ratio(gradient, jnp.maximum(abs(gradient), abs(magnitude)), 0)
