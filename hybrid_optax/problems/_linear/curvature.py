"""The Hessian XᵀDX of a linear model with one output, where D has each row's curvature."""

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import real_dtype, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearModel, add_weighted, chunk_length, fold
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._problem import evaluation_key


def hessian(model: LinearModel, params: optax.Params, key: jax.Array, count: int) -> jax.Array:
    """On the rows of a snapshot of `count`, in the raveled params. An intercept comes last."""
    x, unravel = ravel_pytree(widen(params))

    def add_chunk(total: jax.Array, rows: Features, targets: Arrays, real: jax.Array) -> jax.Array:
        curvatures = real * model.loss.curvatures(params, rows, targets)
        rows = model.loss.standard(rows, params)
        table = rows.to_dense() if isinstance(rows, SparseRows) else rows
        table = jnp.pad(table, [(0, 0), (0, len(x) - model.num_features)], constant_values=1)
        return total + ((curvatures[:, None] * table).T @ table).astype(total.dtype)

    def pull(x: jax.Array) -> jax.Array:
        return ravel_pytree(model.loss.regularizer_terms(unravel(x))[1])[0]

    zeros, width = jnp.zeros((len(x), len(x)), x.dtype), chunk_length(model.data[0], count)
    total = fold(add_chunk, zeros, model.chunks(key, count, replace=True), count, width)
    return total / count + jax.jacfwd(pull)(x)


def diagonal_and_bound(model: LinearModel, params: optax.Params) -> tuple[jax.Array, jax.Array]:
    """The Hessian's diagonal on all rows, and a diagonal matrix that the Hessian exceeds.

    The second is zero but for a ridge, beside rows of which none curves down.
    """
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
    pull = jax.jvp(model.loss.regularizer_terms, (point,), (optax.tree.ones_like(point),))[1][1]
    own = ravel_pytree(pull)[0][:width]
    # Rounding can leave the curvature of a row that is far from the fit just below zero.
    is_convex = least * size >= -jnp.finfo(dtype).eps * abs(mean)
    ridge = jnp.where(is_convex & model.has_ridge, own, 0)
    if optax.tree.size(params) == width:
        return of_columns + own, ridge
    # Half the ridge holds the intercept, which the coefficients could otherwise make up for.
    spread = jnp.sum(jnp.where(of_columns > 0, of_columns / ridge, 0))
    held = jnp.maximum(mean, 0) / jnp.maximum(2, 4 * spread)
    return jnp.append(of_columns + own, mean), jnp.append(ridge / 2, held)
