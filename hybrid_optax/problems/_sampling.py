"""Draws row indices, gathers the rows, and describes their shapes."""

import math

import jax
import jax.numpy as jnp

from hybrid_optax._base.types import Arrays, T


def draw_indices(key: jax.Array, size: int, shape: tuple[int, ...], replace: bool) -> jax.Array:
    """Draws independent batches of uniform indices below `size`, each along the last axis."""
    if replace or shape[-1] == 1:
        # Fixing the dtype keeps the samples the same with x64 on and off.
        return jax.random.randint(key, shape, 0, size, jnp.int32)
    if len(shape) > 1:
        keys = jax.random.split(key, shape[0])
        return jax.vmap(lambda key: draw_indices(key, size, shape[1:], replace))(keys)
    if 4 * shape[0] > size:  # For so large a batch, a full permutation costs O(batch size).
        return jax.random.permutation(key, jnp.arange(size, dtype=jnp.int32))[: shape[0]]
    return _redraw_repeats(key, size, shape[0])


def _redraw_repeats(key: jax.Array, size: int, count: int) -> jax.Array:
    """Draws `count` distinct indices, by redrawing duplicates until none is left.

    The set grows by uniform draws alone, so by symmetry every subset is equally likely.
    """

    def redraw(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        key, indices, repeated = carry
        key, draw_key = jax.random.split(key)
        fresh = draw_indices(draw_key, size, (count,), replace=True)
        indices = jnp.sort(jnp.where(repeated, fresh, indices))
        return key, indices, jnp.diff(indices, prepend=-1) == 0

    start = (key, jnp.zeros(count, jnp.int32), jnp.ones(count, bool))
    return jax.lax.while_loop(lambda carry: carry[2].any(), redraw, start)[1]


def slice_rows(rows: T, first: jax.Array, count: int) -> T:
    """Returns `count` consecutive rows of each leaf, starting at row `first`."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, count, allow_negative_indices=False),
        rows,
    )


def take_one(tree: T, index: jax.Array) -> T:
    """Returns `leaf[index]` for each leaf. The index must not be negative."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    """Returns `array[indices]`, for indices that are known to be in range."""
    if indices.shape == (1,):  # XLA fuses a slice into its consumers, but not a gather.
        return jax.lax.dynamic_slice_in_dim(array, indices[0], 1, allow_negative_indices=False)
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def split_among_devices(rows: T, sharding: jax.sharding.NamedSharding | None) -> T:
    return rows if sharding is None else jax.lax.with_sharding_constraint(rows, sharding)


def abstract_batch(data: Arrays, length: int) -> Arrays:
    """Returns the shapes and dtypes of a batch of `length` rows of `data`."""

    def of_leaf(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((length, *leaf.shape[1:]), dtype)

    return jax.tree.map(of_leaf, data)


def describe_rows(data: Arrays) -> Arrays:
    """Returns the dtype and row shape of each leaf as text, such as "float32[3]"."""
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", data)


def numbers_per_row(data: Arrays) -> int:
    """Returns the number of scalars in one row over all leaves, but at least 1."""
    return max(1, sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(data)))
