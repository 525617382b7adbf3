"""Checks that the batches of a source are consistent, and converts them to arrays."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from hybrid_optax._base.arrays import can_hold, numeric, warn_if_integers_overflow
from hybrid_optax._base.trees import structure_and_shapes
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._frames import Names, as_array, frame_of
from hybrid_optax.problems._rows import describe_rows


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
