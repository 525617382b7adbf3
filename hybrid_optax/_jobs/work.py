"""Runs and sweeps as work for the driver. Each piece is one call of the compiled kernel."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import structure_and_shapes
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._engine.smoothness import Constants
from hybrid_optax._jobs.compiling import CompiledCode, compiler_options
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.driver import PIECE_SECONDS, Work
from hybrid_optax._jobs.feeding import Feed
from hybrid_optax._jobs.identity import (
    Contents,
    Fingerprint,
    Identity,
    ProbePoint,
    fingerprint,
    identity_of,
)

_MAX_OVERHEAD_FRACTION = 0.05  # The fraction of a piece's time that the call itself may take.
# Each piece gets fresh scratch memory, a few times the size of the params. An empty piece never
# touches it, so the measured overhead misses that cost, and pieces are lengthened by size instead.
_SCRATCH_SECONDS_PER_PARAM, _MAX_SCRATCH_SECONDS = 1e-6, 1.0

# An empty piece that takes longer than this may have included a compilation.
_MAX_SECONDS_WITHOUT_COMPILING = 0.01


class Pacer:
    """Chooses where each piece ends, from the times of the earlier pieces.

    It keeps an upper bound on the time of each kind of event: a step, a snapshot and a record. The
    bound is a piece's whole time divided by the number of such events in it.
    """

    def __init__(self, setup: Setup, overhead: float, num_params: int) -> None:
        """Starts with no bounds. `overhead` is the time in seconds of a piece with no steps."""
        self._stage_length = setup.method.sizes.num_steps
        self._record_positions = setup.record_positions
        # Splitting a segment of the fast path for wide rows changes its rounding, so on that path
        # a piece may end only where a block does.
        self._granularity = 1 if setup.segments is None else setup.block_length
        self._overhead = overhead
        scratch_seconds = min(_SCRATCH_SECONDS_PER_PARAM * num_params, _MAX_SCRATCH_SECONDS)
        self._target_seconds = max(
            PIECE_SECONDS, overhead / _MAX_OVERHEAD_FRACTION, scratch_seconds
        )
        self._seconds_per_event = np.full(3, np.inf)  # The bounds, in the order of `_events_until`.

    def next_end(self, begin: int, goal: int) -> int:
        """Returns the position, at most `goal`, where the piece that starts at `begin` ends.

        A piece that passes a record ends on one, because a job can be saved only there.
        """
        allowed = np.maximum(self._target_seconds // self._seconds_per_event, 1).astype(np.int64)
        steps, snapshots, records = (self._events_until(begin) + allowed).tolist()
        positions = self._record_positions
        last_record = positions[min(records, len(positions)) - 1]
        steps = self._end_of_block(begin, steps)
        end = min(goal, steps, snapshots * self._stage_length, last_record)
        passed = positions[np.searchsorted(positions, end, side="right") - 1]
        return int(passed if passed > begin else end)

    def observe(self, begin: int, end: int, seconds: float) -> None:
        """Updates the bounds, given that the piece from `begin` to `end` took `seconds`."""
        events = self._events_until(end) - self._events_until(begin)
        seen = events > 0
        if seconds > self._overhead + events[seen] @ self._seconds_per_event[seen]:
            self._seconds_per_event[seen] = np.inf  # A bound was exceeded, so measure these again.
        self._seconds_per_event[seen] = np.minimum(
            self._seconds_per_event[seen], seconds / events[seen]
        )

    def _end_of_block(self, begin: int, wanted: int) -> int:
        """Returns the last block boundary in (begin, wanted], or else the first after `begin`.

        A snapshot step counts as a block of its own.
        """
        step = wanted % self._stage_length
        earlier = wanted - max(step - 1, 0) % self._granularity
        if earlier > begin:
            return earlier
        return min(earlier + self._granularity, wanted - step + self._stage_length)

    def _events_until(self, position: int) -> np.ndarray:
        """Returns the numbers of steps, snapshots and records up to `position`."""
        steps = max(position, 0)
        records = np.searchsorted(self._record_positions, position, side="right")
        return np.array([steps, -(-steps // self._stage_length), records])


class Loop(Protocol):
    """A pytree that applies the kernel to one setup, or to each entry of a sweep.

    An entry is one configuration with one seed. A single run has one entry, and no axes for it.
    """

    @property
    def setup(self) -> Setup: ...

    @property
    def first_position(self) -> int:
        """The position of the state that `init` returns."""

    def init(self, params: optax.Params) -> State: ...

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State: ...

    def has_stopped(self, state: State) -> bool:
        """Returns whether the loop has ended before its last record. This is never traced."""

    def map_entries(
        self, function: Callable[..., T], per_entry: tuple[Arrays, ...], *shared: Arrays
    ) -> T:
        """Returns `function(setup, *per_entry, *shared)` for each entry.

        The arrays of `per_entry` and of the result have the entries' axes in front.
        """

    def finish(self, result: Result) -> Result:
        """Converts the result to the form that the user gets."""

    def contents(self) -> Contents:
        """Returns the numbers in the problem and the method, for a checkpoint to compare."""


class Prepared(NamedTuple):
    """Everything that `KernelWork` is built from.

    Attributes:
        loop: The run or sweep, with the user's functions captured.
        params: The starting point.
        placement: The devices to run on.
        settings: The numbers that a checkpoint compares by name.
        constants: The estimate of the smoothness, if one was needed.
        feed: Supplies the rows if they are out of core, and is None otherwise.
    """

    loop: Loop
    params: optax.Params
    placement: Placement
    settings: Mapping[str, ArrayLike]
    constants: Constants | None = None
    feed: Feed | None = None


class _Place(NamedTuple):
    """How far the work has got. It is one object, so that an interrupt cannot half update it.

    Attributes:
        records_done: The number of records taken, not counting the initial one.
        recorded: The state at the last record.
        position: The position of `state`.
        state: The latest state. After `advance`, it is past `recorded` only if interrupted.
    """

    records_done: int
    recorded: State
    position: int
    state: State


class KernelWork(Work):
    """Holds the state of a run or a sweep, and advances it through the kernel."""

    def __init__(self, prepared: Prepared, *, donates_state: bool = False) -> None:
        """Places the loop on its devices and builds the initial state.

        With `donates_state`, each piece may overwrite the buffers of its input state. An interrupt
        then leaves no valid state.
        """
        loop, self.params, self.placement, self._settings, self.constants, self.feed = prepared
        self.loop, self.code = self.placement.put(loop), CompiledCode.of(loop)
        self.positions, self.num_records = loop.setup.record_positions, loop.setup.num_records
        with self.placement.tracing():
            state = self.code.jit(type(loop).init)(self.loop, self.params)
        self._place = _Place(0, state, loop.first_position, state)
        self._options = () if self.is_traced else compiler_options(loop.setup, state)
        self._donates_state = donates_state and self.feed is None and not self.is_traced

    @property
    def state(self) -> State:
        return self._place.state

    @property
    def recorded(self) -> State:
        return self._place.recorded

    @property
    def records_done(self) -> int:
        return self._place.records_done

    @property
    def is_traced(self) -> bool:
        # Under `vmap`, the initial state is concrete if only the problem is batched.
        return is_traced(self.state, self.loop)

    def position_of(self, record: int) -> int:
        """Returns the position of the state that has `record` records done."""
        return int(self.positions[record]) if record else self.loop.first_position

    def has_reached(self, record: int) -> bool:
        return self._place.position >= self.positions[record]

    def continue_from(self, record: int, state: State, position: int | None = None) -> None:
        """Sets the state, which is at `record` or at a `position` before the next record.

        A state that has stopped counts as being at the last record.
        """
        if self._has_stopped(state):
            record, position = self.num_records, None
        position = self.position_of(record) if position is None else position
        self._place = _Place(record, state, position, state)

    def opened(self) -> contextlib.AbstractContextManager[None]:
        return self.feed.reading() if self.feed else contextlib.nullcontext()

    def take_piece(self, record: int) -> None:
        begin, goal = self._place.position, int(self.positions[record])
        if self.is_traced:
            self.continue_from(record, self._state_at(goal))
            return
        if self.feed is not None:  # If a data source fails, at most one record's work is lost.
            goal = min(goal, int(self.positions[self.records_done + 1]))
        end = self._pacer.next_end(begin, goal)
        state, seconds = self._timed_piece(end)
        reached = int(np.searchsorted(self.positions, end))
        has_stopped = self._has_stopped(state)
        if has_stopped or reached and self.positions[reached] == end:
            self.continue_from(reached, state)
        else:
            self._place = self._place._replace(position=end, state=state)
        if not has_stopped:  # A piece that was cut short would seem fast.
            self._pacer.observe(begin, end, seconds)

    @functools.cached_property
    def identity(self) -> Identity:
        def measure(where: ProbePoint) -> Mapping[str, ArrayLike]:
            loop = self.loop
            if self.feed is not None:  # The data is streamed in advance, for this one point.
                with self.placement.tracing():
                    point = self.code.jit(where)(self.params)
                loop = self.with_setup(self.feed.evaluated_at(point))
            with self.placement.tracing():
                compiled = self.code.jit(_fingerprints, static_argnums=(0, 1))
                return {**self._settings, **compiled(where, self.placement.mesh, loop, self.params)}

        setup = self.loop.setup
        sizes = setup.method.sizes._asdict() | {"num_records": self.num_records}
        return identity_of(setup.problem, setup.key, measure, self.loop.contents(), sizes)

    def with_setup(self, setup: Setup) -> Loop:
        """Returns the loop with its setup replaced."""
        return dataclasses.replace(self.loop, setup=setup)  # type: ignore[type-var]

    def _has_stopped(self, state: State) -> bool:
        return not is_traced(state, self.loop) and self.loop.has_stopped(state)

    def _state_at(self, end: int) -> State:
        """Returns the state at position `end`, without storing it."""
        donated = (1,) if self._donates_state else ()

        def run_kernel(setup: Setup, state: State, begin: int, end: int) -> State:
            with self.placement.tracing():
                advance = self.code.jit(type(self.loop).advance, self._options, (), donated)
                return advance(self.with_setup(setup), state, np.int32(begin), np.int32(end))

        if self.feed is None:
            return run_kernel(self.loop.setup, self.state, self._place.position, end)
        return self.feed.advance(run_kernel, self.state, self._place.position, end)

    def _timed_piece(self, end: int) -> tuple[State, float]:
        start = time.perf_counter()
        state = self._state_at(end)
        jax.block_until_ready(state.succeeded)
        return state, self.placement.max_over_processes(time.perf_counter() - start)

    def _time_empty_piece(self) -> float:
        """Returns the time in seconds of a piece that takes no steps."""
        state, seconds = self._timed_piece(self._place.position)
        if self._donates_state:
            self.continue_from(self.records_done, state)
        return seconds

    @functools.cached_property
    def _pacer(self) -> Pacer:
        """The pacer, which chooses the length of each piece.

        Jobs with the same code and shapes share one, so a short job that is repeated runs in one
        piece.
        """
        shape = (structure_and_shapes((self.loop, self.params)), self.placement.mesh)
        if shape not in self.code.pacers:
            overhead = self._time_empty_piece()
            if overhead > _MAX_SECONDS_WITHOUT_COMPILING:
                overhead = self._time_empty_piece()
            num_params = optax.tree.size(self.params)
            self.code.pacers[shape] = Pacer(self.loop.setup, overhead, num_params)
        return self.code.pacers[shape]


def _fingerprints(
    where: ProbePoint, mesh: Mesh | None, loop: Loop, params: optax.Params
) -> Fingerprint:
    return replicate(loop.map_entries(functools.partial(fingerprint, where), (), params), mesh)
