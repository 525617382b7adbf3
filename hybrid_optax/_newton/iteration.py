"""One iteration: measure the curvature, try the Newton step, and judge the outcome.

The damping is Levenberg and Marquardt's. A fit has converged when the undamped step neither
promises nor gains more than the tolerance.
"""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, namespace, select
from hybrid_optax._newton.objective import Objective, Point, Tolerance
from hybrid_optax._newton.status import DTYPE, NON_FINITE, RUNNING, STALLED, STUCK, TOLERANCE
from hybrid_optax._newton.trial import (
    Trial,
    loss_rounding,
    next_damping,
    params_rounding,
    propose,
    resolution,
    try_step,
)

_MOST_MISSES, _SHARE_OF_DAMPING = 8, 0.9


class NewtonState(NamedTuple):
    """The best point so far, and what has been learnt there.

    Attributes:
        point: That point.
        scale: The root of the Hessian's diagonal, or 0 where that is unknown.
        damping: The multiple of scale² that is added to the Hessian.
        rough_gap: The last undamped step's `rough_gain`.
        checked_loss: The loss when the damping was last dropped.
        misses: The steps that failed although the damping alone had set their length.
        status: An index into `STATUSES`, or `STUCK`.
    """

    point: Point
    scale: Array
    damping: Array
    rough_gap: Array
    checked_loss: Array
    misses: Array
    status: Array


def start_at(point: Point, status: Array | int = RUNNING) -> NewtonState:
    xp = namespace(point.x)
    zero, none = xp.zeros([], point.x.dtype), xp.zeros([], "int32")
    is_finite = xp.isfinite(point.loss) & xp.isfinite(point.grad).all()
    unknown, status = zero + xp.inf, xp.where(is_finite, status, NON_FINITE).astype("int32")
    return NewtonState(point, xp.zeros_like(point.x), zero, unknown, unknown, none, status)


def iterate(
    objective: Objective, tolerance: Tolerance, state: NewtonState
) -> tuple[NewtonState, Array]:
    """The next state, and the Hessian-vector products taken. It evaluates the loss once."""
    curvature = objective.measure(state.point.x, state.scale)
    scale = _renewed_scale(state, curvature.diagonal)
    step = propose(objective, tolerance, state.point, curvature, scale, state.damping)
    trial = try_step(objective, state.point, scale, step)
    judged = _judged(objective, tolerance, state._replace(scale=scale), trial)
    return judged, curvature.products + step.products


def _renewed_scale(state: NewtonState, diagonal: Array) -> Array:
    """Where the loss has no curvature, it is taken to be a square with the same value and slope."""
    xp, at = namespace(diagonal), state.point
    by_slope = abs(at.grad) / xp.sqrt(2 * xp.where(at.loss == 0, 1, abs(at.loss)))
    own = xp.sqrt(abs(diagonal))
    # A damped step is safer with a scale that falls slowly. An undamped one must see what is there.
    slowed = xp.maximum(own, xp.where(state.damping > 0, state.scale / 2, 0))
    return xp.where((own > 0) & (own < xp.inf), slowed, xp.maximum(by_slope, state.scale))


def _judged(
    objective: Objective, tolerance: Tolerance, state: NewtonState, trial: Trial
) -> NewtonState:
    xp, at, scale, step = namespace(state.scale), state.point, state.scale, trial.step
    allowed, gap = tolerance.at(at.loss), xp.maximum(step.predicted, trial.gain)
    negligible = xp.maximum(allowed, resolution(objective, at, scale))
    # Below the params' rounding, a fit goes on while a loss that is not yet zero is seen to fall.
    rounding = params_rounding(objective, at, scale)
    is_level = at.loss - trial.point.loss <= xp.maximum(allowed, loss_rounding(objective, at))
    is_small = (gap <= negligible) & (is_level | (abs(at.loss) <= rounding))
    is_undamped = state.damping == 0
    rough_gap = xp.where(is_undamped, step.rough_gain, state.rough_gap)

    # A damped step says nothing of the gap, so once those gain little the damping is dropped.
    has_fallen = state.checked_loss - at.loss > negligible
    drops_damping = is_small & has_fallen
    is_exhausted = is_small & ~has_fallen & (trial.is_poor | (gap <= rounding))
    move = scale * (trial.point.x - at.x)
    is_blind = state.damping * dot(move, move) > _SHARE_OF_DAMPING * trial.descent
    misses = state.misses + (is_blind & ~trial.accepted)

    # By the time it is exhausted, a slope that may be rounding has been tried at each damping.
    is_minimum = is_undamped & step.complete & is_small | is_exhausted & (rough_gap <= negligible)
    is_met = step.complete & (xp.maximum(gap, objective.epsilon * abs(at.loss)) <= allowed)
    status = xp.where(is_exhausted | (misses >= _MOST_MISSES), STUCK, RUNNING)
    status = xp.where(is_minimum, xp.where(is_met, TOLERANCE, DTYPE), status)

    # Where the loss falls without end, its curvature fades until nothing can be measured.
    info = xp.finfo(scale.dtype)
    is_faint = scale < (info.tiny / info.eps) ** 0.5
    has_faded = (is_faint & (scale > 0)).any() & ((status != RUNNING) | is_faint.all())
    has_faded |= (abs(at.loss) < info.tiny / info.eps) & (at.loss != 0) & (dot(at.grad, at.x) < 0)
    damping = next_damping(at, scale, state.damping, trial, objective.epsilon)
    return NewtonState(
        select(trial.accepted, trial.point, at),
        scale,
        xp.where(drops_damping, 0, damping),
        rough_gap,
        xp.where(drops_damping, at.loss, state.checked_loss),
        misses,
        xp.where(has_faded, STALLED, status).astype("int32"),
    )
