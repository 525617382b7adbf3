"""Cuts a run into pieces of a fraction of a second, between which Python hears Ctrl-C."""

import numpy as np

from hybrid_optax._engine.setup import Setup

_PIECE_SECONDS = 0.3
_MOST_OVERHEAD = 0.05
# A piece gets fresh scratch memory, a few times the params' size. An empty one leaves it untouched.
_SECONDS_A_PARAM, _MOST_SECONDS_FOR_SCRATCH = 1e-6, 1.0


class Pacer:
    """Learns from each piece how long a step, a snapshot and a record can take at most."""

    def __init__(self, setup: Setup, overhead: float, num_params: int) -> None:
        """`overhead` is the time of a piece with nothing in it."""
        self._stage_length = setup.method.sizes.num_steps
        self._record_positions = setup.record_positions
        # Cutting a segment changes its rounding, so a piece may end only where a block does.
        self._unbroken = 1 if setup.segments is None else setup.block_length
        self._overhead = overhead
        for_scratch = min(_SECONDS_A_PARAM * num_params, _MOST_SECONDS_FOR_SCRATCH)
        self._seconds = max(_PIECE_SECONDS, overhead / _MOST_OVERHEAD, for_scratch)
        self._slowest = np.full(3, np.inf)

    def next_end(self, begin: int, goal: int) -> int:
        """A piece that passes a record ends on one, since only there can a job be saved."""
        allowed = np.maximum(self._seconds // self._slowest, 1).astype(np.int64)
        steps, snapshots, records = (self._events_until(begin) + allowed).tolist()
        positions = self._record_positions
        last_record = positions[min(records, len(positions)) - 1]
        steps = self._end_of_block(begin, steps)
        end = min(goal, steps, snapshots * self._stage_length, last_record)
        passed = positions[np.searchsorted(positions, end, side="right") - 1]
        return int(passed if passed > begin else end)

    def observe(self, begin: int, end: int, seconds: float) -> None:
        events = self._events_until(end) - self._events_until(begin)
        seen = events > 0
        if seconds > self._overhead + events[seen] @ self._slowest[seen]:
            self._slowest[seen] = np.inf  # The work has become slower, or the machine has.
        self._slowest[seen] = np.minimum(self._slowest[seen], seconds / events[seen])

    def _end_of_block(self, begin: int, wanted: int) -> int:
        """The last one up to `wanted`, or else the first after `begin`. A snapshot is one too."""
        step = wanted % self._stage_length
        earlier = wanted - max(step - 1, 0) % self._unbroken
        if earlier > begin:
            return earlier
        return min(earlier + self._unbroken, wanted - step + self._stage_length)

    def _events_until(self, position: int) -> np.ndarray:
        steps = max(position, 0)
        records = np.searchsorted(self._record_positions, position, side="right")
        return np.array([steps, -(-steps // self._stage_length), records])
