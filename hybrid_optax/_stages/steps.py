"""The steps within a stage: the estimate, preconditioned, with a step size read from secants."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import (
    all_finite,
    epsilon,
    norm,
    select,
    widen,
    zero_beside,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.curvature import Curvature, init_curvature, observe, precondition, refresh
from hybrid_optax._stages.protocol import BatchStep, Keywords, Part, Snapshot
from hybrid_optax._stages.proximal import gradient_mapping, proximal_gradient_step
from hybrid_optax._stages.vectors import between, dot, overlap, scalar
from hybrid_optax._transforms.closures import call_closure
from hybrid_optax._transforms.proximal import Penalty, ProximalState
from hybrid_optax._transforms.recursion import HybridState, init_state, recurse, recurse_with
from hybrid_optax._transforms.step_rule import (
    CLEAR_CHANGE,
    Growth,
    at_most_one,
    ratio,
    running_mean,
)

SAFETY = 0.4
_NAME = "preconditioned_svrg"
_MEMORY = 0.03
_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-4, 1e-7
_GROWTH = Growth(searching=10.0, settled=1.5)
_BEARABLE = 0.7
_RETREAT = 0.25
_MOST_SURPRISE, _CLEAR_OF_ROUNDING = 1e4, 4


class Pace(NamedTuple):
    """`stiffness` is the mean of ⟨d, Pd⟩/|⟨d, s⟩|. `found` ends the first, fast growth.

    `longest` is the largest step size of this stage.
    """

    step_size: jax.Array
    stiffness: jax.Array
    found: jax.Array
    longest: jax.Array


def _new_pace(step_size: Scalar, found: bool) -> Pace:
    """A step that is found is one for a P that makes the stiffness 1."""
    return Pace(*map(jnp.asarray, (step_size, float(found), found, step_size)))


class StepsState(NamedTuple):
    """`anchor` is SVRG's state. `hybrid` is None for β = 0, and `proximal` without a penalty."""

    anchor: HybridState
    hybrid: HybridState | None
    curvature: Curvature
    pace: Pace
    proximal: ProximalState | None

    def prox_steps(self, multiple: Scalar = 1.0) -> optax.Updates:
        """Returns a multiple of η·P, where P is a number or a diagonal."""
        size, scales = multiple * self.pace.step_size * self.curvature.unit, self.curvature.scales
        return size if scales is None else optax.tree.scale(size, scales)


def unless_zero(beta: Scalar | None) -> Scalar | None:
    return beta if is_traced(beta) or beta != 0 else None


