"""A fit on a stream, which is an expectation or a loss that takes a key."""

import dataclasses
import itertools
import math
import os
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import as_pytree, map_nodes, real_dtype, select, structure_and_shapes
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._compat import old_fits
from hybrid_optax._compat.old_saves import with_saved_method
from hybrid_optax._engine.records import WORD
from hybrid_optax._engine.results import History, Result, with_hessian_counts
from hybrid_optax._engine.setup import Metrics, Setup
from hybrid_optax._jobs.checkpoint import latest_save
from hybrid_optax._jobs.devices import shardings_of
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.job import result_of
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._jobs.work import KernelWork
from hybrid_optax._minimize.implicit import without_derivative
from hybrid_optax._minimize.result import (
    MinimizeResult,
    out_of_budget,
    warn_unless_stream_converged,
)
from hybrid_optax._minimize.stopping import (
    UntilConfirmed,
    WithStoppingState,
    fresh_batches,
    is_confirmed_again,
    mean_over,
    stopping_state_of,
)
from hybrid_optax._minimize.task import Limits
from hybrid_optax._newton.objective import NON_FINITE, RUNNING, STATUSES, TOLERANCE_MET, Tolerance
from hybrid_optax._transforms.newton.transformation import HybridNewtonState
from hybrid_optax.methods._auto import HybridNewton, stream_method
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem

# An earlier record replaces the last params if its loss on 64 batches is 3 standard errors lower.
_PAIRED_BATCHES, _STANDARD_ERRORS = 64, 3

_NUM_RECORDS = 10


class StreamRun:
    """One run on a stream, which may converge before its last record."""

    def __init__(self, work: KernelWork, limits: Limits, params_name: str) -> None:
        """`params_name` is the name of the metric that holds each record's params."""
        self._work, self._driver = work, Driver(work, limits.as_saved)
        self._params_name, self._first_record = params_name, 0

    def take_over(self, earlier: MinimizeResult) -> bool:
        """Makes this run continue an earlier fit, and returns whether any steps are left.

        It skips the steps whose cost that fit has already spent, and keeps the optimizer's state if
        that fit succeeded and the state has the same structure. The run must have been made with
        that fit's params.
        """
        work, spent = self._work, int(earlier.history.grad_evals[-1])
        planned = History(*work.state.records, *work.state.grad_evals).grad_evals
        position = math.ceil(np.interp(spent, planned, work.positions))
        if position >= work.positions[-1]:
            return False
        self._driver.advance(0)
        state = work.state
        stopping, initial = stopping_state_of(state.iterate.opt_state), state.iterate.opt_state
        optimizer = initial if stopping is None else initial[0]
        is_same_kind = structure_and_shapes(optimizer) == structure_and_shapes(earlier.opt_state)
        if is_same_kind and earlier.succeeded:
            optimizer = work.placement.put(earlier.opt_state)
        state = state._replace(
            iterate=state.iterate._replace(
                opt_state=optimizer if stopping is None else (optimizer, stopping)
            ),
            records=jax.tree.map(
                lambda column: jnp.broadcast_to(column[0], column.shape), state.records
            ),
        )
        self._first_record = int(np.searchsorted(work.positions, position, side="right"))
        work.continue_from(self._first_record - 1, state, position)
        return True

    def finish(self, directory: FilePath | None, progress: bool | str) -> MinimizeResult:
        """Runs to the end, from the last save if there is one, and returns the result."""
        self._driver.finish(directory, progress)
        work, placement = self._work, self._work.placement
        run = placement.put(result_of(work))
        with placement.tracing():
            build_result = work.code.jit(_final_result, static_argnums=(2, 3))
            result, count = build_result(work.loop.setup, run, self._params_name, work.feed is None)
        if not is_traced(result):  # Slice in NumPy: JAX would compile a slice for each length.
            history = placement.to_host(result.history)
            history = jax.tree.map(lambda column: column[self._first_record : int(count)], history)
            result = dataclasses.replace(result, history=placement.from_host(history))
        return placement.to_user_mesh(result)

    def is_confirmed(self, tolerance: Tolerance) -> bool:
        """Returns whether a converged run passes its last check again, on this call's problem."""
        work = self._work
        with work.placement.tracing():
            check = work.code.jit(is_confirmed_again)
            return bool(check(work.loop.setup, work.state, tolerance))


def _final_result(
    setup: Setup, run: Result, params_name: str, can_draw: bool
) -> tuple[MinimizeResult, jax.Array]:
    """Returns the result, with its last record repeated to the full length, and the record count.

    A run that did not converge returns the params of its lowest record in the place of its last
    ones. If `can_draw` says that fresh batches can be drawn, it does so only if they confirm the
    lower loss.
    """
    params, history, stopping = run.params, run.history, stopping_state_of(run.opt_state)
    last, is_met = jnp.asarray(setup.num_records), jnp.zeros([], bool)
    if stopping is not None:
        last = jnp.where(stopping.last_record > 0, stopping.last_record, last)
        is_met = stopping.is_met
        prices = setup.method.sizes.batch_size, 0
        history = with_hessian_counts(history, stopping.products, 0 * stopping.products, prices)
    indices = jnp.minimum(jnp.arange(setup.num_records + 1), last)
    history = jax.tree.map(lambda column: column[indices], history)

    metrics, loss = dict(history.metrics), history.loss
    lowest = jnp.argmin(jnp.where(jnp.isfinite(loss), loss, jnp.inf))
    candidate = jax.tree.map(lambda column: column[lowest], metrics.pop(params_name))
    is_better = ~is_met & ~(loss[last] <= loss[lowest])
    if can_draw:
        is_better = jax.lax.cond(
            is_better, lambda: _is_lower(setup, candidate, params), lambda: is_better
        )
    status = jnp.where(is_met, TOLERANCE_MET, RUNNING)
    status = jnp.where(jnp.isfinite(loss[0] + history.grad_norm[0]), status, NON_FINITE)
    # The gap estimate is void if the run ends at a non-finite loss, or above an earlier record.
    # Without fresh batches to rule out noise, only the first record counts for that.
    has_collapsed = (is_better if can_draw else loss[last] > loss[0]) | ~jnp.isfinite(loss[last])
    opt_state = map_nodes(
        lambda state: state._replace(gap=jnp.where(has_collapsed, jnp.inf, state.gap)),
        run.opt_state if stopping is None else run.opt_state[0],
        HybridNewtonState,
    )
    result = MinimizeResult(
        select(is_better, candidate, params),
        run.sampled_params,
        opt_state,
        dataclasses.replace(history, metrics=metrics),
        run.succeeded,
        None,
        status,
    )
    return result, last + 1


def _is_lower(setup: Setup, candidate: optax.Params, params: optax.Params) -> jax.Array:
    """Returns whether the loss is significantly lower at `candidate` than at `params`.

    This is a paired test: both are evaluated on the same fresh batches.
    """
    sampler = fresh_batches(setup, 0)

    def moments(number: jax.Array) -> jax.Array:
        losses = [sampler.value_and_grad(point, number)[0] for point in (params, candidate)]
        return (losses[0] - losses[1]) ** jnp.arange(1, 3)

    decrease, mean_square = mean_over(moments, 0, _PAIRED_BATCHES, jnp.zeros(2, real_dtype(params)))
    standard_error = jnp.sqrt(jnp.maximum(mean_square - decrease**2, 0) / (_PAIRED_BATCHES - 1))
    # The negated form is also true if the loss at `params` is not finite.
    return ~(decrease <= _STANDARD_ERRORS * standard_error)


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
