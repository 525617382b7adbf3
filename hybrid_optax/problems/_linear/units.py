"""Tells sparse columns that share a unit, as words and one-hot codes do, from raw ones."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES_SAMPLED = 2**16
_MOST_SPREAD, _MOST_STEEPNESS = 10.0, 10.0


def common_unit(matrix: "csr_array") -> float | None:
    """The heaviest column's mean square in a sample of rows, or None if the columns' units differ.

    The squares of a column's non-zeros must mostly lie within a factor of ten of the typical ones,
    and no column may weigh as much as ten would that were full of typical ones.
    """
    rows = matrix[:: 1 + matrix.nnz // _ENTRIES_SAMPLED]
    with np.errstate(all="ignore"):
        squares = rows.data.astype(float) ** 2
        columns = rows.indices[squares > 0]
        if len(columns) == 0:
            return None
        sums, counts = np.bincount(columns, squares[squares > 0]), np.bincount(columns)
        logs = np.log(sums[columns] / counts[columns])
        heaviest, typical = sums.max() / rows.shape[0], np.exp(logs.mean())
        alike = logs.std() < np.log(_MOST_SPREAD) and heaviest < _MOST_STEEPNESS * typical
    return float(heaviest) if alike else None
