"""One Newton iteration: measures the curvature, tries the step, and tests for convergence.

The step has Levenberg-Marquardt damping. A fit has converged when both the predicted and the actual
decrease of an undamped step are within the tolerance.
"""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, namespace, select
from hybrid_optax._newton.objective import Hessian, Objective, Point, Tolerance
from hybrid_optax._newton.saddles import escape
from hybrid_optax._newton.status import (
    DTYPE_LIMIT,
    NON_FINITE,
    RUNNING,
    STALLED,
    STUCK,
    TOLERANCE_MET,
)
from hybrid_optax._newton.trial import (
    Trial,
    loss_rounding,
    next_damping,
    params_rounding,
    propose,
    resolution,
    try_step,
)

# A fit is stuck after this many rejected steps in which the damping term made up more than this
# fraction of the first-order decrease.
_MAX_FAILED_DAMPED_STEPS, _DAMPING_DOMINANCE = 8, 0.9


class NewtonState(NamedTuple):
    """The state of Newton's method.

    Attributes:
        point: The best point so far.
        scale: The square root of the Hessian's diagonal, or 0 where that is unknown.
        damping: The multiple of diag(scale²) that is added to the Hessian.
        rough_gap: The `rough_gain` of the last undamped step. It estimates the part of f − f* that
            rounding error in the gradient cannot explain.
        checked_loss: The loss when the damping was last reset to zero to check for convergence.
        misses: The number of rejected steps whose length was set almost wholly by the damping.
        status: An index into `STATUSES`, or `STUCK`.
    """

    point: Point
    scale: Array
    damping: Array
    rough_gap: Array
    checked_loss: Array
    misses: Array
    status: Array


def init_state(point: Point, status: Array | int = RUNNING) -> NewtonState:
    """Returns the initial state, marked `NON_FINITE` if the loss or the gradient is not finite."""
    xp = namespace(point.x)
    zero, zero_count = xp.zeros([], point.x.dtype), xp.zeros([], "int32")
    is_finite = xp.isfinite(point.loss) & xp.isfinite(point.grad).all()
    unknown, status = zero + xp.inf, xp.where(is_finite, status, NON_FINITE).astype("int32")
    return NewtonState(point, xp.zeros_like(point.x), zero, unknown, unknown, zero_count, status)


def iterate(
    objective: Objective, tolerance: Tolerance, state: NewtonState, curvature: Hessian
) -> tuple[NewtonState, Array]:
    """Returns the next state, and the number of Hessian-vector products taken.

    It evaluates the loss once. `curvature` is that at the state's point.
    """
    scale = _next_scale(state, curvature.diagonal)
    step = propose(objective, tolerance, state.point, curvature, scale, state.damping)
    trial = try_step(objective, state.point, scale, step)
    new_state = _next_state(objective, tolerance, state._replace(scale=scale), trial)
    return new_state, curvature.products + step.products


def examined(
    objective: Objective, tolerance: Tolerance, state: NewtonState, curvature: Hessian
) -> tuple[NewtonState, Array]:
    """Looks for a saddle or a plateau under a state whose Newton steps have ended.

    Returns:
        The state, which goes on from a lower point if there is one, and the passes taken.
    """
    xp, (at, scale, *_) = namespace(state.scale), state
    negligible = xp.maximum(tolerance.at(at.loss), resolution(objective, at, scale))
    found = escape(objective.evaluate, objective.penalty, at, curvature, scale, negligible)
    status = xp.where(found.is_minimum | (state.status == STUCK), state.status, STALLED)
    stays = state._replace(status=status.astype("int32"))
    return select(found.is_lower, init_state(found.point), stays), found.passes


def _next_scale(state: NewtonState, diagonal: Array) -> Array:
    """Returns each coordinate's scale, which is the square root of its curvature.

    Where the loss has no curvature, the scale is that of a square a·(x − b)² with the same value
    and slope, or the previous scale if that is larger.
    """
    xp, at = namespace(diagonal), state.point
    from_slope = abs(at.grad) / xp.sqrt(2 * xp.where(at.loss == 0, 1, abs(at.loss)))
    measured = xp.sqrt(abs(diagonal))
    # A damped step is safer if the scale falls slowly. An undamped step needs the true scale.
    smoothed = xp.maximum(measured, xp.where(state.damping > 0, state.scale / 2, 0))
    return xp.where(
        (measured > 0) & (measured < xp.inf), smoothed, xp.maximum(from_slope, state.scale)
    )


def _next_state(
    objective: Objective, tolerance: Tolerance, state: NewtonState, trial: Trial
) -> NewtonState:
    """Accepts or rejects the trial step, and updates the damping and the status."""
    xp, at, scale, step = namespace(state.scale), state.point, state.scale, trial.step
    allowed, gap = tolerance.at(at.loss), xp.maximum(step.predicted, trial.gain)
    negligible = xp.maximum(allowed, resolution(objective, at, scale))
    # Even if the gap is below the params' rounding error, a fit continues while the loss still
    # falls measurably and is not yet zero to within that error.
    rounding = params_rounding(objective, at, scale)
    is_loss_flat = at.loss - trial.point.loss <= xp.maximum(allowed, loss_rounding(objective, at))
    is_small = (gap <= negligible) & (is_loss_flat | (abs(at.loss) <= rounding))
    is_undamped = state.damping == 0
    rough_gap = xp.where(is_undamped, step.rough_gain, state.rough_gap)

    # A damped step says nothing about the gap, so once such steps gain little the damping is reset.
    # If the loss has not fallen since the last reset, another would not help.
    has_fallen = state.checked_loss - at.loss > negligible
    drops_damping = is_small & has_fallen
    is_exhausted = is_small & ~has_fallen & (trial.is_poor | (gap <= rounding))
    move = scale * (trial.point.x - at.x)
    is_damping_dominated = state.damping * dot(move, move) > _DAMPING_DOMINANCE * trial.descent
    failed_steps = state.misses + (is_damping_dominated & ~trial.accepted)

    # Once the steps are exhausted, a gradient that may be only rounding error has been tried at
    # every damping, so `rough_gap` can decide.
    is_minimum = is_undamped & step.complete & is_small | is_exhausted & (rough_gap <= negligible)
    meets_tolerance = step.complete & (xp.maximum(gap, objective.epsilon * abs(at.loss)) <= allowed)
    status = xp.where(is_exhausted | (failed_steps >= _MAX_FAILED_DAMPED_STEPS), STUCK, RUNNING)
    status = xp.where(is_minimum, xp.where(meets_tolerance, TOLERANCE_MET, DTYPE_LIMIT), status)

    # If the loss falls forever without a minimum, its curvature shrinks until it underflows.
    info = xp.finfo(scale.dtype)
    is_near_underflow = scale < (info.tiny / info.eps) ** 0.5
    has_vanished = (is_near_underflow & (scale > 0)).any() & (
        (status != RUNNING) | is_near_underflow.all()
    )
    has_vanished |= (
        (abs(at.loss) < info.tiny / info.eps) & (at.loss != 0) & (dot(at.grad, at.x) < 0)
    )
    damping = next_damping(at, scale, state.damping, trial, objective.epsilon)
    return NewtonState(
        select(trial.accepted, trial.point, at),
        scale,
        xp.where(drops_damping, 0, damping),
        rough_gap,
        xp.where(drops_damping, at.loss, state.checked_loss),
        failed_steps,
        xp.where(has_vanished, STALLED, status).astype("int32"),
    )
