"""BFGS steps, which continue a fit when Newton's steps are stuck.

A kink has infinite curvature. The Hessian at a point does not show that, but a difference of
gradients across the kink does. BFGS builds its matrix from such differences, and is known to work
on nonsmooth losses (Lewis and Overton, 2013, doi:10.1007/s10107-012-0514-2). Here it also learns
from rejected steps. A series of BFGS steps ends by passing the fit back to Newton's method.
"""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, namespace, select
from hybrid_optax._newton.iteration import NewtonState, next_damping, propose, resolution, try_step
from hybrid_optax._newton.objective import (
    DTYPE_LIMIT,
    RUNNING,
    STALLED,
    STUCK,
    TOLERANCE_MET,
    Hessian,
    Objective,
    Tolerance,
)

_POWELL_THRESHOLD = 0.2  # An update keeps at least this fraction of the curvature along a move.
_MIN_FRACTION_TO_KINK = 0.25
# A series ends after this many steps, plus one per param, with a decrease of less than this
# fraction of the tolerance.
_BASE_PATIENCE, _NEGLIGIBLE_FRACTION = 20, 0.1


class BfgsState(NamedTuple):
    """The state of a series of BFGS steps.

    Attributes:
        matrix: The estimate of the Hessian, or zero between two series.
        marked_loss: The loss after the last clear decrease, or at the start or end of a series.
        quiet: The number of steps since that decrease whose predicted gain was negligible.
        has_overshot: Whether one of those steps was rejected after overshooting a minimum along its
            line, as happens across a kink.
    """

    matrix: Array
    marked_loss: Array
    quiet: Array
    has_overshot: Array


def init_secants(x: Array) -> BfgsState:
    """Returns the state before any series of BFGS steps."""
    xp = namespace(x)
    matrix, unknown = xp.zeros((len(x), len(x)), x.dtype), xp.full([], xp.inf, x.dtype)
    return BfgsState(matrix, unknown, xp.zeros([], "int32"), xp.zeros([], bool))


def status_when_stuck(
    objective: Objective, tolerance: Tolerance, state: NewtonState, secants: BfgsState
) -> Array:
    """Returns the status for a fit whose Newton steps are stuck.

    It is `STUCK`, which begins another series, unless Newton's steps have gained nothing since the
    last series. In that case the fit ends: it has converged if that series overshot a kink, and has
    stalled otherwise.
    """
    xp, at = namespace(state.scale), state.point
    allowed, limit = tolerance.at(at.loss), resolution(objective, at, state.scale)
    final_status = xp.where(
        secants.has_overshot, xp.where(limit <= allowed, TOLERANCE_MET, DTYPE_LIMIT), STALLED
    )
    return xp.where(secants.marked_loss - at.loss > xp.maximum(allowed, limit), STUCK, final_status)


def iterate(
    objective: Objective, tolerance: Tolerance, state: NewtonState, secants: BfgsState
) -> tuple[NewtonState, BfgsState]:
    """Takes one BFGS step, and returns both new states.

    The series ends once the predicted and the actual decreases have been negligible for many steps.
    """
    xp, at, is_first = namespace(state.scale), state.point, ~secants.matrix.any()
    initial_diagonal = xp.maximum(state.damping, 1) * xp.where(state.scale.any(), state.scale**2, 1)
    fresh = init_secants(at.x)._replace(matrix=xp.diag(initial_diagonal), marked_loss=at.loss)
    secants, damping = select(is_first, fresh, secants), xp.where(is_first, 0, state.damping)
    matrix, scale = secants.matrix, xp.sqrt(abs(secants.matrix.diagonal()))
    # No product can refine this matrix, so it gets the smallest eigenvalue floor, 4ε. The floor is
    # the accuracy to the power 2/3.
    curvature = Hessian(matrix.diagonal(), matrix, None, (4 * objective.epsilon) ** 1.5)
    step = propose(objective, tolerance, at, curvature, scale, damping)
    trial = try_step(objective, at, state.scale, step)

    move, change = trial.point.x - at.x, trial.point.grad - at.grad
    # The tangents at the two ends of a rejected step meet at the kink. The next step should end
    # there, so the gradient's change is scaled up to match.
    to_kink = 1 - (trial.descent - trial.gain) / dot(move, change)
    # A rise that the gradients do not explain comes from a wall, a jump or a wrong gradient.
    has_overshot = ~trial.accepted & (dot(move, change) > 0) & (to_kink > 0)
    change /= xp.where(has_overshot, xp.clip(to_kink, _MIN_FRACTION_TO_KINK, 1), 1)
    updates_matrix = trial.accepted | has_overshot
    matrix = select(updates_matrix, _bfgs_update(matrix, move, change), matrix)
    damping = xp.where(
        updates_matrix, 0, next_damping(at, scale, damping, trial, objective.epsilon)
    )

    limit = resolution(objective, at, state.scale)
    negligible = _NEGLIGIBLE_FRACTION * xp.maximum(tolerance.at(at.loss), limit)
    at = select(trial.accepted, trial.point, at)
    has_fallen = secants.marked_loss - at.loss > negligible
    is_negligible = ~(step.predicted > negligible)
    negligible_steps = xp.where(has_fallen, 0, secants.quiet + is_negligible)
    is_over = negligible_steps >= _BASE_PATIENCE + len(move)
    secants = BfgsState(
        select(is_over, xp.zeros_like(matrix), matrix),
        xp.where(has_fallen | is_over, at.loss, secants.marked_loss),
        negligible_steps,
        ~has_fallen & (secants.has_overshot | is_negligible & has_overshot),
    )
    state = state._replace(
        point=at,
        damping=xp.where(is_over, 0, damping),
        checked_loss=at.loss,
        misses=0 * state.misses,
        status=xp.where(is_over, RUNNING, STUCK).astype("int32"),
    )
    return state, secants


def _bfgs_update(matrix: Array, move: Array, change: Array) -> Array:
    """Returns the matrix after a BFGS update with Powell's damping.

    Along a move where the slope has not changed, the curvature shrinks, so the next steps grow.
    """
    xp, expected = namespace(matrix), matrix @ move
    modelled, measured = dot(move, expected), dot(move, change)
    minimum = _POWELL_THRESHOLD * modelled
    weight = xp.where(measured < minimum, (modelled - minimum) / (modelled - measured), 1)
    change = weight * change + (1 - weight) * expected
    added, removed = change / xp.sqrt(dot(move, change)), expected / xp.sqrt(modelled)
    updated = matrix + xp.outer(added, added) - xp.outer(removed, removed)
    return select(xp.isfinite(updated).all(), updated, matrix)
