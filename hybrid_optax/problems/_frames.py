"""Reads the data frames of any library, through narwhals."""

import collections
import functools
import math
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hybrid_optax._base.checks import numeric, warn
from hybrid_optax._base.types import Matrix

Names: TypeAlias = tuple[Hashable, ...]

# These are never data frames, so they are recognized without importing narwhals.
_NON_FRAME_TYPES = np.ndarray, jax.Array, list, tuple, int, float, type(None)


class Frame(NamedTuple):
    """The columns of a data frame.

    Attributes:
        names: The name of each column.
        columns: Each column, as a series of the frame's own library.
        categories: The names of the categorical columns.
    """

    names: Names
    columns: list[Any]
    categories: Names = ()

    def name_at(self, position: int) -> Hashable:
        """Returns the name for a column of `matrix`, in which a nested column fills several."""
        widths = [math.prod(as_array(column).shape[1:]) for column in self.columns]
        return self.names[np.searchsorted(np.cumsum(widths), position, side="right")]

    @property
    def is_sparse(self) -> bool:
        """Whether more than half of the columns are sparse."""
        return 2 * sum(map(_is_sparse, self.columns)) > len(self.columns)

    def matrix(self, name: str) -> Matrix:
        """Returns a SciPy sparse matrix if most columns are sparse, and otherwise a NumPy array."""
        if not self.is_sparse:
            return self.dense(name)
        from scipy.sparse import csc_array  # SciPy comes with JAX.

        labels = (f"{name}[{column_name!r}]" for column_name in self.names)
        values, rows = zip(*map(_non_zeros, labels, self.columns), strict=True)
        starts, shape = np.cumsum([0, *map(len, rows)]), (len(self.columns[0]), len(rows))
        return csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)

    def dense(self, name: str) -> np.ndarray:
        """Returns the frame as a NumPy array. `name` is what error messages call the frame.

        Each column is converted separately, since a frame of mixed types would become an array of
        Python objects.
        """
        labels = (f"{name}[{column_name!r}]" for column_name in self.names)
        columns = list(map(numeric, labels, map(as_array, self.columns)))
        return np.column_stack(columns) if columns else np.empty((0, 0))

    def in_order(self, name: str, wanted: Names, origin: str) -> "Frame":
        """Returns the frame with the columns named in `wanted`, in that order.

        `origin` tells the reader of an error message where those names came from.
        """
        if list(map(_comparable, self.names)) == list(map(_comparable, wanted)):
            return self
        positions = collections.defaultdict(list)
        for position, label in enumerate(self.names):
            positions[_comparable(label)].append(position)
        if absent := [label for label in wanted if not positions[_comparable(label)]]:
            raise ValueError(f"`{name}` lacks the columns {absent}, {origin}. Rename or add them.")
        counts = collections.Counter(map(_comparable, wanted))
        for label in wanted:
            if len(positions[_comparable(label)]) > 1 or counts[_comparable(label)] > 1:
                raise ValueError(
                    f"`{name}` has its columns in another order, and several are named {label!r}. "
                    "Give each a name of its own."
                )
        columns = [self.columns[positions[_comparable(label)][0]] for label in wanted]
        return Frame(wanted, columns, tuple(label for label in self.categories if label in counts))


