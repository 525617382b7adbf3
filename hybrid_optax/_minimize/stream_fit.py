"""Directs a fit on a stream: an expectation, or a loss that takes a key."""

import dataclasses
import itertools
import os
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._compat import old_fits
from hybrid_optax._compat.old_saves import with_saved_method
from hybrid_optax._engine.cost import WORD
from hybrid_optax._engine.results import History, with_hessian_counts
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.checkpoint import latest_save
from hybrid_optax._jobs.devices import shardings_of
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._jobs.work import KernelWork
from hybrid_optax._minimize.advice import warn_unless_stream_converged
from hybrid_optax._minimize.derivatives import without_derivative
from hybrid_optax._minimize.limits import Limits
from hybrid_optax._minimize.result import MinimizeResult, out_of_budget
from hybrid_optax._minimize.stopping import UntilConfirmed, WithStoppingState
from hybrid_optax._minimize.stream_run import StreamRun
from hybrid_optax._newton.status import NON_FINITE, STATUSES
from hybrid_optax.methods._auto import HybridNewton, stream_method
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem

_NUM_RECORDS = 10


class StreamFit:
    """One call of `minimize` on a problem with no exact gradient. Its arguments are checked.

    The spacing of a run's records depends on its budget. So a saved fit that is resumed with other
    limits continues as a new run, which saves to a subfolder of its own.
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
        self._metrics_are_named = metrics is None or isinstance(metrics, Mapping)
        given: Arrays = metrics or {}
        if not self._metrics_are_named:
            given = {"": as_pytree("metrics", given)}
        # An extra metric records the params. Its name is longer than the user's, so it is unique.
        self._params_name = "_" + max(map(str, given), key=len, default="")
        self._metrics = {**given, self._params_name: lambda point: point}

    def result(
        self, params: optax.Params, checkpoint: FilePath | None, progress: bool | str
    ) -> MinimizeResult:
        """Runs until the tolerance is confirmed or the budget is spent."""
        saved = None if checkpoint is None else self._saved_limits(checkpoint)
        limits = saved or self._limits

        def first_run(method: Method) -> tuple[StreamRun, MinimizeResult]:
            run = self._new_run(method, params, self._key, limits)
            return run, run.finish(checkpoint, progress)

        run, fit = with_saved_method(first_run, stream_method(self._problem, limits.budget))
        if checkpoint is not None and saved is not None:
            fit = self._continued(run, fit, saved, checkpoint, progress)
        values = fit.history.metrics
        history = dataclasses.replace(
            fit.history, metrics=values if self._metrics_are_named else values[""]
        )
        if not is_traced(fit):
            warn_unless_stream_converged(fit)
        return without_derivative(dataclasses.replace(fit, history=history))

    def _continued(
        self,
        run: StreamRun,
        fit: MinimizeResult,
        limits: Limits,
        directory: FilePath,
        progress: bool | str,
    ) -> MinimizeResult:
        """Follows a restored run with its saved continuations, then a new one if the limits ask.

        `fit` is the result of `run`, and `limits` are the ones that `run` was saved with.
        """
        for number in itertools.count(1):
            folder = f"{os.fspath(directory).rstrip('/')}/continued-{number}"
            saved = self._saved_limits(folder)
            if saved is None and self._is_final(run, fit, limits):
                break
            limits = saved or self._limits
            method = stream_method(self._problem, limits.budget)
            run = self._new_run(method, fit.params, jax.random.fold_in(self._key, number), limits)
            if not run.take_over(fit):
                return out_of_budget(fit)
            continuation = run.finish(folder, progress)
            fit = dataclasses.replace(
                continuation, history=_concatenated(fit.history, continuation.history)
            )
            if saved is None:
                break
        return fit

    def _is_final(self, run: StreamRun, fit: MinimizeResult, limits: Limits) -> bool:
        """Returns whether `fit`, which ran under `limits`, needs no continuation in this call."""
        if fit.converged:
            return run.is_confirmed(self._limits.tolerance)
        return fit.status == STATUSES[NON_FINITE] or limits.budget == self._limits.budget

    def _saved_limits(self, directory: FilePath) -> Limits | None:
        """Returns the limits of the last save, or None if there is no save.

        It raises an error if their budget is larger than that of this call.
        """
        if (latest := latest_save(directory)) is None:
            return None
        saved = Limits.saved_in(latest[1])
        saved = saved or old_fits.inferred_limits(self._problem, self._limits, latest[1]["exact"])
        self._limits.require_budget_of(saved, directory)
        return saved

    def _new_run(
        self, method: Method, params: optax.Params, key: jax.Array, limits: Limits
    ) -> StreamRun:
        """Prepares a run from `params`, with convergence checks where those are possible."""
        # Only `hybrid_newton` estimates its gap, and a check needs random access to the rows.
        is_in_memory = self._problem.storage.out_of_core is None
        can_confirm = isinstance(method.recipe, HybridNewton) and is_in_memory
        if can_confirm:
            products = jnp.zeros(_NUM_RECORDS + 1, jnp.int32)
            method = method.with_recipe(WithStoppingState(method.recipe, products))
        prepared = prepared_run(
            method, self._problem, params, key, _NUM_RECORDS, self._metrics, self._mesh
        )
        if can_confirm:
            setup, shardings = prepared.loop.setup, shardings_of(prepared.params)
            prepared = prepared._replace(loop=UntilConfirmed(setup, shardings, limits.tolerance))
        return StreamRun(KernelWork(prepared), limits, self._params_name)


def _concatenated(first: History, second: History) -> History:
    """Concatenates the histories of a run and its continuation.

    The gradient counts of `second` already include those of `first`, but its product counts do not.
    """
    columns = ((part.loss, part.grad_norm, part.metrics) for part in (first, second))
    gradients = np.concatenate([first.grad_evals, second.grad_evals])
    products = np.concatenate([first.hessian_evals, first.hessian_evals[-1] + second.hessian_evals])
    words = [jnp.asarray(x, jnp.int32) for n in (gradients, products) for x in np.divmod(n, WORD)]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *columns)
    # With these weights, the two counts behind `hessian_evals` act as a high and a low word.
    return with_hessian_counts(History(*joined, *words[:2]), words[2], words[3], (WORD, 1))
