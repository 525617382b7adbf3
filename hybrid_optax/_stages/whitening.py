"""Applies the inverse of a Cholesky factor."""

import jax
import jax.numpy as jnp

_MOST_FOR_A_LOOP = 64


def whitened(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    """L⁻¹·columns, where L·Lᵀ = `symmetric`. It is not finite unless that is positive definite."""
    if len(symmetric) > _MOST_FOR_A_LOOP:
        return _by_factor(symmetric, columns)
    return jax.lax.platform_dependent(symmetric, columns, cpu=_by_elimination, default=_by_factor)


def _by_factor(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    factor = jax.lax.linalg.cholesky(symmetric, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, columns, lower=True)


def _by_elimination(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    """Sooner compiled than LAPACK's two calls, which need transposed copies and import SciPy."""
    size = len(symmetric)

    def eliminate(pivot: jax.Array, both: jax.Array) -> jax.Array:
        pivot = jnp.asarray(pivot)
        row = jax.lax.dynamic_index_in_dim(both, pivot, 0, False, allow_negative_indices=False)
        own = jax.lax.dynamic_index_in_dim(row, pivot, 0, False, allow_negative_indices=False)
        row /= jnp.sqrt(own)
        place = jax.lax.broadcasted_iota(pivot.dtype, both.shape, 0)
        later = jnp.where(place > pivot, both - row[:size, None] * row[None], both)
        return jnp.where(place == pivot, row, later)

    both = jnp.concatenate([symmetric, columns], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, both)[:, size:]
