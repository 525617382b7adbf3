"""Users' sources of rows, behind one way to read them, with every check on what they give."""

import abc
import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from hybrid_optax._base.arrays import numeric
from hybrid_optax._base.trees import outline
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._problem import described_rows

Span: TypeAlias = tuple[int, int]

_FORMS = (
    "Pass arrays that can be sliced by rows, such as (np.load('X.npy', mmap_mode='r'), y), or a "
    "function that returns a fresh iterator of batches, such as lambda: iter(loader)."
)


class Block(NamedTuple):
    """Consecutive rows, as the leaves of a batch."""

    start: int
    leaves: list[np.ndarray]

    @property
    def stop(self) -> int:
        return self.start + len(self.leaves[0])


class Source(abc.ABC):
    """`row` has the shapes and dtypes of a batch of one row. `seeks` if it can skip rows."""

    size: int
    row: Arrays = None
    seeks: bool

    @abc.abstractmethod
    def blocks(self, spans: Iterable[Span]) -> Generator[Block]:
        """Blocks that cover the spans, in order."""

    def _block(self, start: int, batch: Arrays) -> Block:
        named, structure = jax.tree.flatten_with_path(batch, _is_sparse)
        leaves = [_array(jax.tree_util.keystr(path), leaf, start) for path, leaf in named]
        if len({len(leaf) for leaf in leaves}) != 1:
            raise ValueError(
                f"The arrays of a batch must have one length, and from row {start} `source` gave "
                f"{[len(leaf) for leaf in leaves]}."
            )
        kinds = [jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        row = jax.tree.unflatten(structure, kinds)
        if self.row is None:
            self.row = row
        if outline(row) != outline(self.row) or not all(
            np.can_cast(leaf.dtype, first.dtype, "same_kind")
            for leaf, first in zip(leaves, jax.tree.leaves(self.row), strict=True)
        ):
            raise ValueError(
                f"From row {start}, `source` gave rows of {described_rows(row)}, after rows of "
                f"{described_rows(self.row)}. Pad or convert the batches, so that all are alike."
            )
        return Block(start, leaves)

    def _require_size(self, found: int, at_least: bool = False) -> None:
        if found != self.size:
            raise ValueError(
                f"The length of `source` changed: it had {self.size} rows, and now has "
                f"{'at least ' * at_least}{found}. It must give the same rows in every pass. Put "
                "them back, or call hx.out_of_core again and start a new fit."
            )


class _Sliced(Source):
    seeks = True

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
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
            with _blamed(start):
                batch = jax.tree.map(lambda x, rows=slice(start, stop): x[rows], self._arrays)
            block = self._block(start, batch)
            if block.stop != stop:
                self._require_size(block.stop)
            yield block

    def _lengths(self) -> dict[str, int]:
        lengths = {}
        for path, leaf in jax.tree.leaves_with_path(self._arrays, _is_sparse):
            name = f"source{jax.tree_util.keystr(path)}"
            with _blamed(0):
                shape = getattr(leaf, "shape", None)
                if shape is None and hasattr(leaf, "__len__"):
                    shape = (len(leaf),)
            unfit = isinstance(leaf, str | bytes | Mapping) or not hasattr(leaf, "__getitem__")
            if unfit or not shape or _is_sparse(leaf):
                raise ValueError(f"`{name}` cannot be a {type(leaf).__name__}. {_FORMS}")
            lengths[name] = shape[0]
        return lengths


class _Iterated(Source):
    seeks = False

    def __init__(self, make_iterator: Callable[[], Iterable[Arrays]]) -> None:
        self._make_iterator = make_iterator
        with contextlib.closing(self._one_pass()) as blocks:
            self.size = max((block.stop for block in blocks), default=0)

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
        with _blamed(start):
            batches = iter(self._make_iterator())
        try:
            while True:
                with _blamed(start):
                    batch = next(batches, end)
                if batch is end:
                    return
                yield (block := self._block(start, batch))
                start = block.stop
        finally:
            if hasattr(batches, "close"):  # A loader's own threads end with it.
                batches.close()


def source_of(given: object) -> Source:
    if isinstance(given, Iterator):
        raise ValueError(f"`source` cannot be a {type(given).__name__}, which ends. {_FORMS}")
    source = _Iterated(given) if callable(given) else _Sliced(given)
    if source.size == 0:
        raise ValueError(f"`source` has no rows. {_FORMS}")
    return source


@contextlib.contextmanager
def _blamed(row: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"`source` raised {type(error).__name__} when read from row {row}: {error}\n"
            "Repair it and run again. A checkpoint that was saved is whole."
        ) from error


def _is_sparse(node: object) -> bool:
    return hasattr(node, "todense")


def _array(path: str, leaf: object, start: int) -> np.ndarray:
    with _blamed(start):  # A lazy array reads here.
        array = np.asanyarray(leaf)
    if array.ndim == 0:
        raise ValueError(
            f"`source` must give dense arrays with a row a sample, and from row {start} it gave "
            f"a {type(leaf).__name__} as `batch{path}`. Have it give batches, as NumPy arrays."
        )
    if array.dtype.names:
        raise ValueError(f"`source{path}` has the fields {array.dtype.names}. Pass each by itself.")
    return numeric(f"source{path}[{start}:]", array)
