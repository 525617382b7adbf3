"""Stages of one update, where steps on batches would not repay their passes over the params.

What is left of the solver is L-BFGS, with a multiple of the given units as its initial matrix.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import widen
from hybrid_optax._stages.curvature import Curvature
from hybrid_optax._stages.pairs import (
    Pairs,
    affordable_pairs,
    first_loop,
    no_pairs,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import (
    Extras,
    Trial,
    Update,
    between,
    dot,
    scalar,
    square,
    staged,
)
from hybrid_optax._transforms.step_rule import ratio

_NUMBERS_FOR_PAIRS = 2**25  # More than with steps, since the pairs are all that it learns.
_GROWTH = 10.0


class SteplessState(NamedTuple):
    """`size` is the multiple, or 0 before the first snapshot. Only old pickles have `curvature`."""

    size: jax.Array
    pairs: Pairs
    curvature: Curvature | None = None


def stepless(units: optax.Updates) -> optax.GradientTransformationExtraArgs:
    """For use inside `safeguard`, which gives it `origin`, `trial` and `reach`."""

    def init(params: optax.Params) -> SteplessState:
        pairs = no_pairs(widen(params), affordable_pairs(params, _NUMBERS_FOR_PAIRS))
        return SteplessState(scalar(params), pairs)

    def at_snapshot(
        grad: optax.Updates, state: SteplessState, params: optax.Params, extra_args: Extras
    ) -> Update:
        origin, trial = cast(tuple, extra_args["origin"]), cast(Trial, extra_args["trial"])
        scales = jax.tree.map(lambda unit: jnp.full_like(state.size, unit), units)
        learnt, pairs = _learn(state, scales, origin, trial)
        loss = cast(jax.Array, extra_args["value"])
        size = jax.lax.cond(
            state.size == 0,
            lambda: jnp.minimum(_size_to_zero(loss, grad, scales, learnt), 1),
            lambda: learnt,
        )

        explained, shares = first_loop(pairs, grad)
        own = optax.tree.scale(size, optax.tree.mul(scales, between(grad, explained)))
        reach = cast(jax.Array, extra_args["reach"])
        updates = optax.tree.scale(reach, second_loop(pairs, shares, own))
        return updates, SteplessState(size, pairs)

    def within_stage(
        grad: optax.Updates, state: SteplessState, params: optax.Params, extra_args: Extras
    ) -> Update:
        return optax.tree.zeros_like(grad), state

    return staged("stepless", init, at_snapshot, within_stage)


def _learn(
    state: SteplessState,
    scales: optax.Updates,
    origin: tuple[optax.Params, optax.Updates],
    trial: Trial,
) -> tuple[jax.Array, Pairs]:
    """Takes in the last move. The size stays between Barzilai and Borwein's two."""
    size = state.size
    move, change = between(origin[0], trial.params), between(origin[1], trial.grad)
    bend = dot(move, change)
    convex = (size > 0) & (bend > 0) & jnp.isfinite(bend + 1 / bend)
    wanted = size * trial.stretching(dot(origin[1], move), bend)
    short = size * (bend / square(optax.tree.scale(jnp.sqrt(size), change), scales))
    long = square(move, jax.tree.map(jnp.reciprocal, scales)) / bend
    grown = jnp.where(trial.reach == 1, _GROWTH * size, size)
    new = jnp.where(convex, jnp.clip(wanted, short, long), grown)
    size = jnp.where((new > 0) & jnp.isfinite(new), new, size)
    return size, with_pair(state.pairs, move, change, bend, convex)


def _size_to_zero(
    loss: jax.Array, grad: optax.Updates, scales: optax.Updates, like: jax.Array
) -> jax.Array:
    """That of a step to where the tangent meets zero, or else 1."""
    relative = optax.tree.scale(ratio(1, abs(loss), 0), grad)
    size = (1 / (abs(loss) * square(relative, scales))).astype(like.dtype)
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
