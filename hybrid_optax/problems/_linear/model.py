"""A finite sum whose loss depends on each row only through its product with the params.

A row's gradient is then the row times its slope, ∂loss/∂prediction. Sums and differences of
gradients are therefore formed on the slopes.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import (
    add_compensated,
    broadcast_over_rows,
    epsilon,
    pytree,
    real_dtype,
    widen,
)
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._compat.retired_members import RetiredLinearMembers
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._linear.features import Features, SparseRows
from hybrid_optax.problems._problem import (
    CHUNK_SIZE,
    Batch,
    Chunks,
    Hints,
    ValueAndGrad,
    evaluation_key,
)
from hybrid_optax.problems._sampling import slice_rows, take

_SPARSE_CHUNK_SIZE = 2**13

Rows: TypeAlias = tuple[Features, Arrays]
"""The features, and the other data of each row, such as labels and weights."""

# The cost of one prediction and of one sparse entry, in the units of `numbers_per_gradient`. An
# entry costs this much because a scatter is slower than a dense product.
_NUMBERS_PER_PREDICTION, _NUMBERS_PER_ENTRY = 8, 16
# A pass over fewer columns than this takes less time than the fixed overhead of a step.
_FEW_COLUMNS = 2**12


class LinearLoss(abc.ABC):
    """The loss of a linear model, split into the terms of the rows and a regularizer."""

    @abc.abstractmethod
    def __call__(self, params: optax.Params, batch: Rows) -> jax.Array:
        """Returns the mean loss of a batch plus the regularizer."""

    @abc.abstractmethod
    def terms(
        self, params: optax.Params, rows: Features, targets: Arrays, /
    ) -> tuple[jax.Array, jax.Array]:
        """Returns each row's loss and its slopes, ∂loss/∂prediction."""

    @abc.abstractmethod
    def curvatures(self, params: optax.Params, rows: Features, targets: Arrays, /) -> jax.Array:
        """Returns each row's ∂²loss/∂prediction², for a model with one output."""

    def standardize_rows(self, rows: Features, params: optax.Params) -> Features:
        """Returns the rows that multiply the coefficients, after any centring and scaling."""
        return rows

    @abc.abstractmethod
    def regularizer_terms(self, params: optax.Params) -> ValueAndGrad:
        """Returns the regularizer's value and gradient."""

    @abc.abstractmethod
    def add_rows(self, total: optax.Updates, rows: Features, slopes: jax.Array) -> optax.Updates:
        """Returns `total` plus the sum of the gradients that the rows have with these slopes."""


