"""`minimize` where there is no exact gradient: on an expectation, or a loss that takes a key."""

import dataclasses
import itertools
import os
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.cost import WORD
from hybrid_optax._engine.results import History
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.checkpoint import latest_save
from hybrid_optax._jobs.devices import shardings_of
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._minimize.autosave import Autosave
from hybrid_optax._minimize.limits import Limits, smaller_budget
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.stream_run import StreamRun
from hybrid_optax._minimize.watching import UntilConfirmed, Watched
from hybrid_optax._newton.status import NON_FINITE, RUNNING, STATUSES
from hybrid_optax.methods._auto import HybridNewton, on_a_stream
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem

_RECORDS = 10


class StreamFit:
    """Takes the checked arguments of `minimize`.

    A run's records are spaced by its budget. So a saved fit that is given other limits goes on as
    a new run, which saves to a folder of its own.
    """

    def __init__(
        self,
        problem: Problem,
        key: jax.Array,
        limits: Limits,
        metrics: Metrics | None,
        mesh: Mesh | None,
    ) -> None:
        self._problem, self._key, self._limits, self._mesh = problem, key, limits, mesh
        self._is_named = metrics is None or isinstance(metrics, Mapping)
        given: Arrays = metrics or {} if self._is_named else {"": as_pytree("metrics", metrics)}  # type: ignore[arg-type]
        self._params_name = "_" + max(map(str, given), key=len, default="")
        self._metrics = {**given, self._params_name: lambda point: point}

    def result(
        self, params: optax.Params, checkpoint: FilePath | None, progress: bool | str
    ) -> MinimizeResult:
        """Runs until the tolerance is confirmed or the budget is spent."""
        saved = None if checkpoint is None else self._saved_limits(checkpoint)
        run = self._new_run(params, self._key, saved or self._limits)
        fit = run.finish(Autosave(checkpoint, saved or self._limits), progress, self._params_name)
        if checkpoint is not None and saved is not None:
            fit = self._continued(run, fit, saved, checkpoint, progress)
        values = fit.history.metrics
        history = dataclasses.replace(fit.history, metrics=values if self._is_named else values[""])
        return dataclasses.replace(fit, history=history)

    def _continued(
        self,
        run: StreamRun,
        fit: MinimizeResult,
        limits: Limits,
        directory: FilePath,
        progress: bool | str,
    ) -> MinimizeResult:
        """`fit` is the result of `run`, which was restored and had those limits."""
        for number in itertools.count(1):
            folder = f"{os.fspath(directory).rstrip('/')}/continued-{number}"
            saved = self._saved_limits(folder)
            if saved is None and self._is_final(run, fit, limits):
                break
            limits = saved or self._limits
            run = self._new_run(fit.params, jax.random.fold_in(self._key, number), limits)
            if not run.take_over(fit):
                return dataclasses.replace(fit, _status=0 * fit._status + RUNNING)  # noqa: SLF001
            more = run.finish(Autosave(folder, limits), progress, self._params_name)
            fit = dataclasses.replace(more, history=_joined(fit.history, more.history))
            if saved is None:
                break
        return fit

    def _is_final(self, run: StreamRun, fit: MinimizeResult, limits: Limits) -> bool:
        if fit.converged:
            return run.is_confirmed(self._limits.tolerance)
        return fit.status == STATUSES[NON_FINITE] or limits.budget == self._limits.budget

    def _saved_limits(self, directory: FilePath) -> Limits | None:
        if (latest := latest_save(directory)) is None:
            return None
        limits = Limits.saved_in(latest[1]) or self._limits_of_sizes(latest[1]["exact"])
        if self._limits.budget < limits.budget:
            raise smaller_budget(directory)
        return limits

    def _limits_of_sizes(self, sizes: Arrays) -> Limits:
        """For a save that has no limits, a budget that would have given `hybrid_sgd` its sizes."""
        first, steps = sizes["batch_size"], sizes["num_steps"]
        cost = first + 2 * sizes.get("second_batch_size", first)
        least = sizes["init_batch_size"] + (steps - 1) * cost
        if self._limits.budget in range(least, least + cost):
            return self._limits
        has_same_batch = on_a_stream(self._problem, least).batch_size == first
        return self._limits._replace(budget=least if has_same_batch else least + cost - 1)

    def _new_run(self, params: optax.Params, key: jax.Array, limits: Limits) -> StreamRun:
        def driver_of(method: Method) -> Driver:
            earlier = method.recipe.predecessor
            # Only `hybrid_newton` estimates its gap, and rows on disk cannot be drawn at will.
            is_in_memory = self._problem.storage.out_of_core is None
            can_confirm = isinstance(method.recipe, HybridNewton) and is_in_memory
            if can_confirm:
                products = jnp.zeros(_RECORDS + 1, jnp.int32)
                method = method.with_recipe(Watched(method.recipe, products))
            prepared = prepared_run(
                method, self._problem, params, key, _RECORDS, self._metrics, self._mesh
            )
            if can_confirm:
                setup, shardings = prepared.work.setup, shardings_of(prepared.params)
                prepared = prepared._replace(
                    work=UntilConfirmed(setup, shardings, limits.tolerance)
                )
            return Driver(prepared, lambda: None if earlier is None else driver_of(earlier))

        return StreamRun(driver_of(on_a_stream(self._problem, limits.budget)))


def _joined(first: History, second: History) -> History:
    """The second counts its gradients from the start of the first, but not its products."""
    columns = ((own.loss, own.grad_norm, own.metrics) for own in (first, second))
    gradients = np.concatenate([first.grad_evals, second.grad_evals])
    products = np.concatenate([first.hessian_evals, first.hessian_evals[-1] + second.hessian_evals])
    words = (
        word.astype(np.int32) for own in (gradients, products) for word in np.divmod(own, WORD)
    )
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *columns)
    return dataclasses.replace(History(*joined, *map(jnp.asarray, words)), _prices=(WORD, 1))
