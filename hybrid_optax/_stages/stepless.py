"""Stages of a single update, for when mini-batch steps are not worth their work on the params.

Without those steps the solver is L-BFGS. Its initial inverse Hessian is a multiple of a given
diagonal preconditioner.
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
    StageSecant,
    first_loop,
    init_pairs,
    pairs_that_fit,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import BatchStep, LastStage, Part, Snapshot
from hybrid_optax._stages.vectors import between, scalar, weighted_squared_norm
from hybrid_optax._transforms.step_rule import ratio

# This is more than `Acceleration` stores, since here the pairs are the only source of curvature.
_MAX_STORED_ENTRIES = 2**25
_GROWTH_WITHOUT_CURVATURE = 10.0


class SteplessState(NamedTuple):
    """The state of `Stepless`.

    Attributes:
        size: The step size, which multiplies the scales to give the initial inverse Hessian. It is
            0 before the first snapshot.
        pairs: The L-BFGS memory.
        curvature: None, except in the pickles of an earlier release.
    """

    size: jax.Array
    pairs: Pairs
    curvature: Curvature | None = None


@dataclasses.dataclass(frozen=True)
class Stepless(Part[SteplessState]):
    """L-BFGS for use inside `Safeguard`. `scales` has one number for each leaf of the params."""

    scales: optax.Updates

    def init(self, params: optax.Params) -> SteplessState:
        pairs = init_pairs(widen(params), pairs_that_fit(params, _MAX_STORED_ENTRIES))
        return SteplessState(scalar(params), pairs)

    def at_snapshot(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, SteplessState]:
        assert snapshot.last_stage is not None and snapshot.value is not None
        scales = jax.tree.map(lambda scale: jnp.full_like(state.size, scale), self.scales)
        learnt_size, pairs = _update_size_and_pairs(state, scales, snapshot.last_stage)
        loss = jnp.asarray(snapshot.value)
        size = jax.lax.cond(
            state.size == 0,
            lambda: jnp.minimum(_polyak_step_size(loss, grad, scales, learnt_size), 1),
            lambda: learnt_size,
        )

        explained, alphas = first_loop(pairs, grad)
        initial_move = optax.tree.scale(size, optax.tree.mul(scales, between(grad, explained)))
        updates = optax.tree.scale(snapshot.step_fraction, second_loop(pairs, alphas, initial_move))
        return updates, SteplessState(size, pairs)

    def within_stage(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, SteplessState]:
        return optax.tree.zeros_like(grad), state


def _update_size_and_pairs(
    state: SteplessState, scales: optax.Updates, last: LastStage
) -> tuple[jax.Array, Pairs]:
    """Returns the step size and the pairs, updated with the secant of the last stage.

    If the secant has positive curvature, the step size is kept between the short and the long
    Barzilai-Borwein steps.
    """
    size, secant = state.size, StageSecant.of(last.start, last.end)
    is_convex = (size > 0) & secant.is_convex
    wanted = size * secant.step_factor(last.step_fraction)
    scaled_change = optax.tree.scale(jnp.sqrt(size), secant.change)
    short = size * (secant.slope_change / weighted_squared_norm(scaled_change, scales))
    long = (
        weighted_squared_norm(secant.move, jax.tree.map(jnp.reciprocal, scales))
        / secant.slope_change
    )
    grown = jnp.where(last.step_fraction == 1, _GROWTH_WITHOUT_CURVATURE * size, size)
    new = jnp.where(is_convex, jnp.clip(wanted, short, long), grown)
    size = jnp.where((new > 0) & jnp.isfinite(new), new, size)
    return size, with_pair(state.pairs, secant, is_convex)


def _polyak_step_size(
    loss: jax.Array, grad: optax.Updates, scales: optax.Updates, like: jax.Array
) -> jax.Array:
    """Returns the step size at which the linearized loss reaches zero, or 1 if there is none."""
    relative = optax.tree.scale(ratio(1, abs(loss), 0), grad)
    size = (1 / (abs(loss) * weighted_squared_norm(relative, scales))).astype(like.dtype)
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
