"""Keeps JAX's differentiation out of `minimize`'s loop, and gives its result a derivative."""

import jax
import jax.numpy as jnp

from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._minimize.advice import (
    warn_of_unconverged_derivative,
    warn_of_unsolved_derivative,
)
from hybrid_optax._minimize.fit import Progress
from hybrid_optax._minimize.implicit import Found, Outcome, Reports, outcome_of
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import DTYPE, TOLERANCE

_REPORTS = Reports(warn_of_unconverged_derivative, warn_of_unsolved_derivative)


def differentiable(task: Task, fit: Progress) -> Progress:
    """The same numbers. Nothing more is computed unless a derivative is asked for."""
    if not is_traced(task):
        return fit
    assert fit.records is not None
    records, status = fit.records, jnp.asarray(fit.status)
    last = jax.tree.map(lambda column: column[fit.num_records - 1], (records.loss, records.metrics))
    found = Found(
        Outcome(fit.params, *last),
        (status == TOLERANCE) | (status == DTYPE),
        min(-(-task.budget // task.problem.evaluation_size), MAX_STEPS),
    )
    outcome = CompiledCode.of(task).jit(_outcome)(task, found)
    loss, metrics = jax.tree.map(
        lambda column, own: jnp.asarray(column).at[fit.num_records - 1].set(own),
        (records.loss, records.metrics),
        tuple(outcome[1:]),
    )
    return fit._replace(params=outcome.params, records=records._replace(loss=loss, metrics=metrics))


def without_derivative(result: MinimizeResult) -> MinimizeResult:
    return _refusing(result) if is_traced(result) else result


def _outcome(task: Task, found: Found) -> Outcome:
    return outcome_of(_REPORTS, task, found)


@jax.custom_jvp
def _refusing(result: MinimizeResult) -> MinimizeResult:
    return result


@_refusing.defjvp
def _refuse(primals: object, tangents: object) -> tuple[MinimizeResult, MinimizeResult]:
    raise ValueError(
        "minimize has a derivative only on a finite sum whose loss takes no key. Fix a sample, and "
        "pass it to hx.finite_sum."
    )
