"""Detects whether sparse columns share one scale, as word counts and one-hot codes do."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES_SAMPLED = 2**16
_MAX_GEOMETRIC_STD, _MAX_RATIO_TO_TYPICAL = 10.0, 10.0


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
