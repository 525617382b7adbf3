"""The hybrid with its step, and by default its β, read from the gradients.

docs/untuned.md states the rule, and the reason for each part.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import copy_like, real_dtype, select, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms import step_rule
from hybrid_optax._transforms.closures import independent_difference, require_params
from hybrid_optax._transforms.first_moves import head_start
from hybrid_optax._transforms.recursion import (
    HybridState,
    averaging_weight,
    init_state,
    recurse_with,
    restarts,
)
from hybrid_optax._transforms.step_rule import StepState, at_most_one, length_of, ratio

_MEDIUM_MEMORY = 0.03
_FORGETTING = 0.3
_FLOOR_SHARE = 2 / 3
_MOST_MOMENTUM = 0.9
_LEAST_SMOOTH_SHARE = 0.2
_FASTEST_PACE = 4
_STALE_RATIO = 5


class Lengths(NamedTuple):
    """Running norms: of the fresh gradient u, of the correction d, and of the last update.

    `written_off` counts the early steps that are treated as if they had not been.
    """

    lasting_rms: jax.Array
    recent_mean: jax.Array
    recent_rms: jax.Array
    change_rms: jax.Array
    last_update: jax.Array
    written_off: jax.Array


State: TypeAlias = tuple[HybridState, StepState, Lengths]


def untuned_hybrid(
    fresh_weight: Callable[[jax.Array], Scalar] | None, safety: Scalar
) -> optax.GradientTransformationExtraArgs:
    """A given `fresh_weight`, 1 − β from the count, keeps the estimate exactly the paper's."""

    def init(params: optax.Params) -> State:
        lengths = Lengths(*(zero_beside(params, real_dtype(params)) for _ in Lengths._fields))
        return init_state(params), step_rule.init_step(params), lengths

    def update(
        updates: optax.Updates, state: State, params: optax.Params | None = None, **extra: object
    ) -> tuple[optax.Updates, State]:
        require_params("hybrid_sgd", params, "grad_fn")
        hybrid, before, lengths = state
        count, restart = hybrid.count, restarts(hybrid.count, extra)
        move = change = optax.tree.zeros_like(hybrid.v)
        if restart is not True:
            change = independent_difference(
                "hybrid_sgd", updates, params, hybrid.prev_params, extra
            )
            move = select(restart, move, optax.tree.sub(widen(params), widen(hybrid.prev_params)))

        secant = step_rule.secant_of(move, change)
        trusted = 1.0 if fresh_weight else step_rule.trusted_share(before, secant, safety)
        step = step_rule.observe(before, secant, trusted, count)
        # A clipped u cannot be averaged with corrections that are whole, so v starts afresh.
        is_clipped = step_rule.is_clipped(length_of(widen(updates)), lengths.recent_mean)
        age = jnp.where(is_clipped, 0, _age(lengths, count))
        lengths = _observe(lengths, widen(updates), secant.change * trusted**0.5, age)

        needed = _needed_weight(lengths)
        weight = fresh_weight(count) if fresh_weight else _own_weight(step, needed, age)
        change = optax.tree.scale(trusted, change)
        v, hybrid = recurse_with(updates, hybrid, params, restart, change, weight)

        size = length_of(widen(params))
        stable = _stable_step(step, lengths, safety)
        # A given β may remember the errors of long steps for longer than is safe.
        floor = _floor(step, lengths, size, count, safety) * at_most_one(weight, needed)
        least = head_start("hybrid_sgd", updates, change, state[0], params, extra)(v)
        step = step_rule.grow(step, secant, jnp.maximum(stable, floor), length_of(v), size, least)

        momentum = _momentum(step, stable)
        descent = optax.tree.scale(-step.step_size * (1 - momentum), v)
        # The last move is repeated at no length that this link did not ask for, or now would not.
        coasting = momentum * at_most_one(lengths.last_update, secant.move)
        coasting *= at_most_one(step.step_size, before.step_size)
        output = optax.tree.add_scale(descent, coasting, move)
        lengths = lengths._replace(last_update=length_of(output), written_off=count - age)
        return copy_like(output, updates), (hybrid, step, copy_like(lengths, state[2]))

    return optax.GradientTransformationExtraArgs(init, update)


def _momentum(step: StepState, stable: jax.Array) -> jax.Array:
    """Spreads a step above the stable one over several moves, each with a correction of its own."""
    return jnp.minimum(1 - at_most_one(stable, step.step_size) ** 4, _MOST_MOMENTUM)


def _age(lengths: Lengths, count: jax.Array) -> jax.Array:
    """The steps that v averages over. Fewer, while the noise of far larger gradients is in it."""
    stale = lengths.lasting_rms > _STALE_RATIO * lengths.recent_rms
    return (count - lengths.written_off) * jnp.where(stale, 1 - _MEDIUM_MEMORY, 1)


def _observe(
    lengths: Lengths, gradient: optax.Updates, change: jax.Array, age: jax.Array
) -> Lengths:
    length, long = length_of(gradient), step_rule.long_memory(age)
    medium = jnp.maximum(long, _MEDIUM_MEMORY)
    return lengths._replace(
        lasting_rms=step_rule.running_rms(lengths.lasting_rms, length, long),
        recent_mean=step_rule.running_mean(lengths.recent_mean, length, medium),
        recent_rms=step_rule.running_rms(lengths.recent_rms, length, medium),
        change_rms=step_rule.running_rms(lengths.change_rms, change, step_rule.SHORT_MEMORY),
    )


def _needed_weight(lengths: Lengths) -> jax.Array:
    """The 1 − β that balances the noise of the corrections against that of fresh gradients."""
    return jnp.minimum(1, _FORGETTING * ratio(lengths.change_rms, lengths.lasting_rms, 0))


def _kept(step: StepState) -> jax.Array:
    """The share of the curvature that the shortened corrections still carry."""
    return ratio(step.lasting.trusted, step.lasting.curvature, 1)


def _smooth(step: StepState) -> jax.Array:
    """1, unless nearly all curvature comes in jumps, as it does for a hinge or absolute loss."""
    return jnp.minimum(1, _kept(step) / _LEAST_SMOOTH_SHARE)


def _own_weight(step: StepState, needed: jax.Array, age: jax.Array) -> jax.Array:
    """v averages for longer if some corrections are shortened, and less long if nearly all are."""
    pace = jnp.maximum(_kept(step), _FASTEST_PACE * (1 - _smooth(step)))
    return jnp.clip(pace * averaging_weight(age), needed, 1)


def _evenness(lengths: Lengths) -> jax.Array:
    """Uneven gradient norms tell of rare, heavy samples that the second batch has not yet met."""
    return ratio(lengths.recent_mean, lengths.recent_rms, 1) ** 2


def _stable_step(step: StepState, lengths: Lengths, safety: Scalar) -> jax.Array:
    newton = step_rule.newton_step(step)
    wary = jnp.where(jnp.isinf(newton), 1, _evenness(lengths) ** 2) * newton
    return jnp.minimum(step_rule.stable_step(step, safety), safety * wary)


def _floor(
    step: StepState, lengths: Lengths, size: jax.Array, count: jax.Array, safety: Scalar
) -> jax.Array:
    """With ReLUs, ‖d‖ shrinks more slowly than the move, and the stable step falls to zero."""
    by_distance = ratio(size / jnp.sqrt(count.astype(float) + 1), lengths.lasting_rms, 0)
    by_curvature = _FLOOR_SHARE * safety * step_rule.newton_step(step)
    return jnp.minimum(by_curvature, by_distance) * _smooth(step) ** 2
