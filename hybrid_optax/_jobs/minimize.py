"""A problem solved to a tolerance: `auto`, a stopping rule, and an account of how it ended."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, non_negative
from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.trees import norm, select
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.result import History, MinimizeResult, Result
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._engine.until_stopped import has_stopped
from hybrid_optax._jobs.advice import warn_unless_converged
from hybrid_optax._jobs.derivatives import differentiable, held_constant, without_derivative
from hybrid_optax._jobs.inputs import checked_start
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.run import job_parts
from hybrid_optax._stages.safeguard import feasible
from hybrid_optax._stages.stopping import NON_FINITE, RUNNING, stopping_state
from hybrid_optax._transforms.proximal import Penalty, require_penalty
from hybrid_optax.methods._auto import to_tolerance
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem

_RECORDS_ON_A_STREAM = 10


def minimize(
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    *,
    tol: ArrayLike = 1e-6,
    max_epochs: float = 1000,
    penalty: Penalty | None = None,
    metrics: Metrics | None = None,
    progress: bool | str = False,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
) -> MinimizeResult:
    """Minimizes a finite sum to a tolerance, with nothing to tune. It works in `jit` and `vmap`.

    It returns the best params that it has seen. Outside `jit` it warns unless it has converged.
    `jax.grad` goes through the params, and the last record's loss and metrics, to anything that
    the loss, the data or the penalty depends on.

    An expectation, or a loss that takes a key, has no exact gradient to check: there it spends
    all of `max_epochs` on `hx.hybrid_sgd()`, and never claims convergence.

    Args:
        problem: From `finite_sum`, `expectation`, `out_of_core` or `hx.problems`.
        params: The starting point, a pytree. One outside a constraint is projected first.
        key: Decides every sample.
        tol: The relative gap to reach, f − f* ≤ tol·|f|. With 0, as far as the dtype allows.
        max_epochs: The budget, in passes over the data; on an expectation, over `eval_size`
            samples.
        penalty: ψ, a penalty or constraint from `hx.prox`. Then f stands for f + ψ.
        metrics: As in `run`, taken at each snapshot.
        progress: As in `run`.
        mesh: As in `run`.
        checkpoint: A directory to save to as it goes. The same call made again continues from
            there. Needs the extra `checkpoint`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
        >>> result = hx.minimize(problem, 0.0, jax.random.key(0))
        >>> round(float(result.params), 2), bool(result.converged), result.status
        (4.0, True, 'tolerance met')
    """
    problem, params, key = checked_start(problem, params, key)
    if penalty is not None:
        require_penalty(penalty)
    tol = non_negative("tol", tol)
    method, stops = to_tolerance(problem, tol, max_epochs, penalty)
    if stops:
        start = feasible(penalty, params)
        parts = job_parts(method, problem, start, key, None, metrics, mesh)
        work, start, placement, constants, settings, feed = parts
        settings |= {"`tol`": tol}
        job = _Minimization(*held_constant((work, start)), placement, constants, settings, feed)
        job.saving_to(checkpoint).advance(progress=progress)
        with placement.tracing():
            result = differentiable(job.result(), work.setup, penalty, max_epochs)
            result = _centred(result, problem, penalty)
        result = placement.hand_back(result)
    else:
        result = _best_record(method, problem, params, key, metrics, progress, mesh, checkpoint)
        result = without_derivative(result)
    if not is_traced(result):
        warn_unless_converged(result, stops)
    return result


class _Saving(Job[Result]):
    """A job that can save itself after each piece that reaches a record."""

    _directory: FilePath | None = None

    def saving_to(self, directory: FilePath | None) -> Self:
        if directory is None:
            return self
        if self._is_traced():
            raise ValueError("`checkpoint` cannot be saved inside jit, vmap or grad; leave it out.")
        self._directory = directory
        return self.restore(directory, missing_ok=True)

    def _take_piece(self, goal: int) -> None:
        before = self.records_done
        super()._take_piece(goal)
        if self._directory is not None and self.records_done > before:
            self.save(self._directory)


class _Minimization(_Saving):
    """A job that ends when its optimizer says so."""

    def _is_traced(self) -> bool:
        # Under `vmap`, the first state is plain if only the problem is mapped.
        return is_traced(self._progress.state, self._work)

    def _gives_up_its_state(self) -> bool:
        # No user holds this job, and fresh memory for a large state takes as long as a stage.
        return self._feed is None and not self._is_traced()

    def _has_stopped(self) -> bool:
        return has_stopped(self._progress.state)

    def result(self) -> MinimizeResult:
        state = self._progress.state
        found = stopping_state(state.iterate.opt_state)
        history = History(*state.records, *state.grad_evals)
        if is_traced(state):  # Shapes are fixed, so the last record fills the rest.
            taken = jnp.minimum(jnp.arange(len(history.loss)), found.snapshots - 1)
            history = jax.tree.map(lambda column: column[taken], history)
        else:  # On the host, since JAX would compile a slice for each length.
            count = int(found.snapshots)
            history = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[:count], history))
        best, opt_state = found.inner.best_params, state.iterate.opt_state
        return MinimizeResult(best, best, opt_state, history, state.succeeded, None, found.status)


def _centred(result: MinimizeResult, problem: Problem, penalty: Penalty | None) -> MinimizeResult:
    params = problem.centred(result.params, penalty is not None)
    if penalty is not None and params is not result.params:
        inside = norm(optax.tree.sub(feasible(penalty, params), params)) == 0
        no_higher = penalty.value(params) <= penalty.value(result.params)
        params = select(inside & no_higher, params, result.params)
    return dataclasses.replace(result, params=params, sampled_params=params)


def _best_record(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    metrics: Metrics | None,
    progress: bool | str,
    mesh: Mesh | None,
    checkpoint: FilePath | None,
) -> MinimizeResult:
    """Runs to the end, and returns the params of the record with the least loss."""
    named = metrics is None or isinstance(metrics, Mapping)
    recorded: Arrays = dict(metrics or {}) if named else {"": as_pytree("metrics", metrics)}  # type: ignore[arg-type]
    own = "_" + max(map(str, recorded), key=len, default="")
    recorded[own] = lambda point: point
    job = _Saving(*job_parts(method, problem, params, key, _RECORDS_ON_A_STREAM, recorded, mesh))
    result = job.saving_to(checkpoint).advance(progress=progress).result()
    values, loss = dict(result.history.metrics), result.history.loss
    lowest = jnp.argmin(jnp.where(jnp.isfinite(loss), loss, jnp.inf))
    best = jax.tree.map(lambda column: column[lowest], values.pop(own))
    history = dataclasses.replace(result.history, metrics=values if named else values[""])
    status = jnp.where(jnp.isfinite(loss[0] + history.grad_norm[0]), RUNNING, NON_FINITE)
    return MinimizeResult(
        best, result.sampled_params, result.opt_state, history, result.succeeded, None, status
    )
