"""Reads a source in the background, into chunks and into windows."""

import collections
import contextlib
import itertools
import mmap
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Self

import jax
import numpy as np

from hybrid_optax._base.arrays import aligned_zeros
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._rows import like_rows
from hybrid_optax.problems._streamed.sources import Block, Source, Span

PIECES = 64
_CHUNKS_AHEAD = 2


def window_spans(size: int, length: int, rng: np.random.Generator) -> list[Span]:
    """`length` rows: a piece from each of 64 equal parts of a source, so that a sorted one is
    seen all along. The parts start at a random row, which makes every row equally likely."""
    if length == size:
        return [(0, size)]
    count = min(length, PIECES)
    piece, edges = length // count, np.arange(count + 1) * size // count
    starts = (rng.integers(size) + rng.integers(edges[:-1], edges[1:] - piece + 1)) % size
    spans = [(start, min(start + piece, size)) for start in starts.tolist()]
    return sorted(spans + [(0, rest) for rest in (starts + piece - size).tolist() if rest > 0])


class RowCollector:
    """Keeps the rows of some spans from the blocks that pass by."""

    def __init__(self, room: Arrays, spans: Sequence[Span]) -> None:
        self.spans = spans
        self._starts, self._stops = np.transpose(spans)
        self._places = np.cumsum([0, *(self._stops - self._starts)])
        self.rows = jax.tree.map(lambda leaf: leaf[: self._places[-1]], room)

    def take_from(self, block: Block) -> None:
        for i in np.flatnonzero((self._starts < block.stop) & (block.start < self._stops)):
            start, stop = max(self._starts[i], block.start), min(self._stops[i], block.stop)
            place = self._places[i] + start - self._starts[i]
            for own, given in zip(jax.tree.leaves(self.rows), block.leaves, strict=True):
                own[place : place + stop - start] = given[start - block.start : stop - block.start]


class _ThisThread(Executor):
    def submit(self, function: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        future = Future[T]()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class Reader:
    """The one thread that touches a source. It ends with the `with` block."""

    def __init__(self, source: Source, chunk_length: int) -> None:
        self._source, self._chunk_length = source, chunk_length
        # Here, since the x64 setting can belong to a thread.
        self._row = like_rows(source.row, 1)
        self._thread: Executor = (
            _ThisThread()
            if source.is_thread_bound
            else ThreadPoolExecutor(1, "hybrid_optax reader")
        )
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.shutdown()

    def collector(self, spans: Sequence[Span]) -> RowCollector:
        return RowCollector(self._room(sum(stop - start for start, stop in spans)), spans)

    def start_reading(self, spans: Sequence[Span]) -> Future[Arrays]:
        def read() -> Arrays:
            collector = self.collector(spans)
            with contextlib.closing(self._blocks(spans)) as blocks:
                for block in blocks:
                    collector.take_from(block)
            return collector.rows

        return self._thread.submit(read)

    def for_each_chunk(self, use: Callable[[int, Arrays], None], also: RowCollector | None) -> None:
        """One pass, calling `use(start, rows)` while the next chunks are read.

        A chunk is overwritten once `use` has returned for the one after it.
        """
        chunks = self._chunks(also)
        ahead = collections.deque[Future[tuple[int, Arrays] | None]]()
        try:
            while True:
                while len(ahead) <= _CHUNKS_AHEAD:
                    ahead.append(self._thread.submit(lambda: next(chunks, None)))
                if (chunk := ahead.popleft().result()) is None:
                    return
                use(*chunk)
        finally:
            self._thread.submit(chunks.close)

    def _chunks(self, also: RowCollector | None) -> Generator[tuple[int, Arrays]]:
        whole = [(0, self._source.size)]
        # Fresh memory for each chunk would cost more in page faults than the copy itself.
        rooms = itertools.cycle(self._room(self._chunk_length) for _ in range(_CHUNKS_AHEAD + 2))
        collector = None
        with contextlib.closing(self._blocks(whole)) as blocks:
            for block in blocks:
                if also is not None:
                    also.take_from(block)
                if collector is None and self._is_mapped_chunk(block):
                    yield block.start, self._paged_in(block)
                    continue
                done = block.start
                while done < block.stop:
                    collector = collector or RowCollector(next(rooms), [self._chunk_from(done)])
                    collector.take_from(block)
                    start, done = collector.spans[0]
                    if done <= block.stop:
                        yield start, collector.rows
                        collector = None

    def _chunk_from(self, start: int) -> Span:
        return start, min(start + self._chunk_length, self._source.size)

    def _is_mapped_chunk(self, block: Block) -> bool:
        largest = int(np.argmax([leaf.nbytes for leaf in block.leaves]))
        is_chunk = (block.start, block.stop) == self._chunk_from(block.start)
        return is_chunk and self._is_mapped(block, largest)

    def _is_mapped(self, block: Block, place: int) -> bool:
        return place in self._source.mapped and block.leaves[place].flags.c_contiguous

    def _paged_in(self, block: Block) -> Arrays:
        """A mapped file needs no copy. Touching its pages makes this thread wait for the disk."""
        kinds, structure = jax.tree.flatten(self._row)

        def of_leaf(place: int) -> np.ndarray:
            leaf, dtype = block.leaves[place], kinds[place].dtype
            if not self._is_mapped(block, place) or leaf.dtype != dtype:
                return np.array(leaf, dtype, order="C")
            np.ravel(leaf).view(np.uint8)[:: mmap.PAGESIZE].sum()
            return np.asarray(leaf)

        return jax.tree.unflatten(structure, map(of_leaf, range(len(kinds))))

    def _room(self, length: int) -> Arrays:
        return jax.tree.map(lambda x: aligned_zeros((length, *x.shape[1:]), x.dtype), self._row)

    def _blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        with contextlib.closing(self._source.blocks(self._cut(spans))) as blocks:
            for block in blocks:
                if self._closing.is_set():
                    raise CancelledError
                yield block

    def _cut(self, spans: Iterable[Span]) -> Generator[Span]:
        for first, stop in spans:
            for start in range(first, stop, self._chunk_length):
                yield start, min(start + self._chunk_length, stop)
