"""One interface for reading checked rows from sliceable arrays and from iterators of batches."""

import abc
import contextlib
import itertools
import threading
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from hybrid_optax._base.checks import can_hold, numeric, warn_if_integers_overflow
from hybrid_optax._base.trees import structure_and_shapes
from hybrid_optax._base.types import Arrays
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax.problems._frames import (
    Names,
    as_array,
    frame_of,
    require_eager,
    warn_of_reordered_rows,
)
from hybrid_optax.problems._sampling import describe_rows

Span: TypeAlias = tuple[int, int]
"""A range of rows, as (start, stop)."""

_ACCEPTED_SOURCES = (
    "Pass arrays that can be sliced by rows, such as (np.load('X.npy', mmap_mode='r'), y), or a "
    "function that returns a fresh iterator of batches, such as lambda: iter(loader)."
)


class SourceError(RuntimeError):
    """An error that the user's source raised while it was read."""


class Batches:
    """Checks each batch of a source against the structure, shapes and dtypes of earlier ones.

    Attributes:
        row: The shapes and dtypes of a batch of one row, or None before the first batch.
        is_settled: Whether those dtypes are final. Until then they are promoted to hold each batch.
    """

    def __init__(self) -> None:
        self.row: Arrays = None
        self.is_settled = False
        self._columns: dict[str, Names] = {}
        self._wrapped: set[str] = set()
        # The x64 setting can be thread-local, and batches are read in another thread.
        self._has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def leaves(self, start: int, batch: Arrays) -> list[np.ndarray]:
        """Returns the checked arrays of the batch that begins at row `start`, or [] if empty."""
        named = named_leaves(batch)
        # A filter can leave an empty frame with other dtypes, or with no columns.
        if named and all(getattr(leaf, "shape", ())[:1] == (0,) for leaf in named.values()):
            return []
        leaves = [self._array(name, leaf, start) for name, leaf in named.items()]
        if len({len(leaf) for leaf in leaves}) != 1:
            raise ValueError(
                f"The arrays of a batch must have one length, and from row {start} `source` gave "
                f"{[len(leaf) for leaf in leaves]}."
            )
        row_types = [jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        row = jax.tree.unflatten(jax.tree.structure(batch, is_sparse), row_types)
        if self.row is None:
            self.row = row
        is_alike = structure_and_shapes(row) == structure_and_shapes(self.row)
        if is_alike and not self.is_settled:
            self.row = jax.tree.map(_promoted, self.row, row)
        with jax.enable_x64(self._has_x64):
            if not (is_alike and all(map(_fits, jax.tree.leaves(self.row), leaves))):
                raise ValueError(
                    f"From row {start}, `source` gave rows of {describe_rows(row)}, after rows of "
                    f"{describe_rows(self.row)}. Pad or convert the batches, so that all are "
                    "alike."
                )
            for name, leaf in zip(named, leaves, strict=True):
                if name not in self._wrapped and warn_if_integers_overflow(name, leaf):
                    self._wrapped.add(name)
        return leaves

    def _array(self, name: str, leaf: object, start: int) -> np.ndarray:
        if (frame := frame_of(name, leaf)) is not None:
            first, rows = self._columns.setdefault(name, frame.names), f"{name}[{start}:]"
            if len(frame.names) == len(first):  # Otherwise the shape check refuses the batch.
                frame = frame.in_order(rows, first, "which its first batch had")
            return frame.dense(rows)
        with wrap_source_errors(start):  # A lazy array reads its data here.
            array = as_array(leaf)
        if array.ndim == 0:
            raise ValueError(
                f"`source` must give dense arrays with a row a sample, and from row {start} it "
                f"gave a {type(leaf).__name__} as `batch{name.removeprefix('source')}`. Have it "
                "give batches, as NumPy arrays."
            )
        if array.dtype.names:
            raise ValueError(f"`{name}` has the fields {array.dtype.names}. Pass each by itself.")
        return numeric(f"{name}[{start}:]", array)


def named_leaves(batch: Arrays) -> dict[str, Arrays]:
    """Returns the leaves of a batch, keyed by the names that error messages use for them."""
    leaves = jax.tree.leaves_with_path(batch, is_sparse)
    return {f"source{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def is_sparse(node: object) -> bool:
    return hasattr(node, "todense")


@contextlib.contextmanager
def wrap_source_errors(row: int) -> Iterator[None]:
    """Raises any exception as a `SourceError` that names the row being read."""
    try:
        yield
    except Exception as error:
        raise SourceError(
            f"`source` raised {type(error).__name__} when read from row {row}: {error}\n"
            "Repair it and run again. A checkpoint that was saved is whole."
        ) from error


def _promoted(row_type: jax.ShapeDtypeStruct, other: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Returns `row_type` with a dtype that also holds `other`'s, if NumPy has one."""
    try:
        return jax.ShapeDtypeStruct(row_type.shape, np.promote_types(row_type.dtype, other.dtype))
    except TypeError:  # NumPy cannot promote bfloat16 with every dtype.
        return row_type


def _fits(row_type: jax.ShapeDtypeStruct, leaf: np.ndarray) -> bool:
    """Returns whether the dtype of `row_type` can hold the values of `leaf`.

    Floats may be rounded as far as JAX would round them anyway.
    """
    is_float = leaf.dtype.kind in "fc"
    is_precise_enough = is_float and np.can_cast(
        jax.dtypes.canonicalize_dtype(leaf.dtype), row_type.dtype
    )
    return is_precise_enough or can_hold(row_type.dtype, leaf)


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
