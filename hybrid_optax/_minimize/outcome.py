"""Builds the `MinimizeResult` of a fit on a finite sum."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import norm, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.results import History
from hybrid_optax._jobs.devices import Placement
from hybrid_optax._minimize.fit import Progress
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import NON_FINITE
from hybrid_optax._stages.proximal import project_if_constrained
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem


class MinimizeState(NamedTuple):
    """The `opt_state` of a fit on a finite sum, which needs only its params to continue.

    Attributes:
        best_params: The best params that the fit has seen.
    """

    best_params: optax.Params


def result_of(
    task: Task, end: Progress, problem: Problem, start: optax.Params, placement: Placement
) -> MinimizeResult:
    """Returns the result of a finished fit, with its params on the devices of `start`.

    The params of `end` must be in the user's units.
    """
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
        params = placement.from_host(end.params, start)
    params = _canonical(params, problem, task.penalty)
    evals_per_count = task.problem.evaluation_size, task.plan.matrix_rows * task.coordinates.size
    history = dataclasses.replace(History(*records), _prices=evals_per_count)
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
