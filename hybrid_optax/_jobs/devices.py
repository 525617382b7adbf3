"""Places a job's arrays on a mesh."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.trees import outline
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._processes import on_this_process

Shardings: TypeAlias = tuple[jax.sharding.Sharding | None, ...]


def _mesh_of(leaf: object) -> Mesh | None:
    sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
    if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
        return sharding.mesh
    return None


def _automatic(mesh: Mesh) -> Mesh:
    """The same devices with the compiler choosing shardings, so that any loss works unchanged."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


class Placement(NamedTuple):
    """Where a job works.

    Attributes:
        mesh: The mesh to work on, with automatic axes; None for one device.
        explicit_mesh: The user's own, if they work with explicit shardings and so need
            results that have them.
    """

    mesh: Mesh | None
    explicit_mesh: Mesh | None

    @classmethod
    def find(cls, mesh: Mesh | None, inputs: object, required: Mesh | None = None) -> "Placement":
        """On the mesh that the problem requires, the given one, or the one of the inputs."""
        if not isinstance(mesh, Mesh | None):
            raise ValueError(
                "`mesh` must be a Mesh, such as jax.make_mesh((jax.device_count(),), ('devices',))"
                f"; got {type(mesh).__name__}."
            )
        in_use = [own for own in map(_mesh_of, jax.tree.leaves(inputs)) if own is not None]
        found = next(iter(in_use), None) if mesh is None else mesh
        if (found := found or required) is None:
            return cls(None, None)
        if required is not None and set(found.devices.flat) != set(required.devices.flat):
            raise ValueError(
                "A `per_process` problem runs on all devices, and `mesh` or the params' own has "
                "only some. Leave `mesh` out."
            )
        explicit = any(own.explicit_axes for own in [jax.sharding.get_abstract_mesh(), *in_use])
        return cls(required or _automatic(found), found if explicit else None)

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """What a job traces under. It overrides a mesh set around the call."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(full_precision())
            if self.mesh is not None and not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh))
            yield

    def agree_on(self, seconds: float) -> float:
        """The longest of the processes' times, so that all of them cut a run alike."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return seconds
        spread = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        own = np.full(1, seconds, np.float32)
        with self.tracing():
            return float(
                jax.make_array_from_callback((self.mesh.size,), spread, lambda _: own).max()
            )

    def put(self, tree: T) -> T:
        return _place(tree, self.mesh)

    def to_host(self, tree: T) -> T:
        """As NumPy arrays, whole in every process."""

        def whole(leaf: Arrays) -> np.ndarray:
            is_spread = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
            return np.asarray(on_this_process(leaf) if is_spread else leaf)

        return jax.tree.map(whole, tree)

    def from_host(self, tree: T, like: Arrays = None) -> T:
        """On the devices of `like`'s leaves, or else replicated."""

        def placed(leaf: Arrays, model: Arrays = None) -> jax.Array:
            if isinstance(leaf, jax.Array):
                return leaf
            own = model.sharding if isinstance(model, jax.Array) and model.committed else None
            if self.mesh is None:
                return jax.device_put(leaf, own)
            own = own or NamedSharding(self.mesh, PartitionSpec())
            return jax.make_array_from_callback(np.shape(leaf), own, np.asarray(leaf).__getitem__)

        if like is None and self.mesh is None:
            return jax.device_put(tree)
        return jax.tree.map(placed, tree, *(() if like is None else (like,)))

    def hand_back(self, tree: T) -> T:
        return _place(tree, self.explicit_mesh)


def _place(tree: T, mesh: Mesh | None) -> T:
    """Puts arrays on `mesh`: those already on its devices as they lie, the rest replicated."""
    if mesh is None:
        return tree

    def placed(leaf: Arrays) -> Arrays:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        old = _mesh_of(leaf)
        if old is not None and _automatic(old) == _automatic(mesh):
            return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec))  # type: ignore[attr-defined]
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = placed(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        # Unlike `device_put`, this reaches other processes' devices from each one's own copy.
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(leaf.shape, whole, np.asarray(leaf).__getitem__)

    return jax.tree.map(placed, tree)


def shardings_of(params: optax.Params) -> Shardings:
    return tuple(leaf.sharding if _mesh_of(leaf) else None for leaf in jax.tree.leaves(params))


def shard_like_params(tree: T, params: optax.Params, shardings: Shardings) -> T:
    """Gives every part of `tree` that is shaped like the params their shardings."""
    if not any(shardings):
        return tree
    expected = outline(params)

    def is_copy(node: object) -> bool:
        return outline(node) == expected

    def constrained(node: object) -> object:
        if not is_copy(node):
            return node
        return expected[0].unflatten(
            leaf if sharding is None else jax.lax.with_sharding_constraint(leaf, sharding)
            for leaf, sharding in zip(jax.tree.leaves(node), shardings, strict=True)
        )

    return jax.tree.map(constrained, tree, is_leaf=is_copy)


def replicate(tree: T, mesh: Mesh | None) -> T:
    """Every process can read what is replicated."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
