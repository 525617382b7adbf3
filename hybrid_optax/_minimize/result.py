"""The result of `minimize`, the progress that leads to it, and the warnings about it."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced, warn
from hybrid_optax._base.trees import nodes_of_type, norm, pytree, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.results import History, Result, facts_of, summary, with_hessian_counts
from hybrid_optax._jobs.job import NON_FINITE_START
from hybrid_optax._minimize.task import Fit
from hybrid_optax._newton.arrays import Array
from hybrid_optax._newton.objective import (
    DTYPE_LIMIT,
    NON_FINITE,
    RUNNING,
    STALLED,
    STATUSES,
    TOLERANCE_MET,
    Tolerance,
)
from hybrid_optax._stages.protocol import project_if_constrained
from hybrid_optax._transforms.newton.transformation import HybridNewtonState
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem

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


@pytree
class MinimizeResult(Result):
    """The outcome of `minimize`: a `Result` whose `params` are the best that the fit has seen.

    On a finite sum, the history has a record for each evaluation of the whole loss, which describes
    the best params up to that point. Inside `jit` and `vmap`, the last record is repeated up to the
    length that the budget allows.
    """

    _status: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether f − f* ≤ tol·|f| + atol, or the dtype cannot resolve a smaller gap.

        Returns:
            A boolean array, which is a scalar except after `vmap`.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
            >>> bool(hx.minimize(problem, 0.0, jax.random.key(0)).converged)
            True
        """
        return (self._status == TOLERANCE_MET) | (self._status == DTYPE_LIMIT)

    @property
    def status(self) -> str | np.ndarray | jax.Array:
        """The reason why the fit ended.

        Returns:
            One of "budget spent", "tolerance met", "limit of the dtype", "stalled" and "non-finite
                at the start", or after `vmap` an array of them. Under a trace, which cannot hold
                strings, it is the index into that list.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
            >>> hx.minimize(problem, 0.0, jax.random.key(0)).status
            'tolerance met'
        """
        if is_traced(self._status):
            return self._status
        names = np.array(STATUSES)[np.asarray(self._status)]
        return names if names.ndim else str(names)

    def __repr__(self) -> str:
        facts = facts_of(self)
        if "succeeded" in facts:  # Otherwise the result holds no values.
            facts["status"] = ", ".join(np.unique(self.status))
        return summary(self, facts)


def out_of_budget(result: MinimizeResult) -> MinimizeResult:
    """Returns the result with the status "budget spent"."""
    return dataclasses.replace(result, _status=0 * result.succeeded.astype("int32") + RUNNING)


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
            _warn_if_dtype_too_coarse(
                float(loss), float(end.resolution), fit.task.tolerance, epsilon
            )
        _warn_unless_converged(result)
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


def warn_unless_stream_converged(result: MinimizeResult) -> None:
    """Warns if a fit on a stream did not converge, and quotes its estimated gap if it has one."""
    if result.status != STATUSES[RUNNING]:
        _warn_unless_converged(result)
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
    _warn_unless_converged(result, reason)


def _warn_unless_converged(result: MinimizeResult, reason: str | None = None) -> None:
    """Warns if the fit did not converge. `reason` replaces the usual advice for its status."""
    if result.status not in _REMEDIES:  # Reading `converged` would compile two more programs.
        return
    reason = reason or _REMEDIES[str(result.status)]
    loss = np.asarray(result.history.loss)
    warn(
        f"minimize did not converge ({result.status}): the loss went from {loss[0]:.6g} to "
        f"{np.fmin.reduce(loss):.6g}. {reason}"
    )


def _warn_if_dtype_too_coarse(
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
