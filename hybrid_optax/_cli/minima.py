"""f*, and the methods that end in the basin of a higher minimum."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from hybrid_optax import Problem, Result
from hybrid_optax._base.checks import import_extra

_MOST_STEPS = 200


def find(
    problem: Problem, smoothness: float, results: Mapping[str, Sequence[Result]]
) -> tuple[float, dict[str, float]]:
    """f*, and for each method whose median run leads to a higher local minimum, that minimum."""
    finished = [run for runs in results.values() for run in runs if run.succeeded]
    if not finished:
        return math.inf, {}
    best = min(finished, key=_last_loss)
    # What a plot could show as a gap, and rounding could not.
    resolution = float(np.finfo(best.params.dtype).eps) ** (1 / 3)
    medians = {
        name: sorted(runs, key=_last_loss)[len(runs) // 2]
        for name, runs in results.items()
        if all(run.succeeded for run in runs)
    }
    # L-BFGS's usual first move, of length 1, can leap into another basin. A gradient step cannot.
    ends = {
        name: _descend(problem, run.params, float(run.history.grad_norm[-1]) / smoothness or 1.0)
        for name, run in medians.items()
    }
    reference = min(
        _descend(problem, best.params, 1.0)[0],
        *(loss for loss, _ in ends.values()),
        *(float(run.history.loss.min()) for run in finished),
    )
    first_loss, first_slope = float(best.history.loss[0]), float(best.history.grad_norm[0])
    return reference, {
        name: loss
        for name, (loss, slope) in ends.items()
        if slope <= resolution * first_slope and loss - reference > resolution * abs(first_loss)
    }


def _last_loss(run: Result) -> float:
    return float(run.history.loss[-1])


def _descend(problem: Problem, start: jax.Array, first_move: float) -> tuple[float, float]:
    """The loss that L-BFGS reaches, and the gradient's norm there; infinite if it was cut short."""
    evaluate, origin = jax.jit(type(problem).evaluate), np.asarray(start, float)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = evaluate(problem, (origin + first_move * x).astype(start.dtype))
        return float(loss), first_move * np.asarray(gradient, float)

    minimize = import_extra("scipy.optimize", "data").minimize
    options = {"maxiter": _MOST_STEPS, "ftol": 0, "gtol": 1e-12 * first_move}
    found = minimize(objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
    slope = float(np.linalg.norm(found.jac)) / first_move if found.nit < _MOST_STEPS else math.inf
    return float(found.fun), slope
