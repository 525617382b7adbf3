"""Keeps the entries of a `vmap` at one position."""

import jax

from hybrid_optax._base.trees import select
from hybrid_optax._base.types import Arrays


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


@jax.custom_batching.custom_vmap
def if_running(is_running: jax.Array, moved: Arrays, still: Arrays) -> Arrays:
    """Returns `moved`, but under `vmap` returns `still` for the entries that have stopped.

    Outside `vmap` the loop ends with its one entry, so no pass over the arrays is spent.
    """
    return moved


@if_running.def_vmap
def _for_those_running(size: int, batched: Arrays, *args: Arrays) -> tuple[Arrays, Arrays]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)
