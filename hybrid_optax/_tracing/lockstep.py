"""Batching rules that keep all entries of a vmapped loop at the same position."""

import jax

from hybrid_optax._base.trees import select
from hybrid_optax._base.types import Arrays


@jax.custom_batching.custom_vmap
def min_over_vmap(position: jax.Array) -> jax.Array:
    """Returns `position`, or under `vmap` its minimum over the batch.

    All entries then stop together, so the loop's position and the samples stay unbatched.
    """
    return position


@min_over_vmap.def_vmap
def _batched_min(size: int, batched: list[bool], position: jax.Array) -> tuple[jax.Array, bool]:
    return min_over_vmap(position.min()), False


@jax.custom_batching.custom_vmap
def if_running(is_running: jax.Array, updated: Arrays, unchanged: Arrays) -> Arrays:
    """Returns `updated`, except under `vmap`, where entries that have stopped get `unchanged`.

    Outside `vmap`, the loop ends as soon as its only entry stops, so no pass over the arrays is
    needed to select between the two.
    """
    return updated


@if_running.def_vmap
def _if_running_batched(size: int, batched: Arrays, *args: Arrays) -> tuple[Arrays, Arrays]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)
