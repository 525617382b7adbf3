"""Reads a source in a background thread, into windows and into the chunks of a full pass."""

import collections
import contextlib
import dataclasses
import itertools
import mmap
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from typing import NamedTuple, Self

import jax
import numpy as np
import optax

from hybrid_optax._base.checks import aligned_zeros
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._problem import ValueAndGrad, add_weighted_term, zero_total
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._sampling import abstract_batch
from hybrid_optax.problems._streamed.sources import Block, Source, Span

RUNS_PER_WINDOW = 64
_CHUNKS_AHEAD = 2


def window_spans(size: int, length: int, rng: np.random.Generator) -> list[Span]:
    """Returns sorted ranges of rows that form a random window of `length` out of `size` rows.

    The window takes one run of rows from each of up to 64 equal parts of the source, so that it
    covers the whole range of a sorted source. The parts start at a random row, which makes every
    row equally likely.
    """
    if length == size:
        return [(0, size)]
    count = min(length, RUNS_PER_WINDOW)
    piece, edges = length // count, np.arange(count + 1) * size // count
    starts = (rng.integers(size) + rng.integers(edges[:-1], edges[1:] - piece + 1)) % size
    spans = [(start, min(start + piece, size)) for start in starts.tolist()]
    return sorted(spans + [(0, rest) for rest in (starts + piece - size).tolist() if rest > 0])


class RowCollector:
    """Copies the rows of some spans into a buffer, from the blocks that it is given."""

    def __init__(self, buffer: Arrays, spans: Sequence[Span]) -> None:
        self.spans = spans
        self._starts, self._stops = np.transpose(spans)
        self._offsets = np.cumsum([0, *(self._stops - self._starts)])
        self.rows = jax.tree.map(lambda leaf: leaf[: self._offsets[-1]], buffer)

    def take_from(self, block: Block) -> None:
        """Copies the rows of `block` that lie in any of the spans."""
        for i in np.flatnonzero((self._starts < block.stop) & (block.start < self._stops)):
            start, stop = max(self._starts[i], block.start), min(self._stops[i], block.stop)
            offset = self._offsets[i] + start - self._starts[i]
            for target, given in zip(jax.tree.leaves(self.rows), block.leaves, strict=True):
                target[offset : offset + stop - start] = given[
                    start - block.start : stop - block.start
                ]


