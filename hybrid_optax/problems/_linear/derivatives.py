"""The derivatives of a linear model, from those of each row's loss in its prediction."""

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
    """A row's gradient is the row times its slopes.

    With one output, the Hessian is XᵀDX, where the diagonal matrix D has each row's curvature.
    """

    model: LinearModel
    has_ridge: bool

    def slopes(self, params: optax.Params, batch: Batch) -> jax.Array:
        """∂loss/∂prediction for each row."""
        return self.model.loss.terms(params, *batch.samples)[1]

    def add_rows(self, total: optax.Updates, batch: Batch, slopes: jax.Array) -> optax.Updates:
        """Adds the gradients that the batch's rows have with these slopes."""
        return self.model.loss.add_rows(total, batch.samples[0], slopes)

    def least_ridge(self, ones: optax.Params) -> jax.Array:
        """The weakest ridge on any coefficient. `ones` is shaped like the params."""
        return jax.tree.leaves(self.model.loss.regularizer_terms(ones)[1])[0].min()

    def hessian(self, params: optax.Params, key: jax.Array, count: int) -> jax.Array:
        """On the rows of a snapshot of `count`, in the raveled params. An intercept comes last."""
        model, (x, unravel) = self.model, ravel_pytree(widen(params))

        def add_chunk(
            total: jax.Array, rows: Features, targets: Arrays, real: jax.Array
        ) -> jax.Array:
            curvatures = real * model.loss.curvatures(params, rows, targets)
            rows = model.loss.standard(rows, params)
            table = rows.to_dense() if isinstance(rows, SparseRows) else rows
            table = jnp.pad(table, [(0, 0), (0, len(x) - model.num_features)], constant_values=1)
            return total + ((curvatures[:, None] * table).T @ table).astype(total.dtype)

        def ridge_gradient(x: jax.Array) -> jax.Array:
            return ravel_pytree(model.loss.regularizer_terms(unravel(x))[1])[0]

        zeros, width = jnp.zeros((len(x), len(x)), x.dtype), chunk_length(model.data[0], count)
        total = fold(add_chunk, zeros, model.chunks(key, count, replace=True), count, width)
        return total / count + jax.jacfwd(ridge_gradient)(x)

    def diagonal_and_bound(self, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        """The Hessian's diagonal on all rows, and a diagonal matrix that the Hessian exceeds.

        The second is zero but for a ridge, beside rows of which none curves down.
        """
        model = self.model
        size, width, dtype = model.size, model.num_features, real_dtype(params)

        def add_chunk(total: Arrays, rows: Features, targets: Arrays, real: jax.Array) -> Arrays:
            curvatures = (real * model.loss.curvatures(params, rows, targets) / size).astype(dtype)
            rows = model.loss.standard(rows, params)
            squares = rows.squared() if isinstance(rows, SparseRows) else rows**2
            of_columns = add_weighted(total[0], squares, curvatures)
            return of_columns, total[1] + curvatures.sum(), jnp.minimum(total[2], curvatures.min())

        chunks, zero = model.chunks(evaluation_key(), size, replace=True), jnp.zeros([], dtype)
        start = jnp.zeros(width, dtype), zero, zero
        of_columns, mean, least = fold(
            add_chunk, start, chunks, size, chunk_length(model.data[0], size)
        )
        point = widen(params)
        ridge_gradient = jax.jvp(
            model.loss.regularizer_terms, (point,), (optax.tree.ones_like(point),)
        )[1][1]
        own = ravel_pytree(ridge_gradient)[0][:width]
        # Rounding can leave the curvature of a row that is far from the fit just below zero.
        is_convex = least * size >= -jnp.finfo(dtype).eps * abs(mean)
        ridge = jnp.where(is_convex & self.has_ridge, own, 0)
        if optax.tree.size(params) == width:
            return of_columns + own, ridge
        # Half the ridge holds the intercept, which the coefficients could otherwise make up for.
        spread = jnp.sum(jnp.where(of_columns > 0, of_columns / ridge, 0))
        held = jnp.maximum(mean, 0) / jnp.maximum(2, 4 * spread)
        return jnp.append(of_columns + own, mean), jnp.append(ridge / 2, held)
