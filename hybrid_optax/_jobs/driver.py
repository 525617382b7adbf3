"""Runs the compiled kernel from the host, one piece at a time."""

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
from hybrid_optax._base.trees import outline
from hybrid_optax._base.types import FilePath, T
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.checkpoint import Identity
from hybrid_optax._jobs.compiling import CompiledCode, compiler_options
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.fingerprint import (
    PROBLEM,
    PROBLEM_AT_START,
    fingerprint,
    loss_and_norm,
    probe,
)
from hybrid_optax._jobs.pacing import Pacer
from hybrid_optax._jobs.progress import progress_bar, require_no_progress_bar
from hybrid_optax._jobs.work import Prepared, Work

_SURELY_NOT_COMPILING = 0.01  # Seconds.


class _Progress(NamedTuple):
    """One object, so that an interrupt finds it either updated or not.

    `recorded` is the state at the last record. `state` is ahead of it only after an interrupt.
    """

    records_done: int
    recorded: State
    position: int
    state: State


class Driver:
    """Holds the state of a run or a sweep, and advances it. `Job` and `minimize` both use one."""

    def __init__(
        self,
        prepared: Prepared,
        predecessor: Callable[[], "Driver | None"] = lambda: None,
        *,
        donates_state: bool = False,
    ) -> None:
        """Builds the first state.

        Args:
            prepared: What to run.
            predecessor: Returns the driver that the same call made in an earlier release, if that
                ran another method.
            donates_state: Let each piece overwrite the state. An interrupt then leaves none.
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
        # Under `vmap`, the first state is plain if only the problem is mapped.
        return is_traced(self.state, self.work)

    @property
    def has_stopped(self) -> bool:
        """Whether the work has ended before its last record."""
        return not self.is_traced and self.work.has_stopped(self.state)

    def position_of(self, record: int) -> int:
        return int(self.positions[record]) if record else self.work.first_position

    def continue_from(self, record: int, state: State, position: int | None = None) -> None:
        """Takes `state` as the one at that record, or at a `position` before the next."""
        position = self.position_of(record) if position is None else position
        self._progress = _Progress(record, state, position, state)

    def advance(
        self,
        target: int | None = None,
        progress: bool | str = False,
        after_record: Callable[[], object] = lambda: None,
    ) -> None:
        """Runs on to the record `target`, by default the last.

        `after_record` is called after each piece that has reached a new record.
        """
        total = self.work.setup.num_records
        target = total if target is None else min(target, total)
        goal = int(self.positions[target])
        if self.is_traced:
            require_no_progress_bar(progress)
            self.continue_from(target, self._piece(goal))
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
        return dataclasses.replace(self.work, setup=setup)  # type: ignore[type-var]

    @functools.cached_property
    def identity(self) -> Identity:
        """What a checkpoint compares, to tell this job from another."""
        setup = self.work.setup
        with self.placement.tracing():
            point = self.code.jit(probe)(self.params)
        measured = self._measured(fingerprint, point)
        # A probe where the loss is undefined would match any data.
        if not np.isfinite(measured[PROBLEM]).all():
            measured[PROBLEM_AT_START] = self._measured(_loss_at, self.params)
        exact = setup.method.sizes._asdict() | {
            "num_records": setup.num_records,
            "problem.size": setup.problem.size,
            "key": np.asarray(jax.random.key_data(setup.key)).tolist(),
        }
        close = {**self._settings, **measured}
        numbers = {name: np.ravel(own).tolist() for name, own in close.items()}
        return Identity(exact, numbers, self.work.contents())

    def _measured(self, function: Callable[[Setup, optax.Params], T], point: optax.Params) -> T:
        """Of each entry at the starting params. It may evaluate the problem at `point` alone."""
        work = self.work if self.feed is None else self.with_setup(self.feed.evaluated_at(point))
        with self.placement.tracing():
            compiled = self.code.jit(_of_each_entry, static_argnums=(0, 3))
            return compiled(function, work, self.params, self.placement.mesh)

    def _take_piece(self, goal: int) -> None:
        begin = self._progress.position
        if self.feed is not None:  # A source can fail, and should then cost one record at most.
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

    def _piece(self, end: int) -> State:
        donated = (1,) if self._donates_state else ()

        def kernel_on(setup: Setup, state: State, begin: int, end: int) -> State:
            with self.placement.tracing():
                advance = self.code.jit(type(self.work).advance, self._options, (), donated)
                return advance(self.with_setup(setup), state, np.int32(begin), np.int32(end))

        if self.feed is None:
            return kernel_on(self.work.setup, self.state, self._progress.position, end)
        return self.feed.advance(kernel_on, self.state, self._progress.position, end)

    def _timed_piece(self, end: int) -> tuple[State, float]:
        start = time.perf_counter()
        state = self._piece(end)
        jax.block_until_ready(state.succeeded)
        return state, self.placement.agree_on(time.perf_counter() - start)

    def _empty_piece(self) -> float:
        state, seconds = self._timed_piece(self._progress.position)
        if self._donates_state:
            self.continue_from(self.records_done, state)
        return seconds

    @functools.cached_property
    def _pacer(self) -> Pacer:
        """Jobs of one shape share it, so a short one that is repeated runs in one piece."""
        shape = (outline((self.work, self.params)), self.placement.mesh)
        if shape not in self.code.pacers:
            overhead = self._empty_piece()
            if overhead > _SURELY_NOT_COMPILING:
                overhead = self._empty_piece()
            num_params = optax.tree.size(self.params)
            self.code.pacers[shape] = Pacer(self.work.setup, overhead, num_params)
        return self.code.pacers[shape]


def restored(driver: Driver, directory: FilePath) -> Driver | None:
    """Moves the driver to the last save and returns it, or returns None if nothing is saved.

    If the save is of the driver's predecessor, it returns that instead.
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


def _of_each_entry(
    function: Callable[..., T], work: Work, params: optax.Params, mesh: Mesh | None
) -> T:
    return replicate(work.each(function, (), params), mesh)


def _loss_at(setup: Setup, params: optax.Params) -> jax.Array:
    return loss_and_norm(setup.problem.evaluate(params))
