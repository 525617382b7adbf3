"""Helpers for arrays whose types say how they lie on a mesh."""

import contextlib
from collections.abc import Callable

import jax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.types import Arrays, T


def explicit_sharding(leaf: Arrays) -> jax.NamedSharding | None:
    """Returns the sharding of an array that is split along an explicit axis, and otherwise None."""
    sharding = jax.typeof(leaf).sharding
    return sharding if any(sharding.spec) else None


def replicated_sharding(leaf: Arrays) -> jax.NamedSharding | None:
    """Returns the sharding that would gather an explicitly sharded array, and otherwise None."""
    sharding = explicit_sharding(leaf)
    return None if sharding is None else jax.NamedSharding(sharding.mesh, jax.P())


def may_be_sharded(leaf: Arrays) -> bool:
    """Returns whether an array may be split. Along an automatic axis, only the compiler knows."""
    mesh = jax.typeof(leaf).sharding.mesh
    return explicit_sharding(leaf) is not None or any(mesh.shape[a] > 1 for a in mesh.auto_axes)


def varies_in_shard_map(leaf: Arrays) -> bool:
    """Returns whether `shard_map` tracks that the devices hold different values of an array."""
    kind = jax.typeof(leaf)
    return bool(kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma)


def gathered(tree: T) -> T:
    """Returns `tree` with its explicitly sharded leaves whole on every device."""
    return jax.tree.map(lambda leaf: _resharded(leaf, replicated_sharding(leaf)), tree)


def kept_whole(tree: T) -> T:
    """Stops the compiler from splitting the leaves of a gathered `tree` along automatic axes."""

    def constrained(leaf: jax.Array) -> jax.Array:
        if not may_be_sharded(leaf):
            return leaf
        whole = jax.NamedSharding(jax.typeof(leaf).sharding.mesh, jax.P())
        return jax.lax.with_sharding_constraint(leaf, whole)

    return jax.tree.map(constrained, tree)


def sharded_like(tree: T, like: Arrays) -> T:
    """Splits the leaves of a gathered `tree` as those of `like` are split."""
    return jax.tree.map(lambda leaf, other: _resharded(leaf, explicit_sharding(other)), tree, like)


def ravel(tree: T) -> tuple[jax.Array, Callable[[jax.Array], T]]:
    """Returns what `ravel_pytree` does. It also gathers sharded leaves, and splits them again."""
    flat, unravel = ravel_pytree(gathered(tree))
    return flat, lambda vector: sharded_like(unravel(vector), tree)


def _resharded(leaf: jax.Array, sharding: jax.NamedSharding | None) -> jax.Array:
    return leaf if sharding is None else jax.sharding.reshard(leaf, sharding)


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """Returns a context in which no device mesh is active.

    A traced program records the active mesh, which can conflict with the mesh of a `shard_map`.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
