"""Stages of one update, where steps on batches would not repay their passes over the params.

What is left of the solver is L-BFGS, with a multiple of the given units as its initial matrix.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import widen
from hybrid_optax._stages.curvature import Curvature, assumed_curvature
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
_MOST_MISFIT = 4.0


class SteplessState(NamedTuple):
    """`curvature.unit` is the multiple. It is 0 before the first snapshot."""

    pairs: Pairs
    curvature: Curvature


def stepless(units: optax.Updates) -> optax.GradientTransformationExtraArgs:
    """For use inside `safeguard`, which gives it `value`, `origin`, `trial` and `reach`."""

    def init(params: optax.Params) -> SteplessState:
        pairs = no_pairs(widen(params), affordable_pairs(params, _NUMBERS_FOR_PAIRS))
        return SteplessState(pairs, assumed_curvature(units, scalar(params)))

    def at_snapshot(
        grad: optax.Updates, state: SteplessState, params: optax.Params, extra_args: Extras
    ) -> Update:
        trial, value = cast(Trial, extra_args["trial"]), cast(jax.Array, extra_args["value"])
        origin, origin_grad = cast(tuple, extra_args["origin"])
        size, scales = state.curvature.unit, state.curvature.scales
        move, change = between(origin, trial.params), between(origin_grad, trial.grad)
        bend = dot(move, change)
        convex = (size > 0) & (bend > 0) & jnp.isfinite(bend + 1 / bend)
        pairs = with_pair(state.pairs, move, change, bend, convex)

        # How much farther along the move its least loss lay.
        misfit = trial.reach * -dot(origin_grad, move) / bend
        wanted = size * jnp.sqrt(jnp.clip(misfit, 1 / _MOST_MISFIT, _MOST_MISFIT))
        # Barzilai and Borwein's two step sizes.
        short = bend / square(change, scales)
        long = square(move, jax.tree.map(jnp.reciprocal, scales)) / bend
        fitted = jnp.clip(wanted, short, long)
        # No farther than to where the tangent meets zero.
        first = ratio(abs(value), square(grad, scales), 1)
        size = jnp.select(
            [size == 0, convex & (fitted > 0) & jnp.isfinite(fitted), ~convex & (trial.reach == 1)],
            [jnp.where((first > 0) & (first < 1), first, 1), fitted, size * _MOST_MISFIT],
            size,
        )

        explained, shares = first_loop(pairs, grad)
        own = optax.tree.scale(size, optax.tree.mul(scales, between(grad, explained)))
        reach = cast(jax.Array, extra_args["reach"])
        updates = optax.tree.scale(reach, second_loop(pairs, shares, own))
        return updates, SteplessState(pairs, assumed_curvature(units, size))

    def within_stage(
        grad: optax.Updates, state: SteplessState, params: optax.Params, extra_args: Extras
    ) -> Update:
        return optax.tree.zeros_like(grad), state

    return staged("stepless", init, at_snapshot, within_stage)
