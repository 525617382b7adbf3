"""Supplies a run with windows of rows, and with passes over all of them."""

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
        lifetime: The steps that each window lasts.
        total_steps: The steps of the whole run.
        from_passes: Whether a window is collected during a snapshot's pass, and not read apart.
    """

    lifetime: int
    total_steps: int
    from_passes: bool


class Supply:
    """Holds one window, and reads the next in the background. `place` puts one on the devices."""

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
        """Keeps the source open, for `window` and `full_pass`."""
        with self._problem.reader() as self._reader:
            try:
                yield
            finally:
                self._next.clear()

    def window(self, position: int) -> Arrays:
        """The rows that the step at `position` draws from."""
        number = position // self.renewal.lifetime
        if number != self._held[0]:
            reading = self._next.pop(number, None) or self._start_reading(number)
            self._hold(number, self._problem.agreeing(reading.result))
        if not (self.renewal.from_passes or self._next) and self._is_needed(number + 1):
            self._next[number + 1] = self._start_reading(number + 1)
        return self._held[1]

    def any_window(self) -> Arrays:
        rows = self._held[1]
        return self._place(self._problem.in_memory(self._key).data) if rows is None else rows

    def full_pass(self, params: optax.Params, key: jax.Array, position: int | None) -> ValueAndGrad:
        """The loss and gradient on all rows. It may collect the window for a step at `position`."""
        number, collector = (position or 0) // self.renewal.lifetime, None
        is_new = position is not None and number != self._held[0] and self._is_needed(number)
        if self.renewal.from_passes and is_new:
            collector = self._reader.collector(self._problem.spans(self._key, number))
        with full_precision():
            found = self._problem.streamed(self._stream, self._reader, params, key, collector)
        if collector is not None:
            self._hold(number, collector.rows)
        return found

    def _is_needed(self, number: int) -> bool:
        return number * self.renewal.lifetime < self.renewal.total_steps

    def _start_reading(self, number: int) -> Future[Arrays]:
        return self._reader.start_reading(self._problem.spans(self._key, number))

    def _hold(self, number: int, rows: Arrays) -> None:
        self._held = (-1, None)  # The old window goes before any copy of the new is made.
        with jax.set_mesh(None):
            self._held = (number, self._place(self._problem.on_devices(rows)))
