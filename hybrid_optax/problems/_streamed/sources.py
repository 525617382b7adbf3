"""One interface for reading rows from sliceable arrays and from iterators of batches."""

import abc
import contextlib
import itertools
import threading
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from hybrid_optax._base.types import Arrays
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax.problems._frames import require_eager, warn_of_reordered_rows
from hybrid_optax.problems._streamed.batches import (
    Batches,
    SourceError,
    is_sparse,
    named_leaves,
    wrap_source_errors,
)

Span: TypeAlias = tuple[int, int]
"""A range of rows, as (start, stop)."""

_ACCEPTED_SOURCES = (
    "Pass arrays that can be sliced by rows, such as (np.load('X.npy', mmap_mode='r'), y), or a "
    "function that returns a fresh iterator of batches, such as lambda: iter(loader)."
)


class Block(NamedTuple):
    """Consecutive rows of a source.

    Attributes:
        start: The index of the first row.
        leaves: The rows, as the leaves of a batch.
    """

    start: int
    leaves: list[np.ndarray]

    @property
    def stop(self) -> int:
        return self.start + (len(self.leaves[0]) if self.leaves else 0)


class Source(abc.ABC, ReadsOldPickles):
    """A data set whose rows can be read any number of times.

    Attributes:
        size: The number of rows.
        row: The shapes and dtypes of a batch of one row.
        seeks: Whether the source can skip rows.
        mapped: The indices of the memory-mapped leaves. Their blocks are views of a file, which no
            later read overwrites.
        is_thread_bound: Whether only the thread that created the source can read it.
    """

    size: int
    seeks: bool
    mapped: Collection[int] = ()

    def __init__(self) -> None:
        self._batches = Batches()
        self.is_thread_bound = False
        try:
            _in_another_thread(self._inspect)
        except SourceError:
            if self.row is not None:
                raise
            # Some sources, such as a SQLite connection, work only in the thread that made them.
            # A failure with any other cause is raised again by this second attempt.
            self.is_thread_bound = True
            self._inspect(threading.Event())
        self._batches.is_settled = True

    @property
    def row(self) -> Arrays:
        return self._batches.row

    @abc.abstractmethod
    def blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        """Yields blocks that cover the spans, in order."""

    @abc.abstractmethod
    def _inspect(self, stop: threading.Event) -> None:
        """Reads enough of the source to set `size` and `row`. It may end early if `stop` is set."""

    def _require_size(self, found: int, at_least: bool = False) -> None:
        """Raises if `found` differs from the number of rows that the source had at first."""
        if found != self.size:
            raise ValueError(
                f"The length of `source` changed: it had {self.size} rows, and now has "
                f"{'at least ' * at_least}{found}. It must give the same rows in every pass. Put "
                "them back, or call hx.out_of_core again and start a new fit."
            )


class _Sliced(Source):
    """A source made of a pytree of arrays that can be sliced by rows."""

    seeks = True

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        named = named_leaves(arrays)
        for name, leaf in named.items():
            require_eager(name, leaf)
        warn_of_reordered_rows(named)
        self.mapped = {i for i, leaf in enumerate(named.values()) if isinstance(leaf, np.memmap)}
        super().__init__()

    def _inspect(self, stop: threading.Event) -> None:
        lengths = self._lengths()
        if len(set(lengths.values())) > 1:
            raise ValueError(f"All arrays in `source` must have the same length; got {lengths}.")
        self.size = max(lengths.values(), default=0)
        if self.size:
            list(self.blocks([(0, 1)]))

    def blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        for length in self._lengths().values():
            self._require_size(length)
        for start, stop in spans:
            with wrap_source_errors(start):
                batch = jax.tree.map(lambda x, rows=slice(start, stop): x[rows], self._arrays)
            block = Block(start, self._batches.leaves(start, batch))
            if block.stop != stop:
                self._require_size(block.stop)
            yield block

    def _lengths(self) -> dict[str, int]:
        """Returns the length of each leaf by name, and raises for one that cannot be sliced."""
        lengths = {}
        for name, leaf in named_leaves(self._arrays).items():
            with wrap_source_errors(0):
                shape = getattr(leaf, "shape", None)
                if shape is None and hasattr(leaf, "__len__"):
                    shape = (len(leaf),)
            unfit = isinstance(leaf, str | bytes | Mapping) or not hasattr(leaf, "__getitem__")
            if unfit or not shape or is_sparse(leaf):
                raise ValueError(f"`{name}` cannot be a {type(leaf).__name__}. {_ACCEPTED_SOURCES}")
            lengths[name] = shape[0]
        return lengths


class _Iterated(Source):
    """A source made of a function that returns a fresh iterator of batches.

    It cannot skip rows, so every read is a full pass.
    """

    seeks = False

    def __init__(self, make_iterator: Callable[[], Iterable[Arrays]]) -> None:
        self._make_iterator = make_iterator
        super().__init__()

    def _inspect(self, stop: threading.Event) -> None:
        with contextlib.closing(self._one_pass()) as blocks:
            read = itertools.takewhile(lambda _: not stop.is_set(), blocks)
            self.size = max((block.stop for block in read), default=0)

    def blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        seen = 0
        with contextlib.closing(self._one_pass()) as blocks:
            for block in blocks:
                if (seen := block.stop) > self.size:
                    self._require_size(seen, at_least=True)
                yield block
        if seen == 0:
            raise ValueError(
                f"`source` had {self.size} rows, and now has none. It must return a fresh iterator "
                "at each call, such as lambda: iter(loader)."
            )
        self._require_size(seen)

    def _one_pass(self) -> Generator[Block]:
        start, end = 0, object()
        with wrap_source_errors(start):
            batches = iter(self._make_iterator())
        try:
            while True:
                with wrap_source_errors(start):
                    batch = next(batches, end)
                if batch is end:
                    return
                if self.row is None:
                    warn_of_reordered_rows(named_leaves(batch))
                if leaves := self._batches.leaves(start, batch):
                    yield (block := Block(start, leaves))
                    start = block.stop
        finally:
            if hasattr(batches, "close"):  # Closing a data loader ends its worker threads.
                batches.close()


def source_of(given: object) -> Source:
    """Returns the `Source` for the `source` argument of `out_of_core`."""
    if isinstance(given, Iterator):
        raise ValueError(
            f"`source` cannot be a {type(given).__name__}, which ends. {_ACCEPTED_SOURCES}"
        )
    source = _Iterated(given) if callable(given) else _Sliced(given)
    if source.size == 0:
        raise ValueError(f"`source` has no rows. {_ACCEPTED_SOURCES}")
    return source


def _in_another_thread(read: Callable[[threading.Event], None]) -> None:
    """Calls `read(stop)` in a new thread and waits. An interrupt of this thread sets `stop`."""
    stop = threading.Event()
    with ThreadPoolExecutor(1, "hybrid_optax reader") as thread:
        try:
            thread.submit(read, stop).result()
        finally:
            stop.set()
