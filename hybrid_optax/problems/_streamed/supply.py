"""Supplies a run with windows of rows, and with full passes over the source."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import optax

from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._streamed.out_of_core import OutOfCore
from hybrid_optax.problems._streamed.reading import Reader
from hybrid_optax.problems._streamed.streaming import Stream


class Renewal(NamedTuple):
    """When and how windows are renewed.

    Attributes:
        lifetime: The number of steps that each window is used for.
        total_steps: The number of steps in the whole run.
        from_passes: Whether a window is collected during a snapshot's pass, rather than read
            separately.
    """

    lifetime: int
    total_steps: int
    from_passes: bool


class Supply:
    """Holds the current window of a run, and reads the next one in the background.

    `place` is the function that puts a window on the run's devices.
    """

    _reader: Reader

    def __init__(
        self,
        problem: OutOfCore,
        stream: Stream,
        key: jax.Array,
        renewal: Renewal,
        place: Callable[[Arrays], Arrays],
    ) -> None:
        self._problem, self._stream, self._key = problem, stream, key
        self.renewal, self._place = renewal, place
        self._held: tuple[int, Arrays] = (-1, None)
        self._next: dict[int, Future[Arrays]] = {}

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Keeps the source open. `window` and `full_pass` must be called inside this context."""
        with self._problem.reader() as self._reader:
            try:
                yield
            finally:
                self._next.clear()

    def window(self, position: int) -> Arrays:
        """Returns the rows that the step at `position` draws from."""
        index = position // self.renewal.lifetime
        if index != self._held[0]:
            reading = self._next.pop(index, None) or self._start_reading(index)
            self._hold(index, self._problem.with_shared_errors(reading.result))
        if not (self.renewal.from_passes or self._next) and self._is_needed(index + 1):
            self._next[index + 1] = self._start_reading(index + 1)
        return self._held[1]

    def any_window(self) -> Arrays:
        """Returns the current window, or reads the first one if none is held."""
        rows = self._held[1]
        return self._place(self._problem.in_memory(self._key).data) if rows is None else rows

    def full_pass(self, params: optax.Params, key: jax.Array, position: int | None) -> ValueAndGrad:
        """Returns the loss and gradient on all rows.

        If windows come from passes, this one also collects the window for the step at `position`,
        unless that is None or the window is already held.
        """
        index, collector = (position or 0) // self.renewal.lifetime, None
        is_new = position is not None and index != self._held[0] and self._is_needed(index)
        if self.renewal.from_passes and is_new:
            collector = self._reader.collector(self._problem.spans(self._key, index))
        with full_precision():
            result = self._problem.streamed(self._stream, self._reader, params, key, collector)
        if collector is not None:
            self._hold(index, collector.rows)
        return result

    def _is_needed(self, index: int) -> bool:
        """Returns whether the run lasts long enough to use window number `index`."""
        return index * self.renewal.lifetime < self.renewal.total_steps

    def _start_reading(self, index: int) -> Future[Arrays]:
        return self._reader.start_reading(self._problem.spans(self._key, index))

    def _hold(self, index: int, rows: Arrays) -> None:
        self._held = (-1, None)  # Frees the old window before the new one is copied.
        with jax.set_mesh(None):
            self._held = (index, self._place(self._problem.on_devices(rows)))
