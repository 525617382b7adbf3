"""Checks a linear problem's features and labels, and moves them to the device."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from hybrid_optax._base.arrays import numeric, private_copy
from hybrid_optax._base.checks import is_traced, warn
from hybrid_optax._base.errors import RowError
from hybrid_optax._base.types import Matrix, Scalar
from hybrid_optax._tracing.experimental import from_jax_sparse
from hybrid_optax.problems._frames import Frame, Names, as_array, frame_of
from hybrid_optax.problems._linear.sparse import SparseRows

Features: TypeAlias = jax.Array | SparseRows

_NUMBERS_PER_CHUNK = 2**22
_MAX_PARAMS = 2**28  # The solver's state is then 17 GB in float32.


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
