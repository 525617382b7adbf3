"""Feeds the kernel from a data source that does not fit in memory.

The steps draw their batches from a window, which is a subset of the rows held in memory. The kernel
is stopped whenever it needs something from the host: a new window, or the loss and gradient over
all rows for a snapshot or a record.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax._engine import kernel
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import Placement
from hybrid_optax.methods._traced import Oracle
from hybrid_optax.methods._wrappers import evaluation_params, has_separate_evaluation_params
from hybrid_optax.problems._problem import ValueAndGrad, evaluation_key
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.out_of_core import (
    OutOfCore,
    Renewal,
    Supply,
    Window,
    require_untraced,
)
from hybrid_optax.problems._streamed.reading import Stream, add_chunk

_MAX_WINDOWS_PER_EPOCH = 4  # For a source that cannot seek, where each window costs a full pass.


class Feed:
    """Runs the kernel on out-of-core data.

    It holds a setup whose problem is an empty `Window`. For each call of the kernel, it fills that
    in with the current rows, and with the result of a full pass if one is needed.
    """

    def __init__(
        self, problem: OutOfCore, setup: Setup, params: optax.Params, placement: Placement
    ) -> None:
        require_untraced(setup)
        if placement.mesh is not None and placement.mesh.is_multi_process and not problem.layout:
            raise ValueError(
                "On several processes, hx.out_of_core needs `per_process=True`, and a source with "
                "only that process's rows."
            )
        self._problem, self._placement, self._setup = problem, placement, placement.put(setup)
        self._key, self._code = on_this_process(setup.key), CompiledCode.of(setup)
        chunk = problem.chunk(params, setup.key)
        stream = Stream(chunk, problem.source.size, CompiledCode.of(chunk).jit(add_chunk))
        self._empty_window = cast(Window, self._setup.problem)
        self._streams_snapshots = setup.snapshot_size == problem.size
        if self._streams_snapshots:
            with placement.tracing():
                _require_one_point(setup, params)
        self._supply = Supply(problem, stream, self._key, self._renewal(), placement.put)
        # The position and result of a record's full pass, which a snapshot there can reuse.
        self._cached_pass: tuple[int, ValueAndGrad | None] = (-1, None)

    def reading(self) -> contextlib.AbstractContextManager[None]:
        """Returns a context that keeps the data source open."""
        return self._supply.reading()

    def advance(
        self,
        run_kernel: Callable[[Setup, State, int, int], State],
        state: State,
        position: int,
        end: int,
    ) -> State:
        """Advances `state` from `position` to `end`, as the kernel's `advance` does.

        It must be called inside `reading`.
        """
        setup, lifetime = self._setup, self._supply.renewal.lifetime
        stage_length, record_positions = setup.method.sizes.num_steps, setup.record_positions
        if position < 0 <= end and setup.monitor is None:
            state = self._take_record(state, 0)
        position = max(position, 0)
        while position < end and not kernel.has_stopped(setup, state):
            record = int(np.searchsorted(record_positions, position, side="right"))
            stop = min(end, int(record_positions[record]), _next_multiple(position, lifetime))
            streamed = self._empty_window.streamed
            if self._streams_snapshots:
                stop = min(stop, _next_multiple(position, stage_length))
                if position % stage_length == 0:
                    streamed = self._snapshot(state, position)
            state = run_kernel(
                self._filled_setup(self._supply.window(position), streamed), state, position, stop
            )
            jax.block_until_ready(state.succeeded)  # The window must outlive the computation.
            if stop == record_positions[record] and setup.monitor is None:
                state = self._take_record(state, record)
            position = stop
        return state

    def evaluated_at(self, params: optax.Params) -> Setup:
        """Returns a setup whose problem can be evaluated on all rows, but only at `params`."""
        with self.reading():
            return self._filled_setup(None, self._full_pass(params, evaluation_key(), None))

    def with_any_window(self) -> Setup:
        """Returns a setup in which one window stands in for all rows, for when a sample will do."""
        return self._filled_setup(self._supply.any_window(), None)

    def _renewal(self) -> Renewal:
        """Chooses how many steps a window lasts, and whether it is collected during a full pass."""
        problem = self._problem
        sizes = self._setup.method.sizes
        draws = self._empty_window.rows.size
        if draws == problem.size:
            return Renewal(sizes.total_steps, sizes.total_steps, from_passes=not problem.seeks)
        if not problem.seeks and self._streams_snapshots and sizes.num_stages > 1:
            return Renewal(sizes.num_steps, sizes.total_steps, from_passes=True)
        if not problem.seeks:
            draws = max(draws, problem.size // _MAX_WINDOWS_PER_EPOCH)
        return Renewal(max(1, draws // max(sizes.batches)), sizes.total_steps, from_passes=False)

    def _filled_setup(self, rows: Arrays, streamed: ValueAndGrad | None) -> Setup:
        return dataclasses.replace(self._setup, problem=self._empty_window.filled(rows, streamed))

    def _snapshot(self, state: State, position: int) -> ValueAndGrad:
        """Returns the loss and gradient over all rows for the snapshot at `position`."""
        if self._cached_pass[0] == position and self._cached_pass[1] is not None:
            return self._cached_pass[1]
        with jax.set_mesh(None):
            key = jax.random.fold_in(self._key, position)
        return self._full_pass(state.iterate.params, key, position)

    def _take_record(self, state: State, record: int) -> State:
        """Returns the state with that record measured by a pass over all rows."""
        position, (params, opt_state, _) = int(self._setup.record_positions[record]), state.iterate
        with self._placement.tracing():
            if elsewhere := has_separate_evaluation_params(opt_state):
                params = self._code.jit(evaluation_params)(params, opt_state)
        streamed = self._full_pass(params, evaluation_key(), position)
        if not (elsewhere or self._problem.needs_key):
            self._cached_pass = (position, streamed)
        with self._placement.tracing():
            retake = self._code.jit(kernel.retake_record)
            return retake(self._filled_setup(None, streamed), state, np.int32(record))

    def _full_pass(
        self, params: optax.Params, key: jax.Array, position: int | None
    ) -> ValueAndGrad:
        value_and_grad = self._supply.full_pass(params, key, position)
        return (
            self._placement.put(value_and_grad)
            if self._placement.mesh
            else _uncommitted(value_and_grad)
        )


def _uncommitted(tree: Arrays) -> Arrays:
    """Returns a copy that is committed to no device, so that the kernel is not compiled twice."""
    return jax.device_put(jax.device_get(tree))


def _next_multiple(position: int, period: int) -> int:
    return (position // period + 1) * period


def _require_one_point(setup: Setup, params: optax.Params) -> None:
    """Raises ValueError if the optimizer evaluates a snapshot at more than one point."""

    def refuse(_: optax.Params) -> ValueAndGrad:
        raise ValueError(
            "This optimizer evaluates a snapshot at more points than one, as a line search does, "
            "and hx.out_of_core streams a snapshot once. Use hx.minimize, or an "
            "`init_batch_size` that a window can hold."
        )

    def first_update(setup: Setup, params: optax.Params) -> Arrays:
        optimizer, placeholder = setup.method.optimizer(params), (jnp.zeros([]), params)
        oracle = Oracle.of_one_batch(lambda _: placeholder)._replace(value_and_grad=refuse)
        return optimizer.update(placeholder, optimizer.init(params), params, oracle, restart=True)

    jax.eval_shape(first_update, setup, params)
