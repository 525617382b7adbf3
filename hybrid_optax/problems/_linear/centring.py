"""Centres a linear model's columns, so that a far offset does not cost the fit its digits.

The model stays the same: its intercept takes up the shift. `minimize` fits the centred problem, and
maps the params back to the user's units.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.arrays import owned
from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import by_row, pytree
from hybrid_optax._base.types import Floats, Matrix
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.sparse import SparseRows

Params: TypeAlias = dict[str, jax.Array]

_ROWS_SAMPLED = 65
_FAR = 4
_ULPS_OF_ROUNDING = 4
_LARGEST_UNSCALED = 2.0**16


@pytree
class Columns:
    """What was found in X before it was rounded.

    Attributes:
        centre: What to subtract from each column, or None for nothing.
        scale: What to divide it by after that, or None for 1.
        centred: X − centre, where subtracting from the stored rows would not do: they are sparse,
            or have lost digits that matter.
    """

    centre: jax.Array | None = None
    scale: jax.Array | None = None
    centred: Features | None = None


@pytree
class Standardization:
    """Maps params to those of the model with columns (X − centre)/scale and targets y − level.

    Its arrays and the params must both be in JAX, or both in NumPy.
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
        if "intercept" in params:  # It makes up for the coefficients as they are after rounding.
            new["intercept"] = _widened(params["intercept"]) - self._shift(new["coef"])
        return _rounded(new, params)

    def gradient_to_user(self, gradient: Params) -> Params:
        coef = self._by_column(gradient["coef"], 1)
        if self.centre is not None:
            coef = coef + by_row(self.centre, coef) * gradient["intercept"][None]
        return gradient | {"coef": coef}

    def rounding(self, params: Params) -> Params:
        """How far the trip to the user's units and back can move each param."""
        error = jax.tree.map(lambda leaf: 0 * leaf, params)
        if self.centre is not None:
            error["intercept"] += abs(self.centre) @ abs(self._by_column(params["coef"], -1))
        if self.level is not None:
            error["intercept"] += abs(self.level)
        return jax.tree.map(lambda leaf: float(jnp.finfo(leaf.dtype).eps) / 2 * leaf, error)

    def _shift(self, coef: jax.Array) -> jax.Array | float:
        shift = 0.0 if self.centre is None else self.centre @ _widened(coef)
        return shift if self.level is None else shift - _widened(self.level)

    def _by_column(self, coef: jax.Array, power: int) -> jax.Array:
        return coef if self.scale is None else coef * by_row(self.scale, coef) ** power


def _widened(array: jax.Array) -> jax.Array:
    """The host has float64, even where JAX does not."""
    return array if isinstance(array, jax.Array) else array.astype(float)


def _rounded(new: Params, old: Params) -> Params:
    return {name: leaf.astype(jnp.result_type(old[name])) for name, leaf in new.items()}


def survey(X: Matrix, dtype: np.dtype, has_intercept: bool, counted: np.ndarray | None) -> Columns:
    """`counted` has the numbers of the rows with a weight, if only some have one."""
    if is_traced(X):
        X = jax.lax.stop_gradient(X).astype(dtype)
        # The clipping leaves a constant column exactly zero.
        mean = jnp.clip(X.mean(axis=0), X.min(axis=0), X.max(axis=0))
        return Columns(mean if has_intercept else None)
    if hasattr(X, "tocsr"):
        return _of_sparse(X, dtype, counted) if has_intercept else Columns()
    X = np.asarray(X)
    low, high = (np.asarray(end, float) for end in (X.min(axis=0), X.max(axis=0)))
    centre, centred = np.zeros(X.shape[1]), None
    if has_intercept:
        sample = X[_sampled(len(X), counted)].astype(float)
        centre = _centre(sample, high - low, X.dtype, dtype)
        far = _is_far(sample, centre)
        if (X[:, far].astype(dtype) != X[:, far]).any():
            centred = owned(X - centre, dtype)
    # The solver measures scales itself. It needs help only where squares could overflow or vanish.
    size = np.maximum(high - centre, centre - low)
    extreme = (size > _LARGEST_UNSCALED) | (size < 1 / _LARGEST_UNSCALED) & (size > 0)
    scale = np.where(extreme, np.ldexp(1.0, np.frexp(size)[1]), 1).clip(np.finfo(dtype).tiny)
    return Columns(
        owned(centre, dtype) if has_intercept else None,
        owned(scale, dtype) if extreme.any() else None,
        centred,
    )


@jax.jit
def scaled_ridge(scale: jax.Array, l2: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The scales and the ridge under them. A ridge on a tiny column must not overflow in turn."""
    root = jnp.sqrt(jax.lax.stop_gradient(l2))
    root = root.max(axis=1) if root.ndim > 1 else root
    scale = jnp.where(scale < 1, jnp.clip(root, scale, 1), scale)
    # XLA would merge two divisions into one by the square, which can vanish.
    return scale, jax.lax.optimization_barrier(l2 / by_row(scale, l2)) / by_row(scale, l2)


def level_of(y: Floats, dtype: np.dtype, counted: np.ndarray | None) -> np.ndarray:
    """A typical target, which `dtype` holds exactly."""
    return np.median(np.asarray(y)[_sampled(len(y), counted)], axis=0).astype(dtype)


def _of_sparse(X: Matrix, dtype: np.dtype, counted: np.ndarray | None) -> Columns:
    """A column that lies far from zero has few zeros, so centring it adds few entries."""
    from scipy.sparse import csr_array  # SciPy comes with JAX.

    full = np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2)
    if not full.size:
        return Columns()
    dense = X[:, full].toarray().astype(float)
    sample = dense[_sampled(len(dense), counted)]
    own = _centre(sample, np.ptp(dense, axis=0), X.dtype, dtype)
    centre = np.zeros(X.shape[1])
    centre[full] = own * _is_far(sample, own)
    if not centre.any():
        return Columns()
    shifts = csr_array(np.ones((X.shape[0], 1))) @ csr_array(centre[None])
    return Columns(owned(centre, dtype), None, SparseRows.from_csr(csr_array(X) - shifts, dtype))


def _sampled(size: int, counted: np.ndarray | None) -> np.ndarray:
    rows = np.arange(size) if counted is None else counted
    return rows[np.linspace(0, len(rows) - 1, _ROWS_SAMPLED).astype(int)]


def _centre(sample: np.ndarray, spread: np.ndarray, given: np.dtype, dtype: np.dtype) -> np.ndarray:
    """The median, which leaves a constant column exactly zero, and most indicators as they are."""
    median = np.sort(sample, axis=0)[len(sample) // 2]
    centre = median.astype(dtype).astype(float)
    # Centring would turn the rounding errors of a constant column into a feature.
    epsilon = np.finfo(np.float32 if given == np.float32 else float).eps
    is_rounding = spread <= _ULPS_OF_ROUNDING * epsilon * abs(median)
    return np.where(is_rounding & ((spread > 0) | (centre != median)), 0, centre)


def _is_far(sample: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return abs(centre) > _FAR * np.median(abs(sample - centre), axis=0)
