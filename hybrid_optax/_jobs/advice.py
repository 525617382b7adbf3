"""The warnings that a run has diverged, or has not converged."""

import inspect
import os
import warnings
from pathlib import Path

import numpy as np

from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._engine.result import MinimizeResult, Result
from hybrid_optax._stages.stopping import NON_FINITE, RUNNING, STALLED, STATUSES
from hybrid_optax._transforms.step_rule import StepState

_PACKAGE = str(Path(__file__).parent.parent)
_CURES = {
    STATUSES[RUNNING]: (
        "Raise `max_epochs` or `tol`, or standardize the features. If the loss falls without end, "
        "it has no minimum: add a penalty."
    ),
    STATUSES[STALLED]: (
        "No step lowers it further, yet its gradient shows no minimum. If it fell to nearly zero, "
        "as on separable classes, it has none: add a ridge term. Otherwise look for a kink or a "
        "wall of NaN, which belongs in `penalty`, or for a wrong gradient, or turn on float64."
    ),
    STATUSES[NON_FINITE]: (
        "The loss or its gradient is not finite at the starting params. Look for NaN or "
        "infinite values in the data, or start elsewhere."
    ),
}


def warn_of_divergence(result: Result) -> None:
    failed, loss = ~np.asarray(result.succeeded), np.asarray(result.history.loss)
    if failed.ndim:
        message = (
            f"{failed.any(axis=1).sum()} of the sweep's {len(failed)} configurations diverged or "
            "were out of range; see `succeeded`. Try smaller steps, or pass one of them to hx.run "
            "to learn its cause."
        )
    elif not np.isfinite([loss[0], np.asarray(result.history.grad_norm)[0]]).all():
        message = _CURES[STATUSES[NON_FINITE]]
    else:
        cause = "The step is probably too large. Lower it, or raise `smoothness` or `batch_size`."
        if nodes_of_type(result.opt_state, StepState):
            cause = (
                "The step was read from the second batch, which can miss rare, steep samples. "
                "Raise `second_batch_size`, or lower `safety`."
            )
        elif result.constants is not None:
            cause = (
                f"The step came from a smoothness of {float(result.constants.smoothness):.3g}, "
                "estimated from a sample at the start, which can miss rare rows and steeper "
                "regions. Pass the method a larger `smoothness`, or a `step_size`."
            )
        message = f"The run diverged: the loss went from {loss[0]:.3g} to {loss[-1]:.3g}. {cause}"
    _warn(message)


def warn_unless_converged(result: MinimizeResult, has_snapshots: bool) -> None:
    if result.status not in _CURES:  # `converged` would compile two more programs.
        return
    reason = _CURES[str(result.status)]
    if not has_snapshots and result.status == STATUSES[RUNNING]:
        reason = (
            "An expectation, or a loss that takes a key, has no exact gradient to check a "
            "tolerance with, so all of `max_epochs` went to hx.hybrid_sgd(). Raise it for more "
            "accuracy, or fix a sample and pass that to hx.finite_sum."
        )
    loss = np.asarray(result.history.loss)
    _warn(
        f"minimize did not converge ({result.status}): the loss went from {loss[0]:.6g} to "
        f"{np.fmin.reduce(loss):.6g}. {reason}"
    )


def warn_of_unconverged_derivative() -> None:
    _warn(
        "minimize did not converge, so its derivative, which assumes a minimum, is unreliable. "
        "Call it outside jit and grad to learn why, or check `converged`."
    )


def warn_of_unsolved_derivative() -> None:
    _warn(
        "The linear solve for the derivative of minimize did not converge, so that is NaN. The "
        "minimum may not be unique: add a ridge term. Or raise `max_epochs`, or turn on float64."
    )


def _warn(message: str) -> None:
    """At the user's own line."""
    own_frames, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        own_frames, frame = own_frames + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=own_frames + 1)