def frame_of(name: str, given: Any) -> Frame | None:
    """Returns the columns of `given`, or None if it is not a data frame."""
    if isinstance(given, _NON_FRAME_TYPES):
        return None
    if (nw := _narwhals()) is None:
        return _without_narwhals(name, given)
    names, given = None, _native(given)
    if nw.dependencies.is_pandas_like_dataframe(given):
        # Pandas allows repeated column names, and narwhals does not.
        names, given = tuple(given.columns), given.copy(deep=False)
        given.columns = list(map(str, range(len(names))))
    elif (arrow := nw.dependencies.get_pyarrow()) and isinstance(given, arrow.RecordBatch):
        given = arrow.Table.from_batches([given])
    require_eager(name, given)
    frame = nw.from_native(given, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    names, columns = names or tuple(frame.columns), list(frame.iter_columns())
    is_category = (column.dtype in (nw.Categorical, nw.Enum) for column in columns)
    categories = tuple(label for label, chosen in zip(names, is_category, strict=True) if chosen)
    return Frame(names, [column.to_native() for column in columns], categories)


def is_series(given: object) -> bool:
    return _series(given) is not None


def as_array(given: Any) -> np.ndarray:
    """Converts a column, a data frame or anything else to NumPy. A null becomes NaN or None.

    NumPy's own conversion reads a null in an Arrow dictionary as one of the other values.
    """
    if (series := _series(given)) is None:
        frame = frame_of("", given) if _narwhals() is not None else None
        if frame is None or not frame.columns:
            return np.asanyarray(given)
        return np.column_stack(list(map(as_array, frame.columns)))
    if not series.null_count() or series.dtype.is_nested():
        return np.asarray(series.to_native())
    is_null, known = series.is_null().to_numpy(), np.asarray(series.drop_nulls().to_native())
    is_number = known.dtype.kind in "fiu"
    dtype = np.result_type(known.dtype, np.float32) if is_number else object
    array = np.full(len(series), np.nan if is_number else None, dtype)
    array[~is_null] = known
    return array


def _series(given: Any) -> Any:
    """Returns `given` as a series of narwhals, or None if it is no series."""
    if isinstance(given, _NON_FRAME_TYPES) or (nw := _narwhals()) is None:
        return None
    given, arrow = _native(given), nw.dependencies.get_pyarrow()
    if arrow and isinstance(given, arrow.Array):
        given = arrow.chunked_array([given])
    is_known = nw.dependencies.is_into_series(given)
    return nw.from_native(given, series_only=True) if is_known else None


def _native(given: Any) -> Any:
    """Unwraps a frame or a series of narwhals, whichever version of its API made it."""
    return given.to_native() if type(given).__module__.startswith("narwhals.") else given


def require_eager(name: str, given: object) -> None:
    """Raises if `given` is a lazy frame, whose rows have no fixed order."""
    nw = None if isinstance(given, _NON_FRAME_TYPES) else _narwhals()
    given = _native(given)
    if nw is None or nw.dependencies.is_into_dataframe(given):
        return
    if isinstance(nw.from_native(given, pass_through=True), nw.LazyFrame):
        raise ValueError(
            f"`{name}` is a lazy {type(given).__name__}, whose rows have no fixed order. Run its "
            "query first, as with .collect(), and take all columns from the result."
        )


def warn_of_reordered_rows(named: Mapping[str, Any]) -> None:
    """Warns if two pandas objects have the same index labels in different orders.

    Rows are matched by position, which a pandas user may not expect.
    """
    others = {name: _native(x) for name, x in named.items() if not isinstance(x, _NON_FRAME_TYPES)}
    if len(others) < 2 or (nw := _narwhals()) is None:
        return
    kinds = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexes = [
        (name, value.index) for name, value in others.items() if any(f(value) for f in kinds)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if not index.equals(first) and _label_counts(index) == _label_counts(first):
            warn(
                f"The index of `{name}` is that of `{first_name}` in another order, but rows are "
                f"matched by position. To match them by index, pass {name}.loc[{first_name}.index]."
                f" If position is what you mean, pass {name}.to_numpy()."
            )


@functools.cache
def _narwhals() -> ModuleType | None:
    try:
        import narwhals.stable.v2 as nw
    except ImportError:
        return None
    return nw


def _without_narwhals(name: str, given: Any) -> Frame | None:
    """Reads a pandas or polars frame, with a warning, when narwhals is not installed."""
    if not hasattr(type(given), "columns"):
        return None
    warn(
        f"`{name}` seems to be a data frame, which cannot be checked without narwhals. Install it, "
        "or the extra hybrid-optax[frames]."
    )
    if not hasattr(type(given), "dtypes"):
        return None
    names, by_position = tuple(given.columns), getattr(given, "iloc", given)
    return Frame(names, [by_position[:, i] for i in range(len(names))])


def _is_sparse(column: Any) -> bool:
    return hasattr(column, "sparse") and column.sparse.fill_value == 0


def _non_zeros(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the values and the row indices of a column's non-zeros."""
    if _is_sparse(column):
        return numeric(name, column.sparse.sp_values), column.array.sp_index.indices
    values = numeric(name, as_array(column))
    return values[values != 0], np.flatnonzero(values)


def _label_counts(index: Any) -> Mapping[Hashable, int]:
    return collections.Counter(index.tolist())


def _comparable(name: Hashable) -> Hashable:
    """Returns `name` with None in place of NaN and pandas' NA, which do not equal themselves."""
    if isinstance(name, tuple):
        return tuple(map(_comparable, name))
    return None if is_missing(name) else name


def is_missing(label: object) -> bool:
    """Returns whether `label` is None, masked, NaN or pandas' NA."""
    try:
        return label is None or label is np.ma.masked or bool(label != label)
    except TypeError:  # Pandas' NA has no truth value.
        return True