@dataclasses.dataclass(frozen=True)
class Steps(Part[StepsState]):
    """The part behind `hx.stages.preconditioned_svrg`.

    `scales` is a diagonal preconditioner with one scale per leaf, or None to learn one.
    """

    penalty: Penalty | None
    beta: Scalar | None
    safety: Scalar
    scales: optax.Updates | None = None

    def init(self, params: optax.Params) -> StepsState:
        report = ProximalState(zero_beside(params, jnp.int32), scalar(params), scalar(params))
        return StepsState(
            init_state(params),
            None if self.beta is None else init_state(params),
            init_curvature(params, self.penalty, self.scales),
            Pace(scalar(params), scalar(params), scalar(params) != 0, scalar(params)),
            None if self.penalty is None else report,
        )

    def at_snapshot(
        self, grad: optax.Updates, state: StepsState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, StepsState]:
        grad, anchor = recurse_with(
            grad, state.anchor, params, True, None, None, keep_snapshot=True
        )
        curvature = refresh(state.curvature)
        size = norm(widen(params))
        first = ratio(jnp.where(size > 0, _FIRST_MOVE * size, _FIRST_MOVE_FROM_ZERO), norm(grad), 1)
        pace = select(state.anchor.count == 0, _new_pace(first, False), state.pace)
        pace = select(curvature.seen > state.curvature.seen, _new_pace(self.safety, True), pace)
        state = state._replace(anchor=anchor, curvature=curvature, pace=pace)
        if self.penalty is not None:
            mapping = gradient_mapping(self.penalty, state.prox_steps(), params, snapshot.grad)
            psi = jnp.asarray(self.penalty.value(widen(params)))
            state = state._replace(proximal=ProximalState(anchor.count, psi, norm(mapping)))
        return self._descend(grad, state, params, snapshot.keywords)

    def within_stage(
        self, grad: optax.Updates, state: StepsState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, StepsState]:
        anchor = state.anchor.prev_params
        anchor_grad = call_closure(_NAME, "same_batch_grad_fn", step.keywords, anchor)
        move, change = between(anchor, params), between(anchor_grad, grad)
        product, squared_change = jnp.abs(dot(move, change)), dot(change, _move(state, change))
        # Outside the domain of a logarithm, the loss is NaN but its gradient is not.
        finite = all_finite((product + squared_change, 0.0 if step.value is None else step.value))
        change, product = select(
            finite, (change, product), optax.tree.zeros_like((change, product))
        )
        stiffness = ratio(ratio(squared_change, product, 0), state.pace.step_size, 0)
        pace = self._next_pace(state, jnp.where(finite, stiffness, 0), squared_change)
        # A batch of zero weights does not show that the loss is flat, so the step must not grow.
        empty = (product == 0) & (optax.tree.norm(widen(anchor_grad), ord=1) == 0)
        pace = select(empty, state.pace, pace)
        retreat = state.pace._replace(
            step_size=_RETREAT * state.pace.step_size, found=jnp.asarray(True)
        )
        # One overshoot into exp must not pass for the curvature around the snapshot.
        counted = product * jnp.maximum(1, pace.longest * stiffness / _MOST_SURPRISE)
        rounding = epsilon(params) * overlap(move, widen(anchor_grad))
        counted = jnp.where(finite & (product > _CLEAR_OF_ROUNDING * rounding), counted, 0)
        state = state._replace(
            curvature=observe(state.curvature, change, counted, anchor_grad, state.anchor.v),
            pace=select(finite, pace, retreat),
        )
        # A rare, steep batch is cut down to what the step can bear.
        trusted = jnp.where(finite, at_most_one(_BEARABLE, pace.step_size * stiffness), 0)
        estimate = optax.tree.add_scale(state.anchor.v, trusted, change)
        updates, state = self._descend(estimate, state, params, step.keywords)
        return select(finite, updates, optax.tree.scale(_RETREAT - 1, move)), state

    def prox_steps(self, state: StepsState, multiple: Scalar = 1.0) -> optax.Updates:
        return state.prox_steps(multiple)

    def _descend(
        self, estimate: optax.Updates, state: StepsState, params: optax.Params, closures: Keywords
    ) -> tuple[optax.Updates, StepsState]:
        if self.beta is not None:
            assert state.hybrid is not None
            estimate, hybrid = recurse(
                _NAME,
                estimate,
                state.hybrid,
                params,
                closures,
                fresh_weight=1 - self.beta,
                same_batch=False,
            )
            state = state._replace(hybrid=hybrid)
        if self.penalty is None:
            return optax.tree.scale(-1, _move(state, estimate)), state
        target = proximal_gradient_step(self.penalty, state.prox_steps(), params, estimate)
        return between(params, target), state

    def _next_pace(
        self, state: StepsState, stiffness: jax.Array, squared_change: jax.Array
    ) -> Pace:
        """Until the step is found, only the newest secant is clear of rounding."""
        step_size, mean, found, longest = state.pace
        mean = running_mean(mean, stiffness, jnp.where(found, _MEMORY, 1) * (stiffness > 0))
        move = _move(state, state.anchor.v)
        # Where nothing curves, only this ends the growth before it overflows.
        room = jnp.maximum(dot(move, move), step_size) < jnp.finfo(step_size.dtype).max ** 0.8
        step_size, found = _GROWTH.next_step(
            step_size,
            found,
            limit=jnp.where(stiffness > 0, ratio(self.safety, mean, jnp.inf), jnp.inf),
            may_grow_to=lambda _: room,
            is_clear=squared_change > CLEAR_CHANGE**2 * dot(move, state.anchor.v),
        )
        return Pace(step_size, mean, found, jnp.maximum(longest, step_size))


def _move(state: StepsState, vector: optax.Updates) -> optax.Updates:
    return optax.tree.scale(state.pace.step_size, precondition(state.curvature, vector))
