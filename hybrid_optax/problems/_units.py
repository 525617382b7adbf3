"""Tells sparse columns that share a unit, as words and one-hot codes do, from raw ones."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES_SAMPLED = 2**16
_MOST_SPREAD, _MOST_STEEPNESS = 10.0, 10.0


def in_one_unit(matrix: "csr_array") -> bool:
    """Whether the columns' non-zeros are of about one size, in a sample of the rows.

    Their mean squares must mostly lie within a factor of ten of the typical one, and no column may
    weigh as much as ten typical ones would that had no zeros.
    """
    rows = matrix[:: 1 + matrix.nnz // _ENTRIES_SAMPLED]
    with np.errstate(all="ignore"):
        squares = rows.data.astype(float) ** 2
        columns = rows.indices[squares > 0]
        if len(columns) == 0:
            return False
        sums, counts = np.bincount(columns, squares[squares > 0]), np.bincount(columns)
        logs = np.log(sums[columns] / counts[columns])
        steepness = sums.max() / (rows.shape[0] * np.exp(logs.mean()))
        return bool(logs.std() < np.log(_MOST_SPREAD) and steepness < _MOST_STEEPNESS)
