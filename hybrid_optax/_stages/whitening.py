"""Applies the inverse of a Cholesky factor."""

import jax
import jax.numpy as jnp

_MAX_SIZE_FOR_ELIMINATION = 64


def whitened(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    """Returns L⁻¹·columns, where L is the lower Cholesky factor of `symmetric`.

    The result is not finite unless `symmetric` is positive definite.
    """
    if len(symmetric) > _MAX_SIZE_FOR_ELIMINATION:
        return _by_factor(symmetric, columns)
    return jax.lax.platform_dependent(symmetric, columns, cpu=_by_elimination, default=_by_factor)


def _by_factor(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    factor = jax.lax.linalg.cholesky(symmetric, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, columns, lower=True)


def _by_elimination(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    """Computes the same result as `_by_factor`, by a loop of Gaussian elimination.

    The loop compiles faster than the two LAPACK calls, which need transposed copies and import
    SciPy.
    """
    size = len(symmetric)

    def eliminate(pivot: jax.Array, augmented: jax.Array) -> jax.Array:
        pivot = jnp.asarray(pivot)
        row = jax.lax.dynamic_index_in_dim(augmented, pivot, 0, False, allow_negative_indices=False)
        pivot_entry = jax.lax.dynamic_index_in_dim(
            row, pivot, 0, False, allow_negative_indices=False
        )
        row /= jnp.sqrt(pivot_entry)
        row_index = jax.lax.broadcasted_iota(pivot.dtype, augmented.shape, 0)
        eliminated = jnp.where(
            row_index > pivot, augmented - row[:size, None] * row[None], augmented
        )
        return jnp.where(row_index == pivot, row, eliminated)

    augmented = jnp.concatenate([symmetric, columns], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, augmented)[:, size:]
