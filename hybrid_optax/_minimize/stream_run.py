"""Drives one run of a fit on a stream, and builds its result."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import map_nodes, real_dtype, select, structure_and_shapes
from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.results import History, Result, with_hessian_counts
from hybrid_optax._engine.setup import Setup
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.outcome import result_of
from hybrid_optax._jobs.work import KernelWork
from hybrid_optax._minimize.confirmation import mean_over
from hybrid_optax._minimize.limits import Limits
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.stopping import fresh_batches, is_confirmed_again, stopping_state_of
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import NON_FINITE, RUNNING, TOLERANCE_MET
from hybrid_optax._transforms.newton.transformation import HybridNewtonState

# An earlier record replaces the last params if its loss on 64 batches is 3 standard errors lower.
_PAIRED_BATCHES, _STANDARD_ERRORS = 64, 3


class StreamRun:
    """One run on a stream, which may converge before its last record."""

    def __init__(self, work: KernelWork, limits: Limits, params_name: str) -> None:
        """`params_name` is the name of the metric that holds each record's params."""
        self._work, self._driver = work, Driver(work, limits.as_saved())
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
        last, is_met = (
            jnp.where(stopping.last_record > 0, stopping.last_record, last),
            stopping.is_met,
        )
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
