"""The steps within a stage, preconditioned SVRG, and the weighted mean that ends it.

Here s is the move from the snapshot, d is the change in a batch's gradient along it, and P is the
preconditioner.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import (
    all_finite,
    epsilon,
    norm,
    real_dot,
    select,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.curvature import Curvature, init_curvature, observe, precondition, refresh
from hybrid_optax._stages.protocol import (
    BatchStep,
    Keywords,
    Part,
    Snapshot,
    abs_dot,
    between,
    gradient_mapping,
    proximal_gradient_step,
    scalar,
)
from hybrid_optax._transforms.closures import call_closure
from hybrid_optax._transforms.hybrid import (
    HybridState,
    hybrid_estimate,
    init_state,
    recurse,
    recurse_with,
)
from hybrid_optax._transforms.proximal import Penalty, ProximalState
from hybrid_optax._transforms.step_rule import (
    MEASURABLE_CHANGE,
    Growth,
    capped_ratio,
    ratio,
    running_mean,
)

SAFETY = 0.4
_NAME = "preconditioned_svrg"
_NEW_SECANT_WEIGHT = 0.03  # In the running mean of the curvature.
# The length of the first move: relative to the norm of the params, or absolute if they are zero.
_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-4, 1e-7
_GROWTH = Growth(searching=10.0, settled=1.5)
_MAX_STEP_TIMES_CURVATURE = 0.7
_BACKTRACK_FACTOR = 0.25
# The curvature estimate down-weights a secant whose curvature times the step size is above
# `_OUTLIER_THRESHOLD`. It ignores one whose |⟨d, s⟩| is below `_ROUNDING_MARGIN` times its rounding
# error.
_OUTLIER_THRESHOLD, _ROUNDING_MARGIN = 1e4, 4

_WEIGHT_DEGREE = 3  # The weight of the t-th iterate is a polynomial in t of this degree.


class Pace(NamedTuple):
    """The state of the step size rule.

    Attributes:
        step_size: The step size η.
        stiffness: The running mean of ⟨d, Pd⟩/|⟨d, s⟩|, the preconditioned curvature of a batch.
        found: Whether the initial search, in which the step size grows fast, has ended.
        longest: The largest step size since the rule was last reset, as it is for each new P.
    """

    step_size: jax.Array
    stiffness: jax.Array
    found: jax.Array
    longest: jax.Array


def _init_step_size(step_size: Scalar, found: bool) -> Pace:
    """Returns a reset state of the step size rule.

    If `found` is true, P has just been normalized, so the mean curvature starts at 1.
    """
    return Pace(*map(jnp.asarray, (step_size, float(found), found, step_size)))


class StepsState(NamedTuple):
    """The state of `hx.stages.preconditioned_svrg`.

    Attributes:
        anchor: The state of SVRG, which holds the snapshot and the gradient that the stage follows.
        hybrid: The state of the hybrid estimator, or None if β = 0.
        curvature: The curvature estimate and the preconditioner.
        pace: The state of the step size rule.
        proximal: ψ and the gradient mapping's norm at the snapshot, or None without a penalty.
    """

    anchor: HybridState
    hybrid: HybridState | None
    curvature: Curvature
    pace: Pace
    proximal: ProximalState | None

    def prox_steps(self, multiple: Scalar = 1.0) -> optax.Updates:
        """Returns a multiple of η·P, where P is a number or a diagonal."""
        size, scales = multiple * self.pace.step_size * self.curvature.unit, self.curvature.scales
        return size if scales is None else optax.tree.scale(size, scales)


def none_if_zero(beta: Scalar | None) -> Scalar | None:
    """Returns `beta`, or None if it is known to be zero at trace time."""
    return beta if is_traced(beta) or beta != 0 else None


@dataclasses.dataclass(frozen=True)
class Steps(Part[StepsState]):
    """The part that implements `hx.stages.preconditioned_svrg`.

    `scales` is a diagonal preconditioner with one scale per leaf, or None to learn one.
    """

    penalty: Penalty | None
    beta: Scalar | None
    safety: Scalar
    scales: optax.Updates | None = None

    def init(self, params: optax.Params) -> StepsState:
        proximal = ProximalState(
            zero_on_devices_of(params, jnp.int32), scalar(params), scalar(params)
        )
        return StepsState(
            init_state(params),
            None if self.beta is None else init_state(params),
            init_curvature(params, self.penalty, self.scales),
            Pace(scalar(params), scalar(params), scalar(params) != 0, scalar(params)),
            None if self.penalty is None else proximal,
        )

    def at_snapshot(
        self, grad: optax.Updates, state: StepsState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, StepsState]:
        grad, anchor = recurse_with(
            grad, state.anchor, params, True, None, None, keep_snapshot=True
        )
        curvature = refresh(state.curvature)
        params_norm = norm(widen(params))
        first_step = ratio(
            jnp.where(params_norm > 0, _FIRST_MOVE * params_norm, _FIRST_MOVE_FROM_ZERO),
            norm(grad),
            1,
        )
        rule = select(state.anchor.count == 0, _init_step_size(first_step, False), state.pace)
        rule = select(
            curvature.seen > state.curvature.seen, _init_step_size(self.safety, True), rule
        )
        state = state._replace(anchor=anchor, curvature=curvature, pace=rule)
        if self.penalty is not None:
            mapping = gradient_mapping(self.penalty, state.prox_steps(), params, snapshot.grad)
            psi = jnp.asarray(self.penalty.value(widen(params)))
            state = state._replace(proximal=ProximalState(anchor.count, psi, norm(mapping)))
        return self._descend(grad, state, params, snapshot.keywords)

    def within_stage(
        self, grad: optax.Updates, state: StepsState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, StepsState]:
        snapshot = state.anchor.prev_params
        snapshot_grad = call_closure(_NAME, "same_batch_grad_fn", step.keywords, snapshot)
        move, change = between(snapshot, params), between(snapshot_grad, grad)
        slope_change = jnp.abs(real_dot(move, change))
        squared_change = real_dot(change, _scaled_step(state, change))
        # Outside the domain of a logarithm, the loss is NaN but its gradient is not.
        finite = all_finite(
            (slope_change + squared_change, 0.0 if step.value is None else step.value)
        )
        change, slope_change = select(
            finite, (change, slope_change), optax.tree.zeros_like((change, slope_change))
        )
        curvature = ratio(ratio(squared_change, slope_change, 0), state.pace.step_size, 0)
        rule = self._next_step_size(state, jnp.where(finite, curvature, 0), squared_change)
        # A batch of zero weights does not show that the loss is flat, so the step must not grow.
        is_empty = (slope_change == 0) & (optax.tree.norm(widen(snapshot_grad), ord=1) == 0)
        rule = select(is_empty, state.pace, rule)
        backtracked = state.pace._replace(
            step_size=_BACKTRACK_FACTOR * state.pace.step_size, found=jnp.asarray(True)
        )
        # A larger divisor caps an outlier's term in the curvature estimate. One overshoot into
        # an exponential must not be taken for the curvature near the snapshot.
        divisor = slope_change * jnp.maximum(1, rule.longest * curvature / _OUTLIER_THRESHOLD)
        rounding = epsilon(params) * abs_dot(move, widen(snapshot_grad))
        divisor = jnp.where(finite & (slope_change > _ROUNDING_MARGIN * rounding), divisor, 0)
        state = state._replace(
            curvature=observe(state.curvature, change, divisor, snapshot_grad, state.anchor.v),
            pace=select(finite, rule, backtracked),
        )
        # For a rare batch of high curvature, d is scaled down so that the step stays stable.
        clip_factor = jnp.where(
            finite, capped_ratio(_MAX_STEP_TIMES_CURVATURE, rule.step_size * curvature), 0
        )
        estimate = hybrid_estimate(
            state.anchor.v, optax.tree.scale(clip_factor, change), None, None
        )
        updates, state = self._descend(estimate, state, params, step.keywords)
        return select(finite, updates, optax.tree.scale(_BACKTRACK_FACTOR - 1, move)), state

    def prox_steps(self, state: StepsState, multiple: Scalar = 1.0) -> optax.Updates:
        return state.prox_steps(multiple)

    def _descend(
        self, estimate: optax.Updates, state: StepsState, params: optax.Params, closures: Keywords
    ) -> tuple[optax.Updates, StepsState]:
        """Takes one step along SVRG's estimate or, if β > 0, along the hybrid built on it."""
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
            return optax.tree.scale(-1, _scaled_step(state, estimate)), state
        target = proximal_gradient_step(self.penalty, state.prox_steps(), params, estimate)
        return between(params, target), state

    def _next_step_size(
        self, state: StepsState, batch_curvature: jax.Array, squared_change: jax.Array
    ) -> Pace:
        """Updates the mean curvature, and grows the step size up to `safety` divided by that mean.

        During the initial search only the newest secant counts, since the earlier, shorter ones are
        dominated by rounding error.
        """
        step_size, mean, found, longest = state.pace
        mean = running_mean(
            mean, batch_curvature, jnp.where(found, _NEW_SECANT_WEIGHT, 1) * (batch_curvature > 0)
        )
        move = _scaled_step(state, state.anchor.v)
        # On a loss with no curvature, only this check stops the growth before it overflows.
        can_grow = (
            jnp.maximum(real_dot(move, move), step_size) < jnp.finfo(step_size.dtype).max ** 0.8
        )
        step_size, found = _GROWTH.next_step(
            step_size,
            found,
            limit=jnp.where(batch_curvature > 0, ratio(self.safety, mean, jnp.inf), jnp.inf),
            may_grow_to=lambda _: can_grow,
            is_measurable=squared_change > MEASURABLE_CHANGE**2 * real_dot(move, state.anchor.v),
        )
        return Pace(step_size, mean, found, jnp.maximum(longest, step_size))


