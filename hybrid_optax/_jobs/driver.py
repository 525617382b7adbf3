"""Drives the compiled kernel from the host.

A run is split into pieces. Each piece is one call of the compiled `advance`, and between two of
them Python can handle Ctrl-C, update a progress bar or save a checkpoint.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import structure_and_shapes
from hybrid_optax._base.types import FilePath, T
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.checkpoint import Identity
from hybrid_optax._jobs.compiling import CompiledCode, compiler_options
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.fingerprint import (
    PROBLEM_AT_START,
    fingerprint,
    is_undefined_at_probe,
    loss_and_norm,
    probe,
)
from hybrid_optax._jobs.pacing import Pacer
from hybrid_optax._jobs.progress import progress_bar, require_no_progress_bar
from hybrid_optax._jobs.work import Prepared, Work

# An empty piece that takes longer than this may have included a compilation.
_MAX_SECONDS_WITHOUT_COMPILING = 0.01


class _Progress(NamedTuple):
    """How far a driver has got. It is one object, so that an interrupt cannot half update it.

    Attributes:
        records_done: The number of records taken, not counting the initial one.
        recorded: The state at the last record.
        position: The position of `state`.
        state: The latest state. Once `advance` has ended, it is ahead of `recorded` only after an
            interrupt.
    """

    records_done: int
    recorded: State
    position: int
    state: State


class Driver:
    """Holds the state of a run or a sweep and advances it, for `Job` and for `minimize`."""

    def __init__(
        self,
        prepared: Prepared,
        predecessor: Callable[[], "Driver | None"] = lambda: None,
        *,
        donates_state: bool = False,
    ) -> None:
        """Places the work on its devices and builds the initial state.

        Args:
            prepared: What to run.
            predecessor: Returns the driver that the same call made in an earlier release, or None
                if that release ran the same method.
            donates_state: Whether each piece may overwrite the buffers of its input state. An
                interrupt then leaves no valid state.
        """
        work, self.params, self.placement, self._settings, self.constants, self.feed = prepared
        self.work, self.predecessor = self.placement.put(work), predecessor
        self.code, self.positions = CompiledCode.of(work), work.setup.record_positions
        with self.placement.tracing():
            state = self.code.jit(type(work).init)(self.work, self.params)
        self.continue_from(0, state)
        self._options = () if self.is_traced else compiler_options(work.setup, state)
        self._donates_state = donates_state and self.feed is None and not self.is_traced

    @property
    def state(self) -> State:
        return self._progress.state

    @property
    def recorded(self) -> State:
        """The state at the last record."""
        return self._progress.recorded

    @property
    def records_done(self) -> int:
        return self._progress.records_done

    @property
    def done(self) -> bool:
        return self.records_done == self.work.setup.num_records

    @property
    def is_traced(self) -> bool:
        """Whether the driver is inside a JAX transformation, such as `jit` or `vmap`."""
        # Under `vmap`, the initial state is concrete if only the problem is batched.
        return is_traced(self.state, self.work)

    @property
    def has_stopped(self) -> bool:
        """Whether the work has ended before its last record."""
        return not self.is_traced and self.work.has_stopped(self.state)

    def position_of(self, record: int) -> int:
        """Returns the position of the state that has `record` records done."""
        return int(self.positions[record]) if record else self.work.first_position

    def continue_from(self, record: int, state: State, position: int | None = None) -> None:
        """Sets the state, which is at `record` or at a `position` before the next record."""
        position = self.position_of(record) if position is None else position
        self._progress = _Progress(record, state, position, state)

    def advance(
        self,
        target: int | None = None,
        progress: bool | str = False,
        after_record: Callable[[], object] = lambda: None,
    ) -> None:
        """Runs up to the record numbered `target`, by default the last.

        `after_record` is called after each piece that reaches a new record.
        """
        total = self.work.setup.num_records
        target = total if target is None else min(target, total)
        goal = int(self.positions[target])
        if self.is_traced:
            require_no_progress_bar(progress)
            self.continue_from(target, self._state_at(goal))
            return
        reading = self.feed.reading() if self.feed else contextlib.nullcontext()
        with progress_bar(progress, total, self.records_done) as show, reading:
            while self._progress.position < goal and not self.has_stopped:
                before = self.records_done
                self._take_piece(goal)
                if self.records_done > before:
                    after_record()
                show(self.records_done)

    def with_setup(self, setup: Setup) -> Work:
        """Returns the work with its setup replaced."""
        return dataclasses.replace(self.work, setup=setup)  # type: ignore[type-var]

    @functools.cached_property
    def identity(self) -> Identity:
        """The settings and measurements by which a checkpoint tells this job from another."""
        setup = self.work.setup
        with self.placement.tracing():
            point = self.code.jit(probe)(self.params)
        measured = self._measure_entries(fingerprint, point)
        if is_undefined_at_probe(measured):
            measured[PROBLEM_AT_START] = self._measure_entries(_loss_at, self.params)
        exact = setup.method.sizes._asdict() | {
            "num_records": setup.num_records,
            "problem.size": setup.problem.size,
            "key": np.asarray(jax.random.key_data(setup.key)).tolist(),
        }
        close = {**self._settings, **measured}
        numbers = {name: np.ravel(values).tolist() for name, values in close.items()}
        return Identity(exact, numbers, self.work.contents())

    def _measure_entries(
        self, function: Callable[[Setup, optax.Params], T], point: optax.Params
    ) -> T:
        """Returns `function(setup, starting params)` for each entry of the work.

        `function` may evaluate the problem only at `point`, because data that is out of core is
        streamed for that one point in advance.
        """
        work = self.work if self.feed is None else self.with_setup(self.feed.evaluated_at(point))
        with self.placement.tracing():
            compiled = self.code.jit(_map_and_replicate, static_argnums=(0, 3))
            return compiled(function, work, self.params, self.placement.mesh)

    def _take_piece(self, goal: int) -> None:
        """Runs one piece towards the position `goal`, and reports its time to the pacer."""
        begin = self._progress.position
        if self.feed is not None:  # If a data source fails, at most one record's work is lost.
            goal = min(goal, int(self.positions[self.records_done + 1]))
        end = self._pacer.next_end(begin, goal)
        state, seconds = self._timed_piece(end)
        record = int(np.searchsorted(self.positions, end))
        if record and self.positions[record] == end:
            self.continue_from(record, state)
        else:
            self._progress = self._progress._replace(position=end, state=state)
        if not self.has_stopped:  # A piece that was cut short would seem fast.
            self._pacer.observe(begin, end, seconds)

    def _state_at(self, end: int) -> State:
        """Returns the state at position `end`, without storing it."""
        donated = (1,) if self._donates_state else ()

        def run_kernel(setup: Setup, state: State, begin: int, end: int) -> State:
            with self.placement.tracing():
                advance = self.code.jit(type(self.work).advance, self._options, (), donated)
                return advance(self.with_setup(setup), state, np.int32(begin), np.int32(end))

        if self.feed is None:
            return run_kernel(self.work.setup, self.state, self._progress.position, end)
        return self.feed.advance(run_kernel, self.state, self._progress.position, end)

    def _timed_piece(self, end: int) -> tuple[State, float]:
        start = time.perf_counter()
        state = self._state_at(end)
        jax.block_until_ready(state.succeeded)
        return state, self.placement.max_over_processes(time.perf_counter() - start)

    def _time_empty_piece(self) -> float:
        """Returns the time in seconds of a piece that takes no steps."""
        state, seconds = self._timed_piece(self._progress.position)
        if self._donates_state:
            self.continue_from(self.records_done, state)
        return seconds

    @functools.cached_property
    def _pacer(self) -> Pacer:
        """The pacer, which chooses the length of each piece.

        Jobs with the same code and shapes share one, so a short job that is repeated runs in one
        piece.
        """
        shape = (structure_and_shapes((self.work, self.params)), self.placement.mesh)
        if shape not in self.code.pacers:
            overhead = self._time_empty_piece()
            if overhead > _MAX_SECONDS_WITHOUT_COMPILING:
                overhead = self._time_empty_piece()
            num_params = optax.tree.size(self.params)
            self.code.pacers[shape] = Pacer(self.work.setup, overhead, num_params)
        return self.code.pacers[shape]


def restored(driver: Driver, directory: FilePath) -> Driver | None:
    """Restores the driver from the latest save and returns it, or returns None if there is none.

    If the save belongs to the driver's predecessor, that is restored and returned instead.
    """
    try:
        found = checkpoint.restore(directory, driver.recorded, driver.identity)
    except checkpoint.AnotherJobError:
        if (earlier := driver.predecessor()) is not None:
            with contextlib.suppress(checkpoint.AnotherJobError):
                return restored(earlier, directory)
        raise
    if found is None:
        return None
    driver.continue_from(*found)
    return driver


def _map_and_replicate(
    function: Callable[..., T], work: Work, params: optax.Params, mesh: Mesh | None
) -> T:
    return replicate(work.map_entries(function, (), params), mesh)


def _loss_at(setup: Setup, params: optax.Params) -> jax.Array:
    return loss_and_norm(setup.problem.evaluate(params))