class _ThisThread(Executor):
    """An executor that runs each function immediately, in the calling thread."""

    def submit(self, function: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        future = Future[T]()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class Reader:
    """Reads a source from a single thread, which ends with the `with` block.

    That is a background thread, unless the source can only be read in the caller's.
    """

    def __init__(self, source: Source, chunk_length: int) -> None:
        self._source, self._chunk_length = source, chunk_length
        # The dtypes are fixed in the caller's thread, since the x64 setting can be thread-local.
        self._row = abstract_batch(source.row, 1)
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
        """Returns a collector with a new buffer for the rows of `spans`."""
        return RowCollector(self._new_buffer(sum(stop - start for start, stop in spans)), spans)

    def start_reading(self, spans: Sequence[Span]) -> Future[Arrays]:
        """Starts to read the rows of `spans`, and returns a future of them."""

        def read() -> Arrays:
            collector = self.collector(spans)
            with contextlib.closing(self._blocks(spans)) as blocks:
                for block in blocks:
                    collector.take_from(block)
            return collector.rows

        return self._thread.submit(read)

    def for_each_chunk(
        self, use: Callable[[int, Arrays], None], window_collector: RowCollector | None
    ) -> None:
        """Makes one pass, calling `use(start, rows)` on each chunk while the next ones are read.

        A chunk is overwritten once `use` has returned for the chunk after it. `window_collector`
        gathers its rows from the same pass.
        """
        chunks = self._chunks(window_collector)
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

    def _chunks(self, window_collector: RowCollector | None) -> Generator[tuple[int, Arrays]]:
        """Yields the index of the first row and the rows of each chunk, in order."""
        whole = [(0, self._source.size)]
        # Fresh memory for each chunk would cost more in page faults than the copy itself.
        buffers = itertools.cycle(
            self._new_buffer(self._chunk_length) for _ in range(_CHUNKS_AHEAD + 2)
        )
        collector = None
        with contextlib.closing(self._blocks(whole)) as blocks:
            for block in blocks:
                if window_collector is not None:
                    window_collector.take_from(block)
                if collector is None and self._is_mapped_chunk(block):
                    yield block.start, self._paged_in(block)
                    continue
                done = block.start
                while done < block.stop:
                    collector = collector or RowCollector(next(buffers), [self._chunk_from(done)])
                    collector.take_from(block)
                    start, done = collector.spans[0]
                    if done <= block.stop:
                        yield start, collector.rows
                        collector = None

    def _chunk_from(self, start: int) -> Span:
        return start, min(start + self._chunk_length, self._source.size)

    def _is_mapped_chunk(self, block: Block) -> bool:
        """Returns whether `block` is exactly one chunk whose largest leaf is memory-mapped."""
        largest = int(np.argmax([leaf.nbytes for leaf in block.leaves]))
        is_chunk = (block.start, block.stop) == self._chunk_from(block.start)
        return is_chunk and self._is_mapped(block, largest)

    def _is_mapped(self, block: Block, index: int) -> bool:
        return index in self._source.mapped and block.leaves[index].flags.c_contiguous

    def _paged_in(self, block: Block) -> Arrays:
        """Returns the rows of a block, without copying memory-mapped leaves of the right dtype.

        It reads one byte of each mapped page, so that the reader's thread is the one that waits for
        the disk.
        """
        row_types, structure = jax.tree.flatten(self._row)

        def of_leaf(index: int) -> np.ndarray:
            leaf, dtype = block.leaves[index], row_types[index].dtype
            if not self._is_mapped(block, index) or leaf.dtype != dtype:
                return np.array(leaf, dtype, order="C")
            np.ravel(leaf).view(np.uint8)[:: mmap.PAGESIZE].sum()
            return np.asarray(leaf)

        return jax.tree.unflatten(structure, map(of_leaf, range(len(row_types))))

    def _new_buffer(self, length: int) -> Arrays:
        return jax.tree.map(lambda x: aligned_zeros((length, *x.shape[1:]), x.dtype), self._row)

    def _blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        """Yields the source's blocks for `spans`, and raises once the reader is closing."""
        with contextlib.closing(self._source.blocks(self._split_spans(spans))) as blocks:
            for block in blocks:
                if self._closing.is_set():
                    raise CancelledError
                yield block

    def _split_spans(self, spans: Iterable[Span]) -> Generator[Span]:
        """Splits the spans into pieces that are no longer than a chunk."""
        for first, stop in spans:
            for start in range(first, stop, self._chunk_length):
                yield start, min(start + self._chunk_length, stop)


class Stream(NamedTuple):
    """A pass over a source that accumulates the loss and gradient on this process's first device.

    Attributes:
        chunk: A problem without data, captured for the lengths of the chunks.
        size: The number of rows in the source.
        add: The compiled `add_chunk`.
    """

    chunk: FiniteSum
    size: int
    add: Callable[..., ValueAndGrad]

    def mean(
        self, reader: Reader, params: optax.Params, key: jax.Array, collector: RowCollector | None
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient. `collector` gathers its rows from the same pass."""
        total = on_this_process(zero_total(params))

        def accumulate(start: int, rows: Arrays) -> None:
            nonlocal total
            length, earlier = len(jax.tree.leaves(rows)[0]), total
            chunk = dataclasses.replace(self.chunk, data=jax.device_put(rows), size=length)
            index = np.int32(start // self.chunk.size)
            total = self.add(total, chunk, length / self.size, params, key, index)
            jax.block_until_ready(earlier)  # The previous chunk's buffer is about to be reused.

        reader.for_each_chunk(accumulate, collector)
        return total[0].sum(), total[1]


def add_chunk(
    total: ValueAndGrad,
    chunk: FiniteSum,
    share: jax.Array,
    params: optax.Params,
    key: jax.Array,
    index: jax.Array,
) -> ValueAndGrad:
    """Adds a chunk's mean loss and gradient to `total`, weighted by its `share` of the rows."""
    term = chunk.snapshot(params, jax.random.fold_in(key, index), chunk.size, True)
    return add_weighted_term(total, share, term)
