"""Reads the data frames of any library, through narwhals."""

import collections
import functools
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hybrid_optax._base.arrays import numeric
from hybrid_optax._base.checks import warn
from hybrid_optax._base.types import Matrix

Names: TypeAlias = tuple[Hashable, ...]

_PLAIN = np.ndarray, jax.Array, list, tuple, type(None)


class Frame(NamedTuple):
    """The columns are their own library's series. `categories` are the names of such columns."""

    names: Names
    columns: list[Any]
    categories: Names = ()

    @property
    def is_sparse(self) -> bool:
        return 2 * sum(map(_is_sparse, self.columns)) > len(self.columns)

    def matrix(self, name: str) -> Matrix:
        """A SciPy matrix if most columns are sparse, and else as `dense`."""
        if not self.is_sparse:
            return self.dense(name)
        from scipy.sparse import csc_array  # SciPy comes with JAX.

        labels = (f"{name}[{own!r}]" for own in self.names)
        values, rows = zip(*map(_non_zeros, labels, self.columns), strict=True)
        starts, shape = np.cumsum([0, *map(len, rows)]), (len(self.columns[0]), len(rows))
        return csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)

    def dense(self, name: str) -> np.ndarray:
        """By columns, since a frame of mixed types would turn into Python objects."""
        labels = (f"{name}[{own!r}]" for own in self.names)
        columns = list(map(numeric, labels, map(np.asarray, self.columns)))
        return np.column_stack(columns) if columns else np.empty((0, 0))

    def in_order(self, name: str, wanted: Names, whose: str) -> "Frame":
        """The columns named `wanted`. `whose` says where those names are from."""
        if list(map(_comparable, self.names)) == list(map(_comparable, wanted)):
            return self
        places = collections.defaultdict(list)
        for place, own in enumerate(self.names):
            places[_comparable(own)].append(place)
        if absent := [own for own in wanted if not places[_comparable(own)]]:
            raise ValueError(f"`{name}` lacks the columns {absent}, {whose}. Rename or add them.")
        counts = collections.Counter(map(_comparable, wanted))
        for own in wanted:
            if len(places[_comparable(own)]) > 1 or counts[_comparable(own)] > 1:
                raise ValueError(
                    f"`{name}` has its columns in another order, and several are named {own!r}. "
                    "Give each a name of its own."
                )
        columns = [self.columns[places[_comparable(own)][0]] for own in wanted]
        return Frame(wanted, columns, tuple(own for own in self.categories if own in counts))


def frame_of(name: str, given: Any) -> Frame | None:
    """None if `given` is not a data frame."""
    if isinstance(given, _PLAIN):
        return None
    if (nw := _narwhals()) is None:
        return _without_narwhals(name, given)
    names = None
    if nw.dependencies.is_pandas_like_dataframe(given):
        # Pandas allows any names, and narwhals only distinct ones.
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
    categories = tuple(own for own, chosen in zip(names, is_category, strict=True) if chosen)
    return Frame(names, [column.to_native() for column in columns], categories)


def is_series(given: object) -> bool:
    nw = None if isinstance(given, _PLAIN) else _narwhals()
    return nw is not None and nw.dependencies.is_into_series(given)


def require_eager(name: str, given: object) -> None:
    nw = None if isinstance(given, _PLAIN) else _narwhals()
    if nw is None or nw.dependencies.is_into_dataframe(given):
        return
    if isinstance(nw.from_native(given, pass_through=True), nw.LazyFrame):
        raise ValueError(
            f"`{name}` is a lazy {type(given).__name__}, whose rows have no fixed order. Run its "
            "query first, as with .collect(), and take all columns from the result."
        )


def warn_of_reordered_rows(named: Mapping[str, Any]) -> None:
    """Rows are matched by position, which a pandas user may not expect."""
    others = {name: own for name, own in named.items() if not isinstance(own, _PLAIN)}
    if len(others) < 2 or (nw := _narwhals()) is None:
        return
    kinds = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexes = [(name, own.index) for name, own in others.items() if any(f(own) for f in kinds)]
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
    """A program that passed pandas or polars frames before narwhals was needed must still run."""
    if not hasattr(type(given), "columns"):
        return None
    warn(
        f"`{name}` seems to be a data frame, which cannot be checked without narwhals. Install it, "
        "or the extra hybrid-optax[frames]."
    )
    if not hasattr(type(given), "dtypes"):
        return None
    names, by_place = tuple(given.columns), getattr(given, "iloc", given)
    return Frame(names, [by_place[:, place] for place in range(len(names))])


def _is_sparse(column: Any) -> bool:
    return hasattr(column, "sparse") and column.sparse.fill_value == 0


def _non_zeros(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Their values and their rows."""
    if _is_sparse(column):
        return numeric(name, column.sparse.sp_values), column.array.sp_index.indices
    values = numeric(name, np.asarray(column))
    return values[values != 0], np.flatnonzero(values)


def _label_counts(index: Any) -> Mapping[Hashable, int]:
    return collections.Counter(index.tolist())


def _comparable(name: Hashable) -> Hashable:
    """A name that equals itself, which NaN and pandas' NA do not."""
    if isinstance(name, tuple):
        return tuple(map(_comparable, name))
    return None if is_missing(name) else name


def is_missing(label: object) -> bool:
    try:
        return label is None or label is np.ma.masked or bool(label != label)
    except TypeError:  # Pandas' NA has no truth value.
        return True
