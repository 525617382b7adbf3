"""Warns that a run has diverged, and suggests a remedy."""

import numpy as np

from hybrid_optax._base.checks import warn
from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._engine.results import Result
from hybrid_optax._transforms.newton.step import NewtonStepState
from hybrid_optax._transforms.step_rule import StepState

NON_FINITE_START = (
    "The loss or its gradient is not finite at the starting params. Look for NaN or infinite "
    "values in the data, or start elsewhere."
)


def warn_of_divergence(result: Result) -> None:
    """Warns with the likely cause of a run's failure, or with the count of a sweep's failures."""
    failed, loss = ~np.asarray(result.succeeded), np.asarray(result.history.loss)
    if failed.ndim:
        message = (
            f"{failed.any(axis=1).sum()} of the sweep's {len(failed)} configurations diverged or "
            "were out of range; see `succeeded`. Try smaller steps, or pass one of them to hx.run "
            "to learn its cause."
        )
    elif not np.isfinite([loss[0], np.asarray(result.history.grad_norm)[0]]).all():
        message = NON_FINITE_START
    else:
        cause = "The step is probably too large. Lower it, or raise `smoothness` or `batch_size`."
        if any(nodes_of_type(result.opt_state, kind) for kind in (StepState, NewtonStepState)):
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
    warn(message)
