"""The job behind a fit with no exact gradient, and its result."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import outline, real_dtype, select
from hybrid_optax._engine.result import History, MinimizeResult, Result
from hybrid_optax._engine.setup import Setup
from hybrid_optax._minimize.confirmation import mean_over
from hybrid_optax._minimize.saving_job import SavingJob
from hybrid_optax._minimize.watching import fresh_batches, is_confirmed_again, watch_of
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import NON_FINITE, RUNNING, TOLERANCE

_PAIRED_BATCHES, _DEVIATIONS = 64, 3


class StreamJob(SavingJob):
    """A job that may end before its last record."""

    _first_record = 0

    def take_over(self, earlier: MinimizeResult) -> bool:
        """Starts where that fit's gradients are paid for. Returns whether any steps are left.

        The job must have been made with that fit's params.
        """
        state, spent = self._progress.state, int(earlier.history.grad_evals[-1])
        planned = History(*state.records, *state.grad_evals).grad_evals
        position = math.ceil(np.interp(spent, planned, self._positions))
        if position >= self._positions[-1]:
            return False
        self._take_pieces(0, lambda: None)
        state = self._progress.state
        watch, fresh = watch_of(state.iterate.opt_state), state.iterate.opt_state
        optimizer = fresh if watch is None else fresh[0]
        is_same_kind = outline(optimizer) == outline(earlier.opt_state)
        if is_same_kind and earlier.succeeded:
            optimizer = self._placement.put(earlier.opt_state)
        state = state._replace(
            iterate=state.iterate._replace(
                opt_state=optimizer if watch is None else (optimizer, watch)
            ),
            records=jax.tree.map(lambda own: jnp.broadcast_to(own[0], own.shape), state.records),
        )
        self._first_record = int(np.searchsorted(self._positions, position, side="right"))
        self._continue_from(self._first_record - 1, state)
        self._progress = self._progress._replace(position=position)
        return True

    def is_confirmed(self, tolerance: Tolerance) -> bool:
        """For a job that has converged, whether the problem in hand bears that out."""
        with self._placement.tracing():
            check = self._code.jit(is_confirmed_again)
            return bool(check(self._work.setup, self._progress.state, tolerance))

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
            history = jax.tree.map(lambda column: column[self._first_record : int(count)], history)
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
