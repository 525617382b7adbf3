"""The features of a linear problem, checked and on the device, as dense or sparse rows.

`jit` needs static shapes, so a sparse row's non-zeros are cut into short tiles of one width. A row
wastes less than one tile on padding. A product reads a fixed number of tiles per pass, and makes as
many passes as its rows need.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from hybrid_optax._base.checks import (
    RowError,
    aligned_zeros,
    is_traced,
    numeric,
    private_copy,
    warn,
)
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Matrix, Scalar
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax._tracing.experimental import from_jax_sparse
from hybrid_optax.problems._frames import Frame, Names, as_array, frame_of
from hybrid_optax.problems._sampling import slice_rows, take

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_TILE_WIDTHS = 16, 8, 4, 2, 1
_TILE_OVERHEAD = 4  # The fixed cost of a tile equals that of this many entries.
_MAX_TILES_PER_PASS, _TILES_IN_CACHE = 2**14, 2**9
# A pass over a single row reads at most this many tiles. As many zero tiles pad the matrix, so that
# the slice stays in bounds.
_MAX_TILES_OF_ONE_ROW = 32
_ROWS_PER_COPY = 2**12  # Bounds the temporary memory of `from_csr`.

_Pair: TypeAlias = tuple[jax.Array, jax.Array]

_ENTRIES_SAMPLED = 2**16
_MAX_GEOMETRIC_STD, _MAX_RATIO_TO_TYPICAL = 10.0, 10.0

_NUMBERS_PER_CHUNK = 2**22
_MAX_PARAMS = 2**28  # The solver's state is then 17 GB in float32.


class _Tiles(NamedTuple):
    """The tiles of one pass: the row of each, and the columns and values of its entries."""

    rows: jax.Array
    columns: jax.Array
    values: jax.Array


@pytree
class SparseRows(ReadsOldPickles):
    """A selection of rows of a sparse matrix. Selecting rows copies no values.

    Attributes:
        values: The entries of the whole matrix, one tile per row of this array. The last tiles are
            zero and belong to no row.
        columns: The column of each entry of `values`.
        starts: The first tile of each selected row.
        counts: The number of tiles of each selected row.
        owners: The row that each tile belongs to, numbered as in the whole matrix.
        width: The number of columns.
        mean_count: The mean number of tiles per row in the whole matrix.
        count_spread: The standard deviation of the number of tiles per row.
        largest_count: The largest number of tiles in a row.
        common_unit: The largest mean square of a column, or None if the columns differ in scale.
    """

    values: jax.Array
    columns: jax.Array
    starts: jax.Array
    counts: jax.Array
    owners: jax.Array
    width: int = static()
    mean_count: float = static()
    count_spread: float = static()
    largest_count: int = static()
    common_unit: float | None = static()

    @classmethod
    def from_csr(cls, matrix: "csr_array", dtype: DTypeLike) -> "SparseRows":
        lengths = np.diff(matrix.indptr)
        tile = _cheapest_tile(lengths)
        counts = -(-lengths // tile)
        starts = np.cumsum(counts, dtype=np.int64) - counts
        num_tiles = int(counts.sum()) + _MAX_TILES_OF_ONE_ROW
        if max(num_tiles * tile, matrix.shape[1]) >= 2**31:
            raise ValueError(
                f"`X` has {matrix.nnz} non-zeros and {matrix.shape[1]} columns, and both must "
                "stay well below 2**31. Use fewer rows or columns."
            )
        values, columns = (aligned_zeros((num_tiles * tile,), kind) for kind in (dtype, np.int32))
        # The padding is spread over several columns, since scatters to one column run serially.
        columns.reshape(num_tiles, tile)[:] = np.arange(tile) % matrix.shape[1]
        for first in range(0, len(lengths), _ROWS_PER_COPY):
            rows = slice(first, first + _ROWS_PER_COPY)
            sources = matrix.indptr[:-1][rows]
            span = slice(sources[0], sources[0] + lengths[rows].sum())
            shifts = np.repeat(starts[rows] * tile - sources, lengths[rows])
            targets = shifts + np.arange(span.start, span.stop)
            values[targets], columns[targets] = matrix.data[span], matrix.indices[span]
        owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return cls(
            jax.device_put(values.reshape(num_tiles, tile)),
            jax.device_put(columns.reshape(num_tiles, tile)),
            jnp.asarray(starts, jnp.int32),
            jnp.asarray(counts, jnp.int32),
            jnp.asarray(np.pad(owners, (0, _MAX_TILES_OF_ONE_ROW))),
            matrix.shape[1],
            float(counts.mean()),
            float(counts.std()),
            int(counts.max()),
            common_unit(matrix),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, rows: jax.Array) -> "SparseRows":
        return dataclasses.replace(
            self, starts=take(self.starts, rows), counts=take(self.counts, rows)
        )

    def span(self, first: jax.Array, count: int) -> "SparseRows":
        """Returns `count` consecutive rows from `first` on. `self` must be the whole matrix."""
        starts, counts = slice_rows((self.starts, self.counts), first, count)
        selected = dataclasses.replace(self, starts=starts, counts=counts)
        return _ConsecutiveRows(**vars(selected), first_row=first)

    def packed(self, num_tiles: int) -> "SparseRows":
        """Returns a copy that stores only the first `num_tiles` tiles of the selected rows.

        Rows that do not fit in those tiles must not be read.
        """
        ends = jnp.cumsum(self.counts, dtype=jnp.int32)
        tiles = self._tiles(0, num_tiles, ends)
        values, columns = (
            jnp.concatenate([kept, stored[-_MAX_TILES_OF_ONE_ROW:]])
            for kept, stored in ((tiles.values, self.values), (tiles.columns, self.columns))
        )
        return dataclasses.replace(self, values=values, columns=columns, starts=ends - self.counts)

    def squared(self) -> "SparseRows":
        """Returns the rows with each entry squared."""
        return dataclasses.replace(self, values=self.values**2)

    def to_dense(self) -> jax.Array:
        def add(total: jax.Array, tiles: _Tiles) -> jax.Array:
            flat_indices = tiles.rows[:, None] * self.width + tiles.columns
            return _scatter_add(total, flat_indices.ravel(), tiles.values.ravel())

        return self._fold(add, jnp.zeros(math.prod(self.shape), self.dtype)).reshape(self.shape)

    def __matmul__(self, weights: jax.Array) -> jax.Array:
        """Returns the product with a vector, or with a matrix that has one column per output."""
        weights = jnp.asarray(weights)
        shape, dtype = (self.shape[0], *weights.shape[1:]), jnp.result_type(self.values, weights)
        return _plus_product(False, self, jnp.zeros(shape, dtype), weights)

    def add_weighted(self, total: jax.Array, weights: jax.Array) -> jax.Array:
        """Returns total + Σ_i row_i·weights_i."""
        return _plus_product(True, self, total, weights)

    def plus_product(self, transposed: bool, total: jax.Array, operand: jax.Array) -> jax.Array:
        """Returns total + A·operand, or total + Aᵀ·operand if `transposed`.

        It does not support reverse-mode differentiation. `@` and `add_weighted` do.
        """

        def add(total: jax.Array, tiles: _Tiles) -> jax.Array:
            values = tiles.values if operand.ndim == 1 else tiles.values[..., None]
            if transposed:
                terms = values * take(operand, tiles.rows)[:, None]
                return _scatter_add(total, tiles.columns.ravel(), jax.lax.collapse(terms, 0, 2))
            terms = values * take(operand, tiles.columns)
            if total.shape == (1,):
                return total + terms.sum().astype(total.dtype)
            if operand.ndim > 1:
                return _scatter_add(total, tiles.rows, terms.sum(axis=1))
            # On a CPU this product is faster than a sum along the same axis.
            return _scatter_add(total, tiles.rows, terms @ jnp.ones(terms.shape[1], terms.dtype))

        return self._fold(add, total)

    def _fold(self, add: Callable[[jax.Array, _Tiles], jax.Array], total: jax.Array) -> jax.Array:
        """Applies `total = add(total, tiles)` in passes that cover the selected rows' tiles."""
        num_rows = self.shape[0]
        max_tiles = num_rows * self.largest_count
        ends = jnp.cumsum(self.counts, dtype=jnp.int32)
        if num_rows == 1:
            capacity = max(1, min(max_tiles, _MAX_TILES_OF_ONE_ROW))
            tiles = functools.partial(self._tiles_of_one_row, count=capacity)
        else:
            typical = num_rows * self.mean_count + 2 * math.sqrt(num_rows) * self.count_spread
            capacity = max(1, min(math.ceil(typical), max_tiles, _MAX_TILES_PER_PASS))
            tiles = functools.partial(self._tiles, count=capacity, ends=ends)

        # The first pass stands outside the loop so that products on the same rows share it.
        total = add(total, tiles(0))
        if max_tiles <= capacity:
            return total
        num_passes = (ends[-1] + capacity - 1) // capacity
        return jax.lax.fori_loop(1, num_passes, lambda i, t: add(t, tiles(i * capacity)), total)

    def _tiles(self, first: int | jax.Array, count: int, ends: jax.Array) -> _Tiles:
        """Returns `count` of the selected rows' tiles from `first` on, padded with zero tiles.

        `ends` is the cumulative sum of `counts`.
        """
        row_ends = jnp.zeros(count, jnp.int32).at[jnp.maximum(ends[:-1] - first, 0)]
        rows = jnp.cumsum(row_ends.add(1, mode="drop"), dtype=jnp.int32)
        positions = first + jnp.arange(count, dtype=jnp.int32)
        stored = positions + take(self.starts + self.counts - ends, rows)
        stored = jnp.where(positions < ends[-1], stored, len(self.values) - 1)
        return _Tiles(rows, take(self.columns, stored), take(self.values, stored))

    def _tiles_of_one_row(self, first: int | jax.Array, count: int) -> _Tiles:
        """Returns the tiles of a single row, which are consecutive and so are read as a slice."""
        columns, values = (
            jax.lax.dynamic_slice_in_dim(array, self.starts[0] + first, count)
            for array in (self.columns, self.values)
        )
        is_in_row = jnp.arange(count)[:, None] < self.counts[0] - first
        return _Tiles(jnp.zeros(count, jnp.int32), columns, jnp.where(is_in_row, values, 0))


