"""The warnings of `minimize`, each of which suggests a remedy."""

import numpy as np

from hybrid_optax._base.checks import warn
from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._jobs.advice import NON_FINITE_START
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import NON_FINITE, RUNNING, STALLED, STATUSES
from hybrid_optax._transforms.newton.transformation import HybridNewtonState

# The gap that rounding can leave earns a warning only above this multiple of the tolerance.
_WARNING_FACTOR = 100
_REMEDIES = {
    STATUSES[RUNNING]: (
        "Raise `max_epochs` or `tol`. If the loss falls without end, it has no minimum: add a "
        "penalty."
    ),
    STATUSES[STALLED]: (
        "No step lowers it further, yet its curvature shows no minimum. If it fell to nearly zero, "
        "as on separable classes, it has none: add a ridge term. Otherwise look for a kink or a "
        "wall of NaN, which belongs in `penalty`, or for a wrong gradient. On a plateau, as of a "
        "saturated sigmoid, start elsewhere. Or turn on float64."
    ),
    STATUSES[NON_FINITE]: NON_FINITE_START,
}


def warn_unless_stream_converged(result: MinimizeResult) -> None:
    """Warns if a fit on a stream did not converge, and quotes its estimated gap if it has one."""
    if result.status != STATUSES[RUNNING]:
        warn_unless_converged(result)
        return
    remedy = "raise `max_epochs`, or fix a sample and pass that to hx.finite_sum."
    reason = (
        "It has no estimate of its gap: the run was too short, found no curvature, or went astray. "
        f"Look for a NaN in the loss or its gradient; otherwise {remedy}"
    )
    for state in nodes_of_type(result.opt_state, HybridNewtonState):
        if np.isfinite(gap := float(state.gap)):
            reason = (
                f"The estimated gap f − f* is {gap:.2g}. If that will do, pass about four times "
                f"as much as `atol`, since a check costs samples too. Otherwise {remedy}"
            )
    warn_unless_converged(result, reason)


def warn_unless_converged(result: MinimizeResult, reason: str | None = None) -> None:
    """Warns if the fit did not converge. `reason` replaces the usual advice for its status."""
    if result.status not in _REMEDIES:  # Reading `converged` would compile two more programs.
        return
    reason = reason or _REMEDIES[str(result.status)]
    loss = np.asarray(result.history.loss)
    warn(
        f"minimize did not converge ({result.status}): the loss went from {loss[0]:.6g} to "
        f"{np.fmin.reduce(loss):.6g}. {reason}"
    )


def warn_if_dtype_too_coarse(
    loss: float, limit: float, tolerance: Tolerance, epsilon: float
) -> None:
    """Warns if a fit ended at the limit of its dtype, and that limit is far above the tolerance.

    `limit` is the gap that rounding can leave, and `epsilon` is the params' machine epsilon.
    """
    float32 = np.finfo(np.float32)
    allowed, is_float64 = tolerance.relative * abs(loss) + tolerance.absolute, epsilon < float32.eps
    is_zero_tolerance = tolerance.relative == 0 and tolerance.absolute == 0
    # No relative tolerance can be met on a loss of zero, and no finer dtype would change that.
    is_precise_enough = is_float64 or limit < float32.tiny / float32.eps**2
    is_perfect_fit = is_precise_enough and abs(loss) <= _WARNING_FACTOR * limit
    if limit <= _WARNING_FACTOR * allowed or is_zero_tolerance or is_perfect_fit:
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


def warn_of_kinked_derivative() -> None:
    warn(
        "The minimum lies at a kink of the loss, whose curvature JAX does not see, so the "
        "derivative of minimize is NaN. Smooth the kink, as Huber's loss does, or move it into "
        "`penalty`."
    )


def warn_of_unsolved_derivative() -> None:
    warn(
        "The linear solve for the derivative of minimize did not converge, so that is NaN. The "
        "minimum may not be unique: add a ridge term. Or raise `max_epochs`, or turn on float64."
    )
