"""The shapes and dtypes of a data set's rows."""

import math

import jax

from hybrid_optax._base.types import Arrays


def like_rows(data: Arrays, length: int) -> Arrays:
    """The shapes and dtypes of a batch."""

    def of_leaf(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((length, *leaf.shape[1:]), dtype)

    return jax.tree.map(of_leaf, data)


def described_rows(data: Arrays) -> Arrays:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", data)


def numbers_in_row(data: Arrays) -> int:
    return max(1, sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(data)))
