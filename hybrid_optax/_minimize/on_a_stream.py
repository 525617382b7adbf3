"""`minimize` where there is no exact gradient: on an expectation, or a loss that takes a key."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.trees import real_dtype, select
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.result import MinimizeResult, Result
from hybrid_optax._engine.setup import Metrics, Setup
from hybrid_optax._jobs.run import job_parts
from hybrid_optax._minimize.confirmation import mean_over
from hybrid_optax._minimize.saving_job import SavingJob
from hybrid_optax._minimize.watching import UntilConfirmed, Watched, fresh_batches, watch_of
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import NON_FINITE, RUNNING, TOLERANCE
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._out_of_core import OutOfCore
from hybrid_optax.problems._problem import Problem

_RECORDS = 10
_PAIRED_BATCHES, _DEVIATIONS = 64, 3


def fit_on_a_stream(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    tolerance: Tolerance,
    metrics: Metrics | None,
    progress: bool | str,
    mesh: Mesh | None,
    checkpoint: FilePath | None,
) -> MinimizeResult:
    """Runs until the tolerance is confirmed or the budget is spent."""
    named = metrics is None or isinstance(metrics, Mapping)
    recorded: Arrays = dict(metrics or {}) if named else {"": as_pytree("metrics", metrics)}  # type: ignore[arg-type]
    own = "_" + max(map(str, recorded), key=len, default="")
    recorded[own] = lambda point: point

    def job_of(chosen: Method) -> _StreamJob:
        earlier = chosen.recipe.predecessor
        # Only `hybrid_newton` estimates its gap, and rows on disk cannot be drawn at will.
        can_confirm = earlier is not None and not isinstance(problem, OutOfCore)
        if can_confirm:
            chosen = chosen.with_recipe(Watched(chosen.recipe, jnp.zeros(_RECORDS + 1, jnp.int32)))
        work, start, placement, _, settings, feed = job_parts(
            chosen, problem, params, key, _RECORDS, recorded, mesh
        )
        if can_confirm:
            work = UntilConfirmed(work.setup, work.shardings, tolerance)
            settings |= {"`tol`": tolerance.relative, "`atol`": tolerance.absolute}
        return _StreamJob(
            work,
            start,
            placement,
            None,
            settings,
            feed,
            lambda: None if earlier is None else job_of(earlier),
        )

    result = job_of(method).saving_to(checkpoint).advance(progress=progress).fitted(own)
    values = result.history.metrics
    history = dataclasses.replace(result.history, metrics=values if named else values[""])
    return dataclasses.replace(result, history=history)


class _StreamJob(SavingJob):
    """A job that may end before its last record."""

    def fitted(self, params_name: str) -> MinimizeResult:
        """`params_name` is that of the metric that holds each record's params."""
        if self._has_stopped() and not self.done:
            self._continue_from(self._work.setup.num_records, self._progress.state)
            if self._directory is not None:
                self.save(self._directory)
        run = self.result()
        with self._placement.tracing():
            end = self._code.jit(_ending, static_argnums=(2, 3))
            result, count = end(
                self._work.setup, self._placement.put(run), params_name, self._feed is None
            )
        if not is_traced(result):  # On the host, since JAX would compile a slice for each length.
            history = self._placement.to_host(result.history)
            history = jax.tree.map(lambda column: column[: int(count)], history)
            result = dataclasses.replace(result, history=self._placement.from_host(history))
        return self._placement.hand_back(result)

    def _has_stopped(self) -> bool:
        watch = watch_of(self._progress.state.iterate.opt_state)
        return watch is not None and not self._is_traced() and int(watch.last_record) > 0

    def _is_traced(self) -> bool:
        return is_traced(self._progress.state, self._work)


def _ending(
    setup: Setup, run: Result, params_name: str, can_draw: bool
) -> tuple[MinimizeResult, jax.Array]:
    """The result, with its last record repeated to the full length, and the number of records."""
    params, history, watch = run.params, run.history, watch_of(run.opt_state)
    last, is_met = jnp.asarray(setup.num_records), jnp.zeros([], bool)
    if watch is not None:
        last, is_met = jnp.where(watch.last_record > 0, watch.last_record, last), watch.is_met
        counts = {"_products": watch.products, "_matrices": 0 * watch.products}
        history = dataclasses.replace(history, **counts, _prices=(setup.method.sizes.batch_size, 0))
    taken = jnp.minimum(jnp.arange(setup.num_records + 1), last)
    history = jax.tree.map(lambda column: column[taken], history)

    metrics, loss = dict(history.metrics), history.loss
    lowest = jnp.argmin(jnp.where(jnp.isfinite(loss), loss, jnp.inf))
    rival = jax.tree.map(lambda column: column[lowest], metrics.pop(params_name))
    is_better = ~is_met & ~(loss[last] <= loss[lowest])
    if can_draw:
        is_better = jax.lax.cond(
            is_better, lambda: _is_lower(setup, rival, params), lambda: is_better
        )
    status = jnp.where(is_met, TOLERANCE, RUNNING)
    status = jnp.where(jnp.isfinite(loss[0] + history.grad_norm[0]), status, NON_FINITE)
    result = MinimizeResult(
        select(is_better, rival, params),
        run.sampled_params,
        run.opt_state if watch is None else run.opt_state[0],
        dataclasses.replace(history, metrics=metrics),
        run.succeeded,
        None,
        status,
    )
    return result, last + 1


def _is_lower(setup: Setup, rival: optax.Params, params: optax.Params) -> jax.Array:
    """Whether the loss is significantly lower at `rival`, on fresh batches that the two share."""
    sampler = fresh_batches(setup, 0)

    def moments(number: jax.Array) -> jax.Array:
        losses = [sampler.value_and_grad(point, number)[0] for point in (params, rival)]
        return (losses[0] - losses[1]) ** jnp.arange(1, 3)

    fall, square = mean_over(moments, 0, _PAIRED_BATCHES, jnp.zeros(2, real_dtype(params)))
    error = jnp.sqrt(jnp.maximum(square - fall**2, 0) / (_PAIRED_BATCHES - 1))
    # This also holds if the loss at `params` is not finite.
    return ~(fall <= _DEVIATIONS * error)
