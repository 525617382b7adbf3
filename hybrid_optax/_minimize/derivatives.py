"""Gives the result of `minimize` a derivative, so that JAX need not differentiate its loop."""

import jax
import jax.numpy as jnp

from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._minimize.advice import (
    warn_of_kinked_derivative,
    warn_of_unconverged_derivative,
    warn_of_unsolved_derivative,
)
from hybrid_optax._minimize.implicit import (
    FailureCallbacks,
    FitSolution,
    Optimum,
    differentiable_optimum,
)
from hybrid_optax._minimize.outcome import Progress
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import DTYPE_LIMIT, TOLERANCE_MET

_WARNINGS = FailureCallbacks(
    warn_of_unconverged_derivative, warn_of_unsolved_derivative, warn_of_kinked_derivative
)


def differentiable(task: Task, end: Progress) -> Progress:
    """Returns `end` with the same values, but differentiable with respect to the task.

    The params, and the last record's loss and metrics, get a derivative. Nothing more is computed
    unless one is asked for.
    """
    if not is_traced(task):
        return end
    assert end.records is not None
    records, status = end.records, jnp.asarray(end.status)
    last = jax.tree.map(lambda column: column[end.num_records - 1], (records.loss, records.metrics))
    solution = FitSolution(
        Optimum(end.params, *last),
        (status == TOLERANCE_MET) | (status == DTYPE_LIMIT),
        min(-(-task.budget // task.problem.evaluation_size), MAX_STEPS),
    )
    optimum = CompiledCode.of(task).jit(_optimum)(task, solution)
    loss, metrics = jax.tree.map(
        lambda column, value: jnp.asarray(column).at[end.num_records - 1].set(value),
        (records.loss, records.metrics),
        tuple(optimum[1:]),
    )
    return end._replace(params=optimum.params, records=records._replace(loss=loss, metrics=metrics))


def without_derivative(result: MinimizeResult) -> MinimizeResult:
    """Returns the result unchanged, except that differentiating it raises a `ValueError`."""
    return _not_differentiable(result) if is_traced(result) else result


def _optimum(task: Task, solution: FitSolution) -> Optimum:
    return differentiable_optimum(_WARNINGS, task, solution)


@jax.custom_jvp
def _not_differentiable(result: MinimizeResult) -> MinimizeResult:
    return result


@_not_differentiable.defjvp
def _raise_on_jvp(primals: object, tangents: object) -> tuple[MinimizeResult, MinimizeResult]:
    raise ValueError(
        "minimize has a derivative only on a finite sum whose loss takes no key. Fix a sample, and "
        "pass it to hx.finite_sum."
    )
