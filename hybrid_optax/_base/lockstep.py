"""Keeps the entries of a `vmap` at one position."""

import jax


@jax.custom_batching.custom_vmap
def earliest(position: jax.Array) -> jax.Array:
    """The identity, but under `vmap` the least of the batch.

    All entries then stop together, so the loop's position and the samples stay unbatched.
    """
    return position


@earliest.def_vmap
def _earliest_of_batch(
    size: int, batched: list[bool], position: jax.Array
) -> tuple[jax.Array, bool]:
    return earliest(position.min()), False
