"""Draws row indices and gathers the rows."""

import jax
import jax.numpy as jnp

from hybrid_optax._base.types import T


def draw_indices(key: jax.Array, size: int, shape: tuple[int, ...], replace: bool) -> jax.Array:
    """Independent uniform batches from range(size), one along each last axis."""
    if replace or shape[-1] == 1:
        # Fixing the dtype keeps the samples the same with x64 on and off.
        return jax.random.randint(key, shape, 0, size, jnp.int32)
    if len(shape) > 1:
        keys = jax.random.split(key, shape[0])
        return jax.vmap(lambda key: draw_indices(key, size, shape[1:], replace))(keys)
    if 4 * shape[0] > size:  # Here O(size) is O(batch).
        return jax.random.permutation(key, jnp.arange(size, dtype=jnp.int32))[: shape[0]]
    return _redraw_repeats(key, size, shape[0])


def _redraw_repeats(key: jax.Array, size: int, count: int) -> jax.Array:
    """The set grows by uniform draws alone, so by symmetry every subset is equally likely."""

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


def span_of(rows: T, first: jax.Array, count: int) -> T:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, count, allow_negative_indices=False),
        rows,
    )


def take_one(tree: T, index: jax.Array) -> T:
    """`leaf[index]` of each leaf, for an index that is not negative."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    """`array[indices]` for indices known to be in range."""
    if indices.shape == (1,):  # A slice fuses into its consumers, where a gather is a kernel.
        return jax.lax.dynamic_slice_in_dim(array, indices[0], 1, allow_negative_indices=False)
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def split_among_devices(rows: T, sharding: jax.sharding.NamedSharding | None) -> T:
    return rows if sharding is None else jax.lax.with_sharding_constraint(rows, sharding)
