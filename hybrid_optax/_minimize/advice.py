"""The warnings of `minimize`, each with its cure."""

import numpy as np

from hybrid_optax._base.checks import warn
from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._jobs.advice import NON_FINITE_START
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import NON_FINITE, RUNNING, STALLED, STATUSES
from hybrid_optax._transforms.newton.transformation import HybridNewtonState

_FAR_ABOVE = 100
_CURES = {
    STATUSES[RUNNING]: (
        "Raise `max_epochs` or `tol`. If the loss falls without end, it has no minimum: add a "
        "penalty."
    ),
    STATUSES[STALLED]: (
        "No step lowers it further, yet its curvature shows no minimum. If it fell to nearly zero, "
        "as on separable classes, it has none: add a ridge term. Otherwise look for a kink or a "
        "wall of NaN, which belongs in `penalty`, or for a wrong gradient; or start elsewhere, or "
        "turn on float64."
    ),
    STATUSES[NON_FINITE]: NON_FINITE_START,
}


def warn_of_spent_stream(result: MinimizeResult) -> None:
    """For a fit that has no exact gradient."""
    if result.status != STATUSES[RUNNING]:
        warn_unless_converged(result)
        return
    cure = "raise `max_epochs`, or fix a sample and pass that to hx.finite_sum."
    reason = f"The run was too short to estimate its gap, or found no curvature: {cure}"
    for state in nodes_of_type(result.opt_state, HybridNewtonState):
        if np.isfinite(state.gap):
            reason = (
                f"The estimated gap f − f* is {float(state.gap):.2g}. If that will do, pass about "
                f"four times as much as `atol`, since a check costs samples too. Otherwise {cure}"
            )
    warn_unless_converged(result, reason)


def warn_unless_converged(result: MinimizeResult, reason: str | None = None) -> None:
    if result.status not in _CURES:  # `converged` would compile two more programs.
        return
    reason = reason or _CURES[str(result.status)]
    loss = np.asarray(result.history.loss)
    warn(
        f"minimize did not converge ({result.status}): the loss went from {loss[0]:.6g} to "
        f"{np.fmin.reduce(loss):.6g}. {reason}"
    )


def warn_of_coarse_limit(loss: float, limit: float, tolerance: Tolerance, epsilon: float) -> None:
    """For a fit that has ended at the limit of its dtype, which can leave a gap of `limit`."""
    single = np.finfo(np.float32)
    allowed, is_float64 = tolerance.relative * abs(loss) + tolerance.absolute, epsilon < single.eps
    asks_for_the_limit = tolerance.relative == 0 and tolerance.absolute == 0
    # No relative tolerance can be met on a loss of zero, and no finer dtype would change that.
    is_finest = is_float64 or limit < single.tiny / single.eps**2
    is_perfect_fit = is_finest and abs(loss) <= _FAR_ABOVE * limit
    if limit <= _FAR_ABOVE * allowed or asks_for_the_limit or is_perfect_fit:
        return
    warn(
        f"minimize reached the limit of the dtype: rounding can leave the loss of {loss:.6g} up to "
        f"{limit:.2g} above its minimum, where `tol` asks for {allowed:.2g}. "
        + ("Centre" if is_float64 else "Use float64 params, with jax_enable_x64 on, or centre")
        + " columns and targets that lie far from zero. If that gap will do, pass it as `atol`."
    )


def warn_of_unconverged_derivative() -> None:
    warn(
        "minimize did not converge, so its derivative, which assumes a minimum, is unreliable. "
        "Call it outside jit and grad to learn why, or check `converged`."
    )


def warn_of_unsolved_derivative() -> None:
    warn(
        "The linear solve for the derivative of minimize did not converge, so that is NaN. The "
        "minimum may not be unique: add a ridge term. Or raise `max_epochs`, or turn on float64."
    )
