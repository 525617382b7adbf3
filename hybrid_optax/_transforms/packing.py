"""Packs the small leaves of the params into vectors, so that a rule's cost ignores their number.

The untuned rules apply hundreds of operations to each leaf, and XLA compiles and launches each of
them separately. Packing costs only a copy on the way in and another on the way out.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.sharding import explicit_sharding, may_be_sharded
from hybrid_optax._base.types import Arrays, T

# Leaves are packed, smallest first, up to this many entries. That bounds the memory of the copies.
_MAX_PACKED_SIZE = 2**20
_MAX_STACKED_SIZE = 512  # Above this, the copy costs a CPU more than the kernels that it saves.


class Packing(NamedTuple):
    """A layout of the params as a list of arrays, each of which holds one group of leaves.

    A leaf that is alone in its group keeps its shape.

    Attributes:
        structure: The tree structure of the params.
        types: The shape, the dtype and any explicit sharding of each leaf.
        small: The indices of the leaves that are small enough to be packed.
        groups: The indices of the leaves in each group.
    """

    structure: jax.tree_util.PyTreeDef
    types: list[jax.ShapeDtypeStruct]
    small: list[int]
    groups: list[list[int]]

    @classmethod
    def of(cls, params: optax.Params, keep_order: bool = False) -> "Packing":
        """Groups the small, unsharded leaves by dtype.

        With `keep_order` it joins only neighbours that are real, so the entries keep their order.
        """
        leaves, structure = jax.tree.flatten(params)
        types = [
            jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x), sharding=explicit_sharding(x))
            for x in leaves
        ]
        by_size = sorted(range(len(types)), key=lambda index: types[index].size)
        totals = itertools.accumulate(types[index].size for index in by_size)
        small = sorted(by_size[: sum(total <= _MAX_PACKED_SIZE for total in totals)])
        labels = list(map(str, range(len(types))))
        for index in small:
            leaf = leaves[index]
            if not (may_be_sharded(leaf) or (keep_order and jnp.iscomplexobj(leaf))):
                labels[index] = types[index].dtype.name
        indices = sorted(range(len(types)), key=None if keep_order else labels.__getitem__)
        groups = [list(group) for _, group in itertools.groupby(indices, labels.__getitem__)]
        return cls(structure, types, small, groups)

    def pack(self, tree: Arrays) -> list[jax.Array]:
        """Returns a tree that is shaped like the params as one array for each group."""
        leaves = self.structure.flatten_up_to(tree)  # type: ignore[attr-defined]

        def joined(group: list[int]) -> jax.Array:
            if len(group) == 1:
                return leaves[group[0]]
            return computed_once(jnp.concatenate([jnp.ravel(leaves[index]) for index in group]))

        return list(map(joined, self.groups))

    def unpack(self, packed: Sequence[jax.Array]) -> Arrays:
        """Undoes `pack`."""
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self.groups, packed, strict=True):
            is_alone = len(group) == 1
            leaves |= {group[0]: array} if is_alone else self._split(computed_once(array), group)
        return self._tree(leaves)

    def coin_flips(self, key: jax.Array) -> list[jax.Array]:
        """Returns a packed random bool for each entry. They do not depend on the sharding."""
        large = sorted(set(range(len(self.types))) - set(self.small))
        small_key, *keys = jax.random.split(key, 1 + len(large))
        size = sum(self.types[index].size for index in self.small)
        random_bytes = jax.random.bits(small_key, (-(-size // 8),), jnp.uint8)
        leaves = self._split(jnp.unpackbits(random_bytes, count=size) == 1, self.small)
        for index, own_key in zip(large, keys, strict=True):
            leaf = self.types[index]
            leaves[index] = jax.random.bernoulli(
                own_key, shape=leaf.shape, out_sharding=leaf.sharding
            )
        return self.pack(self._tree(leaves))

    def _split(self, vector: jax.Array, indices: list[int]) -> dict[int, jax.Array]:
        parts = jax.lax.split(vector, [self.types[i].size for i in indices]) if indices else ()
        return {i: x.reshape(self.types[i].shape) for i, x in zip(indices, parts, strict=True)}

    def _tree(self, leaves: dict[int, jax.Array]) -> Arrays:
        return jax.tree.unflatten(self.structure, [leaves[index] for index in sorted(leaves)])


def computed_once(tree: T) -> T:
    """Returns `tree`, and stops XLA from compiling its computation anew into each of its uses."""
    return jax.lax.optimization_barrier(tree)


def map_stacked(function: Callable[[Arrays], T], *trees: Arrays) -> list[T]:
    """Returns `function` of each of `trees`, which have one shape. Small ones form one batch."""
    if not 0 < optax.tree.size(trees[0]) <= _MAX_STACKED_SIZE:
        return list(map(function, trees))
    stacked = computed_once(jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees))
    results = computed_once(jax.vmap(function)(stacked))
    return [jax.tree.map(lambda leaf, row=row: leaf[row], results) for row in range(len(trees))]
