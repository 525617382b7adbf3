"""Builds the `MinimizeResult` of a fit on a finite sum."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import norm, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.results import History, with_hessian_counts
from hybrid_optax._minimize.advice import warn_if_dtype_too_coarse, warn_unless_converged
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.task import Fit
from hybrid_optax._newton.arrays import Array
from hybrid_optax._newton.status import DTYPE_LIMIT, NON_FINITE, RUNNING
from hybrid_optax._stages.proximal import project_if_constrained
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem


class Records(NamedTuple):
    """The columns of a `History`, with room for more records.

    Attributes:
        loss: The lowest f + ψ so far.
        grad_norm: The norm of the gradient, or with a penalty of the gradient mapping.
        metrics: The values of the user's metrics.
        evals_high: The single-sample gradients spent so far, divided by `WORD`.
        evals_low: The remainder of that division.
        products: The Hessian-vector products on all rows so far. None before Newton's method.
        matrices: The Hessian matrices computed so far. None before Newton's method.
    """

    loss: Array
    grad_norm: Array
    metrics: Arrays
    evals_high: Array
    evals_low: Array
    products: Array | None = None
    matrices: Array | None = None


class Progress(NamedTuple):
    """How far a fit has come, in a form that the stages and Newton's method share.

    Attributes:
        params: The best params so far.
        records: The records so far, or None if there are none.
        num_records: How many of the records are in use.
        status: `RUNNING`, unless the fit has ended.
        evaluated: f + ψ, ψ and ∇f at `params`, if they are known.
        resolution: The gap that rounding could leave at `params`, as far as it is known.
    """

    params: optax.Params
    records: Records | None = None
    num_records: Array | int = 0
    status: Array | int = RUNNING
    evaluated: tuple[Array, Array, optax.Updates] | None = None
    resolution: Array | float = 0.0


class MinimizeState(NamedTuple):
    """The `opt_state` of a fit on a finite sum, which needs only its params to continue.

    Attributes:
        best_params: The best params that the fit has seen.
    """

    best_params: optax.Params


def result_of(fit: Fit, end: Progress, params: optax.Params) -> MinimizeResult:
    """Returns the result of a fit that ended at the user's `params`. It warns of a failure."""
    with fit.placement.tracing():
        result = _result_of(fit, end._replace(params=params))
    if not fit.is_traced:
        if int(end.status) == DTYPE_LIMIT:
            loss, epsilon = np.asarray(result.history.loss)[-1], fit.task.coordinates.epsilon
            warn_if_dtype_too_coarse(
                float(loss), float(end.resolution), fit.task.tolerance, epsilon
            )
        warn_unless_converged(result)
    return fit.placement.to_user_mesh(result)


def _result_of(fit: Fit, end: Progress) -> MinimizeResult:
    task, placement = fit.task, fit.placement
    if is_traced(end):  # Shapes are fixed, so the last record fills the rest.
        assert end.records is not None
        indices = jnp.minimum(jnp.arange(len(end.records.loss)), end.num_records - 1)
        records = jax.tree.map(lambda column: jnp.asarray(column)[indices], end.records)
        params, status = end.params, jnp.asarray(end.status)
        succeeded = status != NON_FINITE
    else:  # Slice in NumPy, since JAX would compile a slice for each length.
        count, code = int(end.num_records), np.int32(int(end.status))
        records = jax.tree.map(lambda column: np.asarray(column)[:count], end.records)
        flags = np.asarray(code), np.asarray(code != NON_FINITE)
        records, (status, succeeded) = cast(Arrays, placement.from_host((records, flags)))
        params = placement.from_host(end.params, fit.start)
    params = _canonical(params, fit.problem, task.penalty)
    evals_per_count = task.problem.evaluation_size, task.plan.matrix_rows * task.coordinates.size
    history = with_hessian_counts(History(*records), records[-2], records[-1], evals_per_count)
    return MinimizeResult(params, params, MinimizeState(params), history, succeeded, None, status)


def _canonical(fitted: optax.Params, problem: Problem, penalty: Penalty | None) -> optax.Params:
    """Returns equivalent params in the problem's canonical form, if it has one.

    It keeps `fitted` if the canonical params would be infeasible or have a higher penalty.
    """
    if (canonical := problem.hints.canonical) is None:
        return fitted
    params = canonical(fitted, penalty is not None)
    if penalty is None:
        return params
    is_feasible = norm(optax.tree.sub(project_if_constrained(penalty, params), params)) == 0
    return select(is_feasible & (penalty.value(params) <= penalty.value(fitted)), params, fitted)
