"""Computes a linear model's derivatives from those of each row's loss in its prediction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import real_dtype, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import Batch
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearModel, add_weighted, chunk_length, fold
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._problem import evaluation_key


class LinearDerivatives(NamedTuple):
    """The gradients and the Hessian of a linear model.

    A row's gradient is the row times its slopes, ∂loss/∂prediction. With one output, the Hessian of
    the data term is XᵀDX/n, where the diagonal matrix D holds each row's curvature.

    Attributes:
        model: The linear model.
        has_ridge: Whether its regularizer is a weighted sum of squares.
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
        return jax.tree.leaves(self.model.loss.regularizer_terms(ones)[1])[0].min()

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
        point = widen(params)
        ridge_gradient = jax.jvp(
            model.loss.regularizer_terms, (point,), (optax.tree.ones_like(point),)
        )[1][1]
        regularizer_diagonal = ravel_pytree(ridge_gradient)[0][:width]
        # Rounding can leave the curvature of a row that is far from the fit just below zero.
        is_convex = min_curvature * size >= -jnp.finfo(dtype).eps * abs(mean_curvature)
        ridge = jnp.where(is_convex & self.has_ridge, regularizer_diagonal, 0)
        if optax.tree.size(params) == width:
            return data_diagonal + regularizer_diagonal, ridge
        # The intercept has no ridge, and the coefficients can cancel a change in it. Half of their
        # ridge is spent on limiting that, which gives a lower bound for the intercept too.
        curvature_ratio = jnp.sum(jnp.where(data_diagonal > 0, data_diagonal / ridge, 0))
        intercept_bound = jnp.maximum(mean_curvature, 0) / jnp.maximum(2, 4 * curvature_ratio)
        return jnp.append(data_diagonal + regularizer_diagonal, mean_curvature), jnp.append(
            ridge / 2, intercept_bound
        )
