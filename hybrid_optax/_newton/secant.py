"""Goes on where Newton's steps are stuck, with curvature measured across each step.

A kink has infinite curvature, which the Hessian at a point does not show and a difference of
gradients does. So the matrix here is that of BFGS, which is known to work on kinks (Lewis and
Overton, 2013, doi:10.1007/s10107-012-0514-2). It also learns from the steps that fail.
"""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, namespace, select
from hybrid_optax._newton.iteration import NewtonState
from hybrid_optax._newton.objective import Curvature, Objective, Tolerance
from hybrid_optax._newton.status import DTYPE, RUNNING, STALLED, STUCK, TOLERANCE
from hybrid_optax._newton.trial import next_damping, propose, resolution, try_step

_LEAST_CURVATURE_KEPT = 0.2
_NEAREST_KINK = 0.25
_LEAST_PATIENCE, _SHARE_OF_TOLERANCE = 20, 0.1


class Secants(NamedTuple):
    """What a series of these steps has learnt.

    Attributes:
        matrix: The estimate of the Hessian, or zero between two series.
        marked_loss: The loss at the last clear fall.
        quiet: The steps since then that promised next to nothing.
        has_overshot: Whether one of those ended on a slope that led back, as across a kink.
    """

    matrix: Array
    marked_loss: Array
    quiet: Array
    has_overshot: Array


def no_secants(x: Array) -> Secants:
    xp = namespace(x)
    matrix, unknown = xp.zeros((len(x), len(x)), x.dtype), xp.full([], xp.inf, x.dtype)
    return Secants(matrix, unknown, xp.zeros([], "int32"), xp.zeros([], bool))


def status_when_stuck(
    objective: Objective, tolerance: Tolerance, state: NewtonState, secants: Secants
) -> Array:
    """Another series begins, unless Newton's steps have gained nothing since the last one."""
    xp, at = namespace(state.scale), state.point
    allowed, limit = tolerance.at(at.loss), resolution(objective, at, state.scale)
    ending = xp.where(secants.has_overshot, xp.where(limit <= allowed, TOLERANCE, DTYPE), STALLED)
    return xp.where(secants.marked_loss - at.loss > xp.maximum(allowed, limit), STUCK, ending)


def iterate(
    objective: Objective, tolerance: Tolerance, state: NewtonState, secants: Secants
) -> tuple[NewtonState, Secants]:
    """A series ends once its steps have long promised and gained next to nothing."""
    xp, at, is_first = namespace(state.scale), state.point, ~secants.matrix.any()
    steepness = xp.maximum(state.damping, 1) * xp.where(state.scale.any(), state.scale**2, 1)
    fresh = no_secants(at.x)._replace(matrix=xp.diag(steepness), marked_loss=at.loss)
    secants, damping = select(is_first, fresh, secants), xp.where(is_first, 0, state.damping)
    matrix, scale = secants.matrix, xp.sqrt(abs(secants.matrix.diagonal()))
    # No product can refine this matrix, so it gets the least floor: the accuracy to the power 2/3.
    curvature = Curvature(matrix.diagonal(), matrix, None, (4 * objective.epsilon) ** 1.5)
    step = propose(objective, tolerance, at, curvature, scale, damping)
    trial = try_step(objective, at, state.scale, step)

    move, change = trial.point.x - at.x, trial.point.grad - at.grad
    # The tangents at both ends of a failed step meet at the kink, where the next one should end.
    to_kink = 1 - (trial.descent - trial.gain) / dot(move, change)
    # A rise that the gradients do not explain comes from a wall, a jump or a wrong gradient.
    has_overshot = ~trial.accepted & (dot(move, change) > 0) & (to_kink > 0)
    change /= xp.where(has_overshot, xp.clip(to_kink, _NEAREST_KINK, 1), 1)
    learns = trial.accepted | has_overshot
    matrix = select(learns, _bfgs(matrix, move, change), matrix)
    damping = xp.where(learns, 0, next_damping(at, scale, damping, trial, objective.epsilon))

    limit = resolution(objective, at, state.scale)
    negligible = _SHARE_OF_TOLERANCE * xp.maximum(tolerance.at(at.loss), limit)
    at = select(trial.accepted, trial.point, at)
    has_fallen = secants.marked_loss - at.loss > negligible
    is_quiet = ~(step.predicted > negligible)
    quiet = xp.where(has_fallen, 0, secants.quiet + is_quiet)
    is_over = quiet >= _LEAST_PATIENCE + len(move)
    secants = Secants(
        select(is_over, xp.zeros_like(matrix), matrix),
        xp.where(has_fallen | is_over, at.loss, secants.marked_loss),
        quiet,
        ~has_fallen & (secants.has_overshot | is_quiet & has_overshot),
    )
    state = state._replace(
        point=at,
        damping=xp.where(is_over, 0, damping),
        checked_loss=at.loss,
        misses=0 * state.misses,
        status=xp.where(is_over, RUNNING, STUCK).astype("int32"),
    )
    return state, secants


def _bfgs(matrix: Array, move: Array, change: Array) -> Array:
    """Powell's damped update. Where the slope has not changed, the next steps grow."""
    xp, expected = namespace(matrix), matrix @ move
    stated, measured = dot(move, expected), dot(move, change)
    least = _LEAST_CURVATURE_KEPT * stated
    share = xp.where(measured < least, (stated - least) / (stated - measured), 1)
    change = share * change + (1 - share) * expected
    added, removed = change / xp.sqrt(dot(move, change)), expected / xp.sqrt(stated)
    updated = matrix + xp.outer(added, added) - xp.outer(removed, removed)
    return select(xp.isfinite(updated).all(), updated, matrix)
