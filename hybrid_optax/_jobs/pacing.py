"""Splits a run into pieces of a fraction of a second, between which Python can handle Ctrl-C."""

import numpy as np

from hybrid_optax._engine.setup import Setup
from hybrid_optax._jobs.driver import PIECE_SECONDS

_MAX_OVERHEAD_FRACTION = 0.05  # The fraction of a piece's time that the call itself may take.
# Each piece gets fresh scratch memory, a few times the size of the params. An empty piece never
# touches it, so the measured overhead misses that cost, and pieces are lengthened by size instead.
_SCRATCH_SECONDS_PER_PARAM, _MAX_SCRATCH_SECONDS = 1e-6, 1.0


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
