"""The shapes and dtypes of a data set's rows."""

import math

import jax

from hybrid_optax._base.types import Arrays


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