@pytree
class LinearModel(FiniteSum, RetiredLinearMembers):
    """A finite sum with a `LinearLoss`, whose data are the features and the targets."""

    _: dataclasses.KW_ONLY
    loss: LinearLoss

    @property
    def num_features(self) -> int:
        """The number of columns of X."""
        return self.data[0].shape[1]

    def fetch(self, drawn: Batch) -> Batch:
        if isinstance(self.data[0], SparseRows):
            return Batch(gather(self.data, drawn.samples), None)
        return super().fetch(drawn)

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        losses, slopes = self.loss.terms(params, *batch.samples)
        penalty, gradient = self.loss.regularizer_terms(params)
        gradient = self.loss.add_rows(gradient, batch.samples[0], slopes / len(slopes))
        return jnp.mean(losses) + penalty, gradient

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        """Returns the difference of two gradients, subtracting slopes to sum the rows only once."""
        now, before = (self.loss.terms(point, *batch.samples)[1] for point in (params, earlier))
        change = optax.tree.sub(*(self.loss.regularizer_terms(x)[1] for x in (params, earlier)))
        return self.loss.add_rows(change, batch.samples[0], (now - before) / len(now))

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient over `count` rows.

        All chunks add into one gradient, so the cost of a sparse chunk does not depend on the
        number of columns.
        """
        params = jax.tree.map(jnp.asarray, params)

        def add_chunk(
            total: ValueAndGrad, rows: Features, targets: Arrays, is_new: jax.Array
        ) -> ValueAndGrad:
            losses, slopes = self.loss.terms(params, rows, targets)
            loss = add_compensated(total[0], jnp.sum(losses * is_new, dtype=total[0].dtype))
            return loss, self.loss.add_rows(
                total[1], rows, broadcast_over_rows(is_new, slopes) * slopes
            )

        zero = jnp.zeros(2, real_dtype(params)), optax.tree.zeros_like(widen(params))
        chunks = self.chunks(key, count, replace)
        loss, gradient = fold(add_chunk, zero, chunks, count, chunk_length(self.data[0], count))
        penalty, penalty_gradient = self.loss.regularizer_terms(params)
        gradient = jax.tree.map(
            lambda summed, term: summed / count + term, gradient, penalty_gradient
        )
        return loss.sum() / count + penalty, gradient

    def chunks(self, key: jax.Array, count: int, replace: bool) -> Chunks:
        if count == self.size and isinstance(self.data[0], SparseRows):
            return functools.partial(span, self.data)
        return super().chunks(key, count, replace)


def add_weighted(total: jax.Array, rows: Features, weights: jax.Array) -> jax.Array:
    """Returns total + Σ_i rows_i·weights_i."""
    if isinstance(rows, SparseRows):
        return rows.add_weighted(total, weights)
    return (total + (weights.T @ rows).T).astype(total.dtype)


def chunk_length(features: Features, count: int) -> int:
    """Returns the length of the equal chunks into which `count` rows are split.

    Sparse chunks are longer: they copy no rows, and a long chunk keeps the params in the cache.
    """
    max_length = _SPARSE_CHUNK_SIZE if isinstance(features, SparseRows) else CHUNK_SIZE
    return -(-count // -(-count // max_length))


def gather(data: Rows, indices: jax.Array) -> Rows:
    """Returns the features and targets of the rows at `indices`."""
    features, targets = data
    rows = features[indices] if isinstance(features, SparseRows) else take(features, indices)
    return rows, jax.tree.map(lambda leaf: take(leaf, indices), targets)


def span(data: Rows, first: jax.Array, count: int) -> Rows:
    """Returns the features and targets of `count` consecutive rows, starting at `first`."""
    features, targets = data
    if isinstance(features, SparseRows):
        return features.span(first, count), slice_rows(targets, first, count)
    return slice_rows(data, first, count)


def fold(add_chunk: Callable[..., T], total: T, chunks: Chunks, count: int, length: int) -> T:
    """Applies `total = add_chunk(total, rows, targets, is_new)` to chunks of `length` rows.

    The last chunk overlaps the one before it, so that all have the same length. The mask `is_new`
    is False for the rows that it repeats.
    """

    @jax.checkpoint  # Reverse mode recomputes each chunk instead of storing it.
    def step(chunk: jax.Array, total: T) -> T:
        first = jnp.minimum(chunk * length, count - length).astype(jnp.int32)
        is_new = first + jnp.arange(length, dtype=jnp.int32) >= chunk * length
        return add_chunk(total, *chunks(first, length), is_new)

    return jax.lax.fori_loop(0, -(-count // length), step, total)


class LinearDerivatives(NamedTuple):
    """The gradients and the Hessian of a linear model.

    A row's gradient is the row times its slopes, ∂loss/∂prediction. With one output, the Hessian of
    the data term is XᵀDX/n, where the diagonal matrix D holds each row's curvature.

    Attributes:
        model: The linear model.
        has_ridge: Whether its regularizer may be a weighted sum of squares.
    """

    model: LinearModel
    has_ridge: bool

    def slopes(self, params: optax.Params, batch: Batch) -> jax.Array:
        """Returns ∂loss/∂prediction for each row."""
        return self.model.loss.terms(params, *batch.samples)[1]

    def add_rows(self, total: optax.Updates, batch: Batch, slopes: jax.Array) -> optax.Updates:
        """Returns `total` plus the gradients that the batch's rows have with these slopes."""
        return self.model.loss.add_rows(total, batch.samples[0], slopes)

    def min_ridge_strength(self, ones: optax.Params) -> jax.Array:
        """Returns the smallest ridge strength on a coefficient. `ones` is params filled with 1."""

        def gradient(x: optax.Params) -> jax.Array:
            return jax.tree.leaves(self.model.loss.regularizer_terms(x)[1])[0]

        return jnp.where(self._acts_as_ridge(gradient, ones), gradient(ones).min(), 0)

    def _acts_as_ridge(self, response: Callable[..., jax.Array], ones: optax.Params) -> Arrays:
        """Returns whether `response`, the regularizer's gradient or Hessian product, is z ↦ λz.

        For `glm` the regularizer is a ridge by construction. For `linear` one test vector decides.
        """
        if not self.has_ridge or isinstance(ones, dict):
            return self.has_ridge
        probe = jnp.cos(jnp.arange(len(ones), dtype=ones.dtype))  # It compiles sooner than a draw.
        return jnp.allclose(response(probe), response(ones)[0] * probe, epsilon(ones) ** 0.5, 0)

    def hessian(self, params: optax.Params, key: jax.Array, count: int) -> jax.Array:
        """Returns the Hessian on the rows of a snapshot of size `count`.

        It is a matrix over the raveled params, in which an intercept comes last.
        """
        model, (x, unravel) = self.model, ravel_pytree(widen(params))

        def add_chunk(
            total: jax.Array, rows: Features, targets: Arrays, is_new: jax.Array
        ) -> jax.Array:
            curvatures = is_new * model.loss.curvatures(params, rows, targets)
            rows = model.loss.standardize_rows(rows, params)
            design = rows.to_dense() if isinstance(rows, SparseRows) else rows
            design = jnp.pad(design, [(0, 0), (0, len(x) - model.num_features)], constant_values=1)
            return total + ((curvatures[:, None] * design).T @ design).astype(total.dtype)

        def ridge_gradient(x: jax.Array) -> jax.Array:
            return ravel_pytree(model.loss.regularizer_terms(unravel(x))[1])[0]

        zeros, length = jnp.zeros((len(x), len(x)), x.dtype), chunk_length(model.data[0], count)
        total = fold(add_chunk, zeros, model.chunks(key, count, replace=True), count, length)
        return total / count + jax.jacfwd(ridge_gradient)(x)

    def diagonal_and_bound(self, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        """Returns the diagonal of the Hessian H on all rows, and a vector b with H ⪰ diag(b).

        The bound comes from the ridge. It is zero, and says nothing about H, if there is no ridge
        or if some row has negative curvature.
        """
        model = self.model
        size, width, dtype = model.size, model.num_features, real_dtype(params)

        def add_chunk(total: Arrays, rows: Features, targets: Arrays, is_new: jax.Array) -> Arrays:
            curvatures = (is_new * model.loss.curvatures(params, rows, targets) / size).astype(
                dtype
            )
            rows = model.loss.standardize_rows(rows, params)
            squares = rows.squared() if isinstance(rows, SparseRows) else rows**2
            data_diagonal = add_weighted(total[0], squares, curvatures)
            return (
                data_diagonal,
                total[1] + curvatures.sum(),
                jnp.minimum(total[2], curvatures.min()),
            )

        chunks, zero = model.chunks(evaluation_key(), size, replace=True), jnp.zeros([], dtype)
        start = jnp.zeros(width, dtype), zero, zero
        data_diagonal, mean_curvature, min_curvature = fold(
            add_chunk, start, chunks, size, chunk_length(model.data[0], size)
        )
        point, ones = widen(params), optax.tree.ones_like(widen(params))

        def regularizer_product(direction: optax.Params) -> jax.Array:
            product = jax.jvp(model.loss.regularizer_terms, (point,), (direction,))[1][1]
            return ravel_pytree(product)[0][:width]

        regularizer_diagonal = regularizer_product(ones)
        # Rounding can leave the curvature of a row that is far from the fit just below zero.
        is_convex = min_curvature * size >= -jnp.finfo(dtype).eps * abs(mean_curvature)
        is_ridge = self._acts_as_ridge(regularizer_product, ones)
        ridge = jnp.where(is_convex & is_ridge, regularizer_diagonal, 0)
        if optax.tree.size(params) == width:
            return data_diagonal + regularizer_diagonal, ridge
        # The intercept has no ridge, and the coefficients can cancel a change in it. Half of their
        # ridge is spent on limiting that, which gives a lower bound for the intercept too.
        curvature_ratio = jnp.sum(jnp.where(data_diagonal > 0, data_diagonal / ridge, 0))
        intercept_bound = jnp.maximum(mean_curvature, 0) / jnp.maximum(2, 4 * curvature_ratio)
        return jnp.append(data_diagonal + regularizer_diagonal, mean_curvature), jnp.append(
            ridge / 2, intercept_bound
        )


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
