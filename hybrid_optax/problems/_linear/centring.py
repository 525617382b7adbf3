"""Centres and scales a linear model's columns, so that a large offset does not cost precision.

The model stays the same, since its intercept absorbs the shift. `minimize` fits the standardized
problem, and maps the params back to the user's units.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.checks import is_traced, private_copy
from hybrid_optax._base.trees import broadcast_over_rows, pytree
from hybrid_optax._base.types import Floats, Matrix
from hybrid_optax.problems._linear.features import Features, SparseRows

Params: TypeAlias = dict[str, jax.Array]

_ROWS_SAMPLED = 65  # Medians are estimated from this many rows.
_FAR_DEVIATIONS = 4  # A centre is far from zero beyond this many median absolute deviations.
_ULPS_OF_ROUNDING = 4  # A column whose range is within this many ulps is constant up to rounding.
_LARGEST_UNSCALED = 2.0**16  # A column larger than this, or smaller than its inverse, is rescaled.


@pytree
class Columns:
    """How to standardize the columns of X, as measured before X was rounded.

    Attributes:
        centre: The value to subtract from each column, or None for no centring.
        scale: The value to divide each centred column by, or None for no scaling.
        centred: X − centre, or None. It is kept only if the centre cannot be subtracted from the
            stored rows, because they are sparse or rounding has lost digits that matter.
    """

    centre: jax.Array | None = None
    scale: jax.Array | None = None
    centred: Features | None = None


@pytree
class Standardization:
    """The map between the user's params and those of the standardized model.

    That model has the columns (X − centre)/scale and the targets y − level. These arrays and the
    params must be all JAX arrays or all NumPy arrays.

    Attributes:
        centre: The value subtracted from each column, or None.
        scale: The value that each centred column is divided by, or None.
        level: The value subtracted from the targets, or None.
    """

    centre: jax.Array | None
    scale: jax.Array | None
    level: jax.Array | None

    def to_standard(self, params: Params) -> Params:
        new = dict(params, coef=self._by_column(_widened(params["coef"]), 1))
        if "intercept" in params:
            new["intercept"] = _widened(params["intercept"]) + self._shift(params["coef"])
        return _rounded(new, params)

    def to_user(self, params: Params) -> Params:
        new = _rounded(dict(params, coef=self._by_column(_widened(params["coef"]), -1)), params)
        if "intercept" in params:  # The intercept compensates for the rounded coefficients.
            new["intercept"] = _widened(params["intercept"]) - self._shift(new["coef"])
        return _rounded(new, params)

    def gradient_to_user(self, gradient: Params) -> Params:
        """Converts a gradient of the standardized model to the gradient in the user's params."""
        coef = self._by_column(gradient["coef"], 1)
        if self.centre is not None:
            coef = coef + broadcast_over_rows(self.centre, coef) * gradient["intercept"][None]
        return gradient | {"coef": coef}

    def rounding(self, params: Params) -> Params:
        """Returns how far rounding can move each param in a round trip to the user's units."""
        error = jax.tree.map(lambda leaf: 0 * leaf, params)
        if self.centre is not None:
            error["intercept"] += abs(self.centre) @ abs(self._by_column(params["coef"], -1))
        if self.level is not None:
            error["intercept"] += abs(self.level)
        return jax.tree.map(lambda leaf: float(jnp.finfo(leaf.dtype).eps) / 2 * leaf, error)

    def _shift(self, coef: jax.Array) -> jax.Array | float:
        """Returns the standardized intercept minus the user's, given the user's coefficients."""
        shift = 0.0 if self.centre is None else self.centre @ _widened(coef)
        return shift if self.level is None else shift - _widened(self.level)

    def _by_column(self, coef: jax.Array, power: int) -> jax.Array:
        """Multiplies each column's coefficients by its scale raised to `power`."""
        return coef if self.scale is None else coef * broadcast_over_rows(self.scale, coef) ** power


def _widened(array: jax.Array) -> jax.Array:
    """Casts a NumPy array to float64, which the host has even when JAX's x64 mode is off."""
    return array if isinstance(array, jax.Array) else array.astype(float)


def _rounded(new: Params, old: Params) -> Params:
    """Casts each leaf of `new` to its dtype in `old`."""
    return {name: leaf.astype(jnp.result_type(old[name])) for name, leaf in new.items()}


