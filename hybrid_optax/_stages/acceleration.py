"""L-BFGS across snapshots, with a whole stage in the place of its initial matrix."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import (
    all_finite,
    copy_like,
    epsilon,
    norm,
    select,
    widen,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.pairs import (
    Pairs,
    Secant,
    affordable_pairs,
    first_loop,
    no_pairs,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import BatchStep, Evaluated, LastStage, Part, Snapshot
from hybrid_optax._stages.proximal import gradient_mapping, shifted
from hybrid_optax._stages.vectors import after, between, overlap, scalar
from hybrid_optax._transforms.proximal import Penalty

_NUMBERS_FOR_PAIRS = 2**23
_LEAST_STRETCH, _MOST_STRETCH = 0.5, 1e3
_PINNING = 2.0
_NEXT_TO_NOTHING = 0.05
_LEAST_TRUSTED_FRACTION = 0.02


class AccelerationState(NamedTuple):
    """`shares` are the first loop's coefficients, and `stretch` scales the stage's own move."""

    base: optax.Params
    base_grad: optax.Updates
    pairs: Pairs
    shares: jax.Array
    stretch: jax.Array
    steps: jax.Array
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Acceleration(Part[AccelerationState]):
    """The part behind `hx.stages.accelerate`."""

    inner: Part[Any]
    penalty: Penalty | None
    memory: int | None = None

    def init(self, params: optax.Params) -> AccelerationState:
        base = copy_like(params, widen(params))
        pairs = no_pairs(base, self.memory or affordable_pairs(base, _NUMBERS_FOR_PAIRS))
        return AccelerationState(
            base,
            optax.tree.zeros_like(base),
            pairs,
            jnp.zeros_like(pairs.weights),
            scalar(params, 1),
            scalar(params),
            self.inner.init(params),
        )

    def at_snapshot(
        self,
        grad: optax.Updates,
        state: AccelerationState,
        params: optax.Params,
        snapshot: Snapshot,
    ) -> tuple[optax.Updates, AccelerationState]:
        base, here = Evaluated(state.base, state.base_grad), Evaluated(params, grad)
        last = snapshot.last_stage or LastStage(base, here, jnp.ones([]))
        start, end = self._with_penalty(state, base), self._with_penalty(state, last.end)
        secant = Secant.of(start, end)
        is_convex = (state.steps > 0) & secant.is_convex
        # A stage that left next to nothing is more exact than its own long secant.
        unfinished = norm(end.grad) > _NEXT_TO_NOTHING * norm(start.grad)
        pairs = with_pair(state.pairs, secant, is_convex & unfinished)
        stretch = state.stretch * jnp.where(is_convex, secant.step_factor(last.step_fraction), 1)
        stretch = jnp.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)

        slope = self._with_penalty(state, here).grad
        explained, shares = first_loop(pairs, slope)
        # Along one line the pairs explain all, and a stage that stands still learns no curvature.
        left = overlap(between(explained, slope), secant.move)
        idle = left < epsilon(params) ** 0.5 * overlap(slope, secant.move)
        # Across a penalty's kinks they may point uphill, which no shorter move would cure.
        misled = (self.penalty is not None) & (last.step_fraction < _LEAST_TRUSTED_FRACTION)
        used = explained, shares, pairs.weights
        explained, shares, weights = select(idle | misled, optax.tree.zeros_like(used), used)
        pairs = pairs._replace(weights=weights)

        rest = between(explained, grad)
        updates, inner_state = self.inner.update(rest, state.inner, params, snapshot)
        steps = jnp.ones([])
        return updates, AccelerationState(params, grad, pairs, shares, stretch, steps, inner_state)

    def within_stage(
        self, grad: optax.Updates, state: AccelerationState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, AccelerationState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, step)
        state = state._replace(steps=state.steps + 1, inner=inner_state)
        updates = jax.lax.cond(
            step.is_last("accelerate"),
            lambda: self._after_second_loop(updates, state, params),
            lambda: updates,
        )
        return updates, state

    def prox_steps(self, state: AccelerationState, multiple: Scalar = 1.0) -> optax.Updates:
        return self.inner.prox_steps(state.inner, multiple)

    def _with_penalty(self, state: AccelerationState, point: Evaluated) -> Evaluated:
        """Replaces the gradient by the gradient mapping, if there is a penalty."""
        if self.penalty is None:
            return point._replace(grad=widen(point.grad))
        return point._replace(grad=gradient_mapping(self.penalty, self.prox_steps(state), *point))

    def _after_second_loop(
        self, updates: optax.Updates, state: AccelerationState, params: optax.Params
    ) -> optax.Updates:
        """Changes the last updates of a stage, so that it ends where L-BFGS would."""
        end = after(params, updates)
        own = optax.tree.scale(state.stretch, between(state.base, end))
        target = after(state.base, second_loop(state.pairs, state.shares, own))
        if self.penalty is not None:
            # A long prox step from against ψ's slope at `end` holds the zeros and bounds there.
            mapping = self._with_penalty(state, Evaluated(end, state.base_grad)).grad
            sizes = self.prox_steps(state, _PINNING * state.steps)
            outside = shifted(target, sizes, between(state.base_grad, mapping))
            target = self.penalty.prox(outside, sizes)
        return select(all_finite(target), copy_like(between(params, target), updates), updates)