@pytree
class _ConsecutiveRows(SparseRows):
    """Consecutive rows of a sparse matrix, whose tiles are read as slices.

    Attributes:
        first_row: The index of the first of these rows in the whole matrix.
    """

    first_row: jax.Array

    def _fold(self, add: Callable[[jax.Array, _Tiles], jax.Array], total: jax.Array) -> jax.Array:
        max_tiles = _TILES_IN_CACHE if jax.default_backend() == "cpu" else _MAX_TILES_PER_PASS
        count, stored = min(max_tiles, len(self.values)), (self.owners, self.columns, self.values)
        begin, end = self.starts[0], self.starts[-1] + self.counts[-1]

        def add_pass(index: jax.Array, total: jax.Array) -> jax.Array:
            first = begin + index * count
            start = jnp.minimum(first, len(self.values) - count)
            owners, columns, values = slice_rows(stored, start, count)
            positions = start + jnp.arange(count, dtype=jnp.int32)
            is_in_pass = (first <= positions) & (positions < end)
            rows = jnp.clip(owners - self.first_row, 0, self.shape[0] - 1)
            return add(total, _Tiles(rows, columns, jnp.where(is_in_pass[:, None], values, 0)))

        return jax.lax.fori_loop(0, (end - begin + count - 1) // count, add_pass, total)


def _cheapest_tile(lengths: np.ndarray) -> int:
    """Returns the tile width that best trades the cost of padding against that of more tiles."""

    def cost(width: int) -> int:
        return int((-(-lengths // width)).sum()) * (width + _TILE_OVERHEAD)

    return min(_TILE_WIDTHS, key=cost)


def _scatter_add(total: jax.Array, indices: jax.Array, terms: jax.Array) -> jax.Array:
    return total.at[indices].add(
        terms.astype(total.dtype), mode="promise_in_bounds", wrap_negative_indices=False
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _plus_product(
    transposed: bool, rows: SparseRows, total: jax.Array, operand: jax.Array
) -> jax.Array:
    return rows.plus_product(transposed, total, operand)


@_plus_product.defjvp
def _plus_product_jvp(
    transposed: bool,
    primals: tuple[SparseRows, jax.Array, jax.Array],
    tangents: tuple[SparseRows, jax.Array, jax.Array],
) -> _Pair:
    """Returns the product and its tangent, in a form that JAX can transpose.

    JAX cannot transpose a loop of unknown length, so the transpose is written by hand. Only
    `custom_linear_solve` both accepts a hand-written transpose and can be batched. It uses its
    `matvec` to differentiate the matrix, which is constant here, so the identity is passed instead.
    """
    rows = primals[0]

    def forward(_: object, pair: _Pair) -> _Pair:
        return rows.plus_product(transposed, *pair), pair[1]

    def backward(_: object, pair: _Pair) -> _Pair:
        return pair[0], rows.plus_product(not transposed, pair[1], pair[0])

    # Transposing the solve requires both members of the pair to depend on the tangent.
    zeros = jnp.full_like(primals[1], 0 * tangents[2].ravel()[0])
    product = jax.lax.custom_linear_solve(
        lambda pair: pair, (zeros, tangents[2]), forward, backward
    )
    return _plus_product(transposed, *primals), tangents[1] + product[0]


def common_unit(matrix: "csr_array") -> float | None:
    """Returns the largest mean square of a column, or None if the columns differ in scale.

    It is estimated from a sample of rows. The columns share a scale if the mean squares of their
    non-zeros mostly lie within a factor of ten of the typical one, and no column's mean square over
    all rows reaches ten times that typical value.
    """
    rows = matrix[:: 1 + matrix.nnz // _ENTRIES_SAMPLED]
    with np.errstate(all="ignore"):
        squares = rows.data.astype(float) ** 2
        columns = rows.indices[squares > 0]
        if len(columns) == 0:
            return None
        sums, counts = np.bincount(columns, squares[squares > 0]), np.bincount(columns)
        logs = np.log(sums[columns] / counts[columns])
        largest, typical = sums.max() / rows.shape[0], np.exp(logs.mean())
        share_scale = (
            logs.std() < np.log(_MAX_GEOMETRIC_STD) and largest < _MAX_RATIO_TO_TYPICAL * typical
        )
    return float(largest) if share_scale else None


Features: TypeAlias = jax.Array | SparseRows


def require_few_params(columns: int, outputs: int = 1) -> None:
    if columns * outputs > _MAX_PARAMS:
        raise ValueError(
            f"The {columns:,} columns of `X` make {columns * outputs:,} params, and the limit is "
            f"{_MAX_PARAMS:,}. Drop the empty columns, or hash the columns into fewer."
        )


def as_matrix(X: Matrix, order: Names | None = None) -> tuple[Matrix, Frame | None]:
    """Returns X as an array or a CSR matrix without duplicate entries, and as a frame.

    The frame is None unless X is a data frame. Its columns are put in `order`, if given.
    """
    frame = frame_of("X", X)
    if frame is not None and order is not None:
        frame = frame.in_order("X", order, "which the problem was built with")
    X = from_jax_sparse(X) if frame is None else frame.matrix("X")
    if frame is not None and frame.categories:
        warn(
            f"The columns {list(frame.categories)} of `X` are categories, and are taken for "
            "numbers. Give each level a column, as pandas.get_dummies does, or if they are "
            "numbers, convert them to floats."
        )
    if not (hasattr(X, "tocsr") or isinstance(X, jax.Array)):
        X = np.asarray(numeric("X", as_array(X)))
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(
            f"`X` must be a non-empty matrix with a row a sample; got shape {X.shape}."
        )
    require_few_params(X.shape[1])
    if hasattr(X, "tocsr"):
        X = X.tocsr()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    return X, frame


def checked_features(X: Matrix, frame: Frame | None) -> tuple[Features, Scalar]:
    """Returns the matrix from `as_matrix` on the device, and its largest squared row norm."""
    sparse = hasattr(X, "tocsr")
    if jnp.issubdtype(X.dtype, jnp.floating):
        dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(X.dtype, jnp.float32))
    elif X.dtype.kind in "biu":
        dtype = jnp.result_type(float)
    else:
        raise ValueError(f"`X` must hold real numbers; got dtype {X.dtype}. Use .astype(float).")
    if is_traced(X):
        X = X.astype(dtype)
        return X, jnp.max(jnp.sum(X * X, axis=1))
    squares = _squared_row_norms(X if sparse else np.asarray(X))
    if (bad := np.flatnonzero(~(squares <= jnp.finfo(dtype).max))).size:
        row = np.ravel(X[bad[:1]].toarray() if sparse else X[bad[0]])
        column = int(np.argmax(np.abs(row)))  # NaN counts as the largest.
        raise RowError(
            f"Row {bad[0]} of `X` is not finite, or too large to square in {dtype}: column "
            f"{frame.name_at(column) if frame else column!r} holds {row[column]}. "
            "Remove or fill NaN and infinite values, and scale the rows.",
            row=int(bad[0]),
            value=float(row[column]),
        )
    features = SparseRows.from_csr(X, dtype) if sparse else private_copy(X, dtype)
    return features, float(squares.max())


def _squared_row_norms(X: Matrix) -> np.ndarray:
    """Returns the squared norm of each row in float64, in chunks so as not to copy all of X."""
    dense = isinstance(X, np.ndarray)
    per_row = X.shape[1] if dense else X.nnz // X.shape[0] + 1
    chunk_length = max(1, _NUMBERS_PER_CHUNK // per_row)
    squares = np.empty(X.shape[0])
    for start in range(0, X.shape[0], chunk_length):
        rows = slice(start, start + chunk_length)
        with np.errstate(over="ignore"):
            if dense:
                squares[rows] = np.square(X[rows], dtype=np.float64).sum(axis=1)
            else:
                squares[rows] = _segment_squares(X.data, X.indptr[start : start + chunk_length + 1])
    return squares


def _segment_squares(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Returns the sum of squares of `values` between each two consecutive `bounds`."""
    products = np.square(values[bounds[0] : bounds[-1]], dtype=np.float64)
    sums, filled = np.zeros(len(bounds) - 1), np.diff(bounds) > 0
    sums[filled] = np.add.reduceat(products, bounds[:-1][filled] - bounds[0])
    return sums


def checked_labels(given: ArrayLike | Sequence[float], size: int, dtype: DTypeLike) -> jax.Array:
    """Returns the labels on the device, after checking that untraced ones are +1 or −1."""
    y = jnp.asarray(given) if is_traced(given) else numeric("y", as_array(given))
    if y.shape != (size,):
        raise ValueError(f"`y` must have shape ({size},), a label a row of X; got {y.shape}.")
    if not is_traced(y) and (bad := np.flatnonzero((y != 1) & (y != -1))).size:
        raise ValueError(
            f"`y` must hold +1 and -1 only; y[{bad[0]}] is {y[bad[0]]}. "
            "Convert it with np.where(y == positive_class, 1, -1)."
        )
    return private_copy(y, dtype)