def measure_columns(
    X: Matrix, dtype: np.dtype, has_intercept: bool, weighted_rows: np.ndarray | None
) -> Columns:
    """Returns the centres and scales with which to standardize the columns of X.

    `weighted_rows` has the indices of the rows with non-zero weight, or is None to use all rows.
    """
    if is_traced(X):
        X = jax.lax.stop_gradient(X).astype(dtype)
        # The clipping leaves a constant column exactly zero.
        mean = jnp.clip(X.mean(axis=0), X.min(axis=0), X.max(axis=0))
        return Columns(mean if has_intercept else None)
    if hasattr(X, "tocsr"):
        return _measure_sparse_columns(X, dtype, weighted_rows) if has_intercept else Columns()
    X = np.asarray(X)
    low, high = (np.asarray(end, float) for end in (X.min(axis=0), X.max(axis=0)))
    centre, centred = np.zeros(X.shape[1]), None
    if has_intercept:
        sample = X[_sample_indices(len(X), weighted_rows)].astype(float)
        centre = _centre(sample, high - low, X.dtype, dtype)
        far = _is_far(sample, centre)
        if (X[:, far].astype(dtype) != X[:, far]).any():
            centred = private_copy(X - centre, dtype)
    # The solver measures scales itself. Rescale only where squares could overflow or underflow.
    size = np.maximum(high - centre, centre - low)
    extreme = (size > _LARGEST_UNSCALED) | (size < 1 / _LARGEST_UNSCALED) & (size > 0)
    scale = np.where(extreme, np.ldexp(1.0, np.frexp(size)[1]), 1).clip(np.finfo(dtype).tiny)
    return Columns(
        private_copy(centre, dtype) if has_intercept else None,
        private_copy(scale, dtype) if extreme.any() else None,
        centred,
    )


@jax.jit
def scaled_ridge(scale: jax.Array, l2: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the column scales to use, and the ridge strengths l2/scale² that go with them.

    A scale below 1 is raised towards √l2, so that the ridge of a tiny column does not overflow.
    """
    root = jnp.sqrt(jax.lax.stop_gradient(l2))
    root = root.max(axis=1) if root.ndim > 1 else root
    scale = jnp.where(scale < 1, jnp.clip(root, scale, 1), scale)
    # Without the barrier, XLA would divide once by the squared scale, which can underflow.
    return scale, jax.lax.optimization_barrier(
        l2 / broadcast_over_rows(scale, l2)
    ) / broadcast_over_rows(scale, l2)


def typical_target(y: Floats, dtype: np.dtype, weighted_rows: np.ndarray | None) -> np.ndarray:
    """Returns the median of a sample of the targets, rounded to `dtype`."""
    return np.median(np.asarray(y)[_sample_indices(len(y), weighted_rows)], axis=0).astype(dtype)


def _measure_sparse_columns(
    X: Matrix, dtype: np.dtype, weighted_rows: np.ndarray | None
) -> Columns:
    """Returns the centring of a sparse X, which shifts only the columns that are far from zero.

    Such a column has few zeros, so centring it adds few entries.
    """
    from scipy.sparse import csr_array  # SciPy comes with JAX.

    mostly_non_zero = np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2)
    if not mostly_non_zero.size:
        return Columns()
    dense = X[:, mostly_non_zero].toarray().astype(float)
    sample = dense[_sample_indices(len(dense), weighted_rows)]
    medians = _centre(sample, np.ptp(dense, axis=0), X.dtype, dtype)
    centre = np.zeros(X.shape[1])
    centre[mostly_non_zero] = medians * _is_far(sample, medians)
    if not centre.any():
        return Columns()
    shifts = csr_array(np.ones((X.shape[0], 1))) @ csr_array(centre[None])
    return Columns(
        private_copy(centre, dtype), None, SparseRows.from_csr(csr_array(X) - shifts, dtype)
    )


def _sample_indices(size: int, weighted_rows: np.ndarray | None) -> np.ndarray:
    """Returns the indices of evenly spaced rows, taken from `weighted_rows` if it is given."""
    rows = np.arange(size) if weighted_rows is None else weighted_rows
    return rows[np.linspace(0, len(rows) - 1, _ROWS_SAMPLED).astype(int)]


def _centre(
    sample: np.ndarray, spread: np.ndarray, given_dtype: np.dtype, dtype: np.dtype
) -> np.ndarray:
    """Returns the centre of each column, which is its median in `sample`.

    Subtracting the median makes a constant column exactly zero, and leaves most indicator columns
    unchanged. `spread` is the range of each column.
    """
    median = np.sort(sample, axis=0)[len(sample) // 2]
    centre = median.astype(dtype).astype(float)
    # Centring would turn the rounding errors of a constant column into a feature.
    epsilon = np.finfo(np.float32 if given_dtype == np.float32 else float).eps
    is_rounding = spread <= _ULPS_OF_ROUNDING * epsilon * abs(median)
    return np.where(is_rounding & ((spread > 0) | (centre != median)), 0, centre)


def _is_far(sample: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Returns whether each column's centre is far from zero, relative to its deviations."""
    return abs(centre) > _FAR_DEVIATIONS * np.median(abs(sample - centre), axis=0)
