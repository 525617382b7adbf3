"""L-BFGS across snapshots, with a whole stage in place of its initial inverse Hessian."""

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
    StageSecant,
    first_loop,
    init_pairs,
    pairs_that_fit,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import BatchStep, Evaluated, LastStage, Part, Snapshot
from hybrid_optax._stages.proximal import gradient_mapping, shifted
from hybrid_optax._stages.vectors import abs_dot, after, between, scalar
from hybrid_optax._transforms.proximal import Penalty

_MAX_STORED_ENTRIES = 2**23  # Limits the default number of pairs, through the size of their moves.
_MIN_MOVE_SCALE, _MAX_MOVE_SCALE = 0.5, 1e3
# The prox that ends a stage is this many times as long as all of the stage's steps together.
_FINAL_PROX_MULTIPLE = 2.0
_NEGLIGIBLE_GRAD_RATIO = 0.05
_MIN_TRUSTED_STEP_FRACTION = 0.02


class AccelerationState(NamedTuple):
    """The state of `hx.stages.accelerate`.

    Attributes:
        base: The params at this stage's snapshot.
        base_grad: The exact gradient there.
        pairs: The L-BFGS memory.
        shares: The coefficients α from the first loop, which the second loop needs.
        stretch: The factor by which the move of the inner stage is scaled before the second loop.
        steps: The number of updates in this stage so far, or 0 before the first snapshot.
        inner: The state of the inner part.
    """

    base: optax.Params
    base_grad: optax.Updates
    pairs: Pairs
    shares: jax.Array
    stretch: jax.Array
    steps: jax.Array
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Acceleration(Part[AccelerationState]):
    """The part that implements `hx.stages.accelerate`."""

    inner: Part[Any]
    penalty: Penalty | None
    memory: int | None = None

    def init(self, params: optax.Params) -> AccelerationState:
        base = copy_like(params, widen(params))
        pairs = init_pairs(base, self.memory or pairs_that_fit(base, _MAX_STORED_ENTRIES))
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
        secant = StageSecant.of(start, end)
        is_convex = (state.steps > 0) & secant.is_convex
        # A stage that removed nearly all of the gradient models the curvature better than the long
        # secant across it does, so that pair is not stored.
        has_gradient_left = norm(end.grad) > _NEGLIGIBLE_GRAD_RATIO * norm(start.grad)
        pairs = with_pair(state.pairs, secant, is_convex & has_gradient_left)
        move_scale = state.stretch * jnp.where(is_convex, secant.step_factor(last.step_fraction), 1)
        move_scale = jnp.clip(move_scale, _MIN_MOVE_SCALE, _MAX_MOVE_SCALE)

        full_grad = self._with_penalty(state, here).grad
        explained, alphas = first_loop(pairs, full_grad)
        # If all moves lie on one line, the pairs explain the whole gradient. The inner stage would
        # then stand still and learn no curvature, so the pairs are dropped.
        unexplained = abs_dot(between(explained, full_grad), secant.move)
        is_fully_explained = unexplained < epsilon(params) ** 0.5 * abs_dot(full_grad, secant.move)
        # They are also dropped after much backtracking with a penalty. Pairs that span its kinks
        # can give an ascent direction, which no shorter move would cure.
        is_unreliable = (self.penalty is not None) & (
            last.step_fraction < _MIN_TRUSTED_STEP_FRACTION
        )
        from_pairs = explained, alphas, pairs.weights
        explained, alphas, weights = select(
            is_fully_explained | is_unreliable, optax.tree.zeros_like(from_pairs), from_pairs
        )
        pairs = pairs._replace(weights=weights)

        remainder = between(explained, grad)
        updates, inner_state = self.inner.update(remainder, state.inner, params, snapshot)
        steps = jnp.ones([])
        return updates, AccelerationState(
            params, grad, pairs, alphas, move_scale, steps, inner_state
        )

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
        """Returns the point, with the gradient mapping as its gradient if there is a penalty."""
        if self.penalty is None:
            return point._replace(grad=widen(point.grad))
        return point._replace(grad=gradient_mapping(self.penalty, self.prox_steps(state), *point))

    def _after_second_loop(
        self, updates: optax.Updates, state: AccelerationState, params: optax.Params
    ) -> optax.Updates:
        """Returns the last updates of a stage, corrected so that it ends at the L-BFGS iterate."""
        end = after(params, updates)
        stage_move = optax.tree.scale(state.stretch, between(state.base, end))
        target = after(state.base, second_loop(state.pairs, state.shares, stage_move))
        if self.penalty is not None:
            # Shifting the target along a subgradient of ψ at `end`, and then taking a long prox
            # step back, preserves the zeros and the active bounds of `end`.
            mapping = self._with_penalty(state, Evaluated(end, state.base_grad)).grad
            step_sizes = self.prox_steps(state, _FINAL_PROX_MULTIPLE * state.steps)
            before_prox = shifted(target, step_sizes, between(state.base_grad, mapping))
            target = self.penalty.prox(before_prox, step_sizes)
        return select(all_finite(target), copy_like(between(params, target), updates), updates)