def _scaled_step(state: StepsState, vector: optax.Updates) -> optax.Updates:
    """Returns η·P·vector."""
    return optax.tree.scale(state.pace.step_size, precondition(state.curvature, vector))


class AverageState(NamedTuple):
    """The state of `hx.stages.average`.

    Attributes:
        steps: The number of updates in this stage so far.
        mean_move: The move from the newest iterate to the mean of the stage's iterates.
        inner: The state of the inner part.
    """

    steps: jax.Array
    mean_move: optax.Updates
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Averaging(Part[AverageState]):
    """The part that implements `hx.stages.average`."""

    inner: Part[Any]

    def init(self, params: optax.Params) -> AverageState:
        no_move = optax.tree.zeros_like(widen(params))
        return AverageState(scalar(params), no_move, self.inner.init(params))

    def at_snapshot(
        self, grad: optax.Updates, state: AverageState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, AverageState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, snapshot)
        return updates, AverageState(jnp.ones([]), optax.tree.zeros_like(updates), inner_state)

    def within_stage(
        self, grad: optax.Updates, state: AverageState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, AverageState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, step)
        # The mean is stored relative to the newest iterate, so float32 keeps its small changes.
        decay = state.steps / (state.steps + 1 + _WEIGHT_DEGREE)
        to_mean = optax.tree.scale(decay, optax.tree.sub(state.mean_move, updates))
        updates = select(step.is_last("average"), optax.tree.add(updates, to_mean), updates)
        return updates, AverageState(state.steps + 1, to_mean, inner_state)

    def prox_steps(self, state: AverageState, multiple: Scalar = 1.0) -> optax.Updates:
        return self.inner.prox_steps(state.inner, multiple)
