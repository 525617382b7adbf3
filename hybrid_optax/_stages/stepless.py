"""Stages of one update, where steps on batches would not repay their passes over the params.

What is left of the solver is L-BFGS, with a multiple of the given units as its initial matrix.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import (
    widen,
)
from hybrid_optax._stages.curvature import Curvature
from hybrid_optax._stages.pairs import (
    Pairs,
    Secant,
    affordable_pairs,
    first_loop,
    no_pairs,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import BatchStep, LastStage, Part, Snapshot
from hybrid_optax._stages.vectors import between, scalar, square
from hybrid_optax._transforms.step_rule import ratio

_NUMBERS_FOR_PAIRS = 2**25  # More than with steps, since the pairs are all that it learns.
_GROWTH = 10.0


class SteplessState(NamedTuple):
    """`size` is the multiple, or 0 before the first snapshot. Only old pickles have `curvature`."""

    size: jax.Array
    pairs: Pairs
    curvature: Curvature | None = None


@dataclasses.dataclass(frozen=True)
class Stepless(Part[SteplessState]):
    """L-BFGS for use inside `Safeguard`. `scales` has one number for each leaf of the params."""

    scales: optax.Updates

    def init(self, params: optax.Params) -> SteplessState:
        pairs = no_pairs(widen(params), affordable_pairs(params, _NUMBERS_FOR_PAIRS))
        return SteplessState(scalar(params), pairs)

    def at_snapshot(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, SteplessState]:
        assert snapshot.last_stage is not None and snapshot.value is not None
        scales = jax.tree.map(lambda scale: jnp.full_like(state.size, scale), self.scales)
        learnt, pairs = _learn(state, scales, snapshot.last_stage)
        loss = jnp.asarray(snapshot.value)
        size = jax.lax.cond(
            state.size == 0,
            lambda: jnp.minimum(_size_to_zero(loss, grad, scales, learnt), 1),
            lambda: learnt,
        )

        explained, shares = first_loop(pairs, grad)
        own = optax.tree.scale(size, optax.tree.mul(scales, between(grad, explained)))
        updates = optax.tree.scale(snapshot.step_fraction, second_loop(pairs, shares, own))
        return updates, SteplessState(size, pairs)

    def within_stage(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, SteplessState]:
        return optax.tree.zeros_like(grad), state


def _learn(state: SteplessState, scales: optax.Updates, last: LastStage) -> tuple[jax.Array, Pairs]:
    """Takes in the last move. The size stays between Barzilai and Borwein's two."""
    size, secant = state.size, Secant.of(last.start, last.end)
    is_convex = (size > 0) & secant.is_convex
    wanted = size * secant.step_factor(last.step_fraction)
    scaled_change = optax.tree.scale(jnp.sqrt(size), secant.change)
    short = size * (secant.slope_change / square(scaled_change, scales))
    long = square(secant.move, jax.tree.map(jnp.reciprocal, scales)) / secant.slope_change
    grown = jnp.where(last.step_fraction == 1, _GROWTH * size, size)
    new = jnp.where(is_convex, jnp.clip(wanted, short, long), grown)
    size = jnp.where((new > 0) & jnp.isfinite(new), new, size)
    return size, with_pair(state.pairs, secant, is_convex)


def _size_to_zero(
    loss: jax.Array, grad: optax.Updates, scales: optax.Updates, like: jax.Array
) -> jax.Array:
    """That of a step to where the tangent meets zero, or else 1."""
    relative = optax.tree.scale(ratio(1, abs(loss), 0), grad)
    size = (1 / (abs(loss) * square(relative, scales))).astype(like.dtype)
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
