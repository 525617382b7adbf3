"""Estimates the minimum f*, and finds the methods that end in the basin of a higher minimum."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from hybrid_optax import Problem, Result
from hybrid_optax._base.checks import import_extra

_MAX_ITERATIONS = 200


def find(
    problem: Problem, smoothness: float, results: Mapping[str, Sequence[Result]]
) -> tuple[float, dict[str, float]]:
    """Returns f*, and the local minimum of each method that ends in a basin above f*.

    L-BFGS is run from the best final iterate and from that of each method's median run. f* is the
    lowest loss that those descents reach or that any successful run recorded.
    """
    finished = [run for runs in results.values() for run in runs if run.succeeded]
    if not finished:
        return math.inf, {}
    best = min(finished, key=_last_loss)
    # The smallest relative gap that counts: visible in a plot, and well above rounding error.
    resolution = float(np.finfo(best.params.dtype).eps) ** (1 / 3)
    medians = {
        name: sorted(runs, key=_last_loss)[len(runs) // 2]
        for name, runs in results.items()
        if all(run.succeeded for run in runs)
    }
    # L-BFGS's usual first step has length 1 and can jump into another basin, so it is scaled to a
    # gradient step of size 1/L.
    descents = {
        name: _descend(problem, run.params, float(run.history.grad_norm[-1]) / smoothness or 1.0)
        for name, run in medians.items()
    }
    reference = min(
        _descend(problem, best.params, 1.0)[0],
        *(loss for loss, _ in descents.values()),
        *(float(run.history.loss.min()) for run in finished),
    )
    initial_loss, initial_grad_norm = float(best.history.loss[0]), float(best.history.grad_norm[0])
    return reference, {
        name: loss
        for name, (loss, grad_norm) in descents.items()
        if grad_norm <= resolution * initial_grad_norm
        and loss - reference > resolution * abs(initial_loss)
    }


def _last_loss(run: Result) -> float:
    return float(run.history.loss[-1])


def _descend(problem: Problem, start: jax.Array, first_step: float) -> tuple[float, float]:
    """Runs SciPy's L-BFGS from `start`, and returns the final loss and gradient norm.

    The variables are scaled so that the first step has length `first_step`. The gradient norm is
    infinite if the iteration limit was reached.
    """
    evaluate, origin = jax.jit(type(problem).evaluate), np.asarray(start, float)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = evaluate(problem, (origin + first_step * x).astype(start.dtype))
        return float(loss), first_step * np.asarray(gradient, float)

    minimize = import_extra("scipy.optimize", "data").minimize
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 0, "gtol": 1e-12 * first_step}
    found = minimize(objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
    grad_norm = (
        float(np.linalg.norm(found.jac)) / first_step if found.nit < _MAX_ITERATIONS else math.inf
    )
    return float(found.fun), grad_norm
