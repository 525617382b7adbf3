"""The hints that all linear models share."""

import math

from hybrid_optax.problems._hints import Hints
from hybrid_optax.problems._linear.derivatives import LinearDerivatives
from hybrid_optax.problems._linear.model import LinearModel
from hybrid_optax.problems._linear.sparse import SparseRows

# The cost of one prediction and of one sparse entry, in the units of `numbers_per_gradient`. An
# entry costs this much because a scatter is slower than a dense product.
_NUMBERS_PER_PREDICTION, _NUMBERS_PER_ENTRY = 8, 16
# A pass over fewer columns than this takes less time than the fixed overhead of a step.
_FEW_COLUMNS = 2**12


def linear_hints(model: LinearModel, has_ridge: bool) -> Hints:
    rows, outputs = model.data[0], math.prod(model.slopes_shape or ())
    hints = Hints(
        numbers_per_gradient=_NUMBERS_PER_PREDICTION * outputs,
        has_ridge=has_ridge,
        linear=LinearDerivatives(model, has_ridge),
    )
    if not isinstance(rows, SparseRows):
        return hints
    entries, unit = rows.mean_count * rows.values.shape[1], rows.common_unit
    return hints._replace(
        numbers_per_gradient=int(_NUMBERS_PER_ENTRY * entries + _NUMBERS_PER_PREDICTION) * outputs,
        rows_per_params_pass=1 if rows.width < _FEW_COLUMNS else int(rows.width / max(1, entries)),
        has_sparse_rows=True,
        scales=(lambda: 1 / unit) if unit else None,
    )
