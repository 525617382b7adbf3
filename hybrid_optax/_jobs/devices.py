"""Places a job's arrays on a mesh of devices, and moves them to and from the host."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import structure_and_shapes
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._processes import on_this_process

Shardings: TypeAlias = tuple[jax.sharding.Sharding | None, ...]


def _mesh_of(leaf: object) -> Mesh | None:
    """Returns the mesh that a concrete array is sharded on, or None."""
    sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
    if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
        return sharding.mesh
    return None


def _automatic(mesh: Mesh) -> Mesh:
    """Returns the mesh with automatic axes, on which a loss needs no sharding annotations."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


class Placement(NamedTuple):
    """The devices that a job runs on.

    Attributes:
        mesh: The mesh to run on, with automatic axes, or None for a single device.
        explicit_mesh: The user's mesh if they work with explicit shardings, and so need results
            that have them. Otherwise it is None.
    """

    mesh: Mesh | None
    explicit_mesh: Mesh | None

    @classmethod
    def find(cls, mesh: Mesh | None, inputs: object, required: Mesh | None = None) -> "Placement":
        """Chooses the mesh that the problem requires, else `mesh`, else that of `inputs`."""
        if not isinstance(mesh, Mesh | None):
            raise ValueError(
                "`mesh` must be a Mesh, such as jax.make_mesh((jax.device_count(),), ('devices',))"
                f"; got {type(mesh).__name__}."
            )
        in_use = [used for used in map(_mesh_of, jax.tree.leaves(inputs)) if used is not None]
        found = next(iter(in_use), None) if mesh is None else mesh
        if (found := found or required) is None:
            return cls(None, None)
        if required is not None and set(found.devices.flat) != set(required.devices.flat):
            raise ValueError(
                "A `per_process` problem runs on all devices, and `mesh` or the params' own has "
                "only some. Leave `mesh` out."
            )
        explicit = any(used.explicit_axes for used in [jax.sharding.get_abstract_mesh(), *in_use])
        return cls(required or _automatic(found), found if explicit else None)

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Sets the context that a job is traced in: full precision, and the job's mesh.

        That mesh overrides any that the user has set around the call.
        """
        with contextlib.ExitStack() as stack:
            stack.enter_context(full_precision())
            if self.mesh is not None and not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh))
            yield

    def max_over_processes(self, seconds: float) -> float:
        """Returns the maximum of `seconds` over all processes, so that they all decide alike."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return seconds
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        local_seconds = np.full(1, seconds, np.float32)
        with self.tracing():
            return float(
                jax.make_array_from_callback(
                    (self.mesh.size,), sharding, lambda _: local_seconds
                ).max()
            )

    def put(self, tree: T) -> T:
        """Places the JAX arrays of `tree` on the job's mesh."""
        return _place(tree, self.mesh)

    def to_host(self, tree: T) -> T:
        """Returns `tree` as NumPy arrays, each complete in every process."""

        def to_numpy(leaf: Arrays) -> np.ndarray:
            spans_processes = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
            return np.asarray(on_this_process(leaf) if spans_processes else leaf)

        return jax.tree.map(to_numpy, tree)

    def from_host(self, tree: T, like: Arrays = None) -> T:
        """Moves host arrays to the devices, with the shardings of `like` or else replicated."""

        def placed(leaf: Arrays, template: Arrays = None) -> jax.Array:
            if isinstance(leaf, jax.Array):
                return leaf
            is_placed = isinstance(template, jax.Array) and template.committed
            sharding = template.sharding if is_placed else None
            if self.mesh is None:
                return jax.device_put(leaf, sharding)
            sharding = sharding or NamedSharding(self.mesh, PartitionSpec())
            return jax.make_array_from_callback(
                np.shape(leaf), sharding, np.asarray(leaf).__getitem__
            )

        if like is None and self.mesh is None:
            return jax.device_put(tree)
        return jax.tree.map(placed, tree, *(() if like is None else (like,)))

    def to_user_mesh(self, tree: T) -> T:
        """Places a result on the user's explicit mesh, if there is one."""
        return _place(tree, self.explicit_mesh)


def _place(tree: T, mesh: Mesh | None) -> T:
    """Places arrays on `mesh`. Those already on its devices keep their sharding.

    The others are replicated.
    """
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
        # Unlike `device_put`, this works across processes, each of which supplies its own copy.
        replicated = NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(leaf.shape, replicated, np.asarray(leaf).__getitem__)

    return jax.tree.map(placed, tree)


def shardings_of(params: optax.Params) -> Shardings:
    """Returns the sharding of each leaf, with None for a leaf that is not on a mesh."""
    return tuple(leaf.sharding if _mesh_of(leaf) else None for leaf in jax.tree.leaves(params))


def shard_like_params(tree: T, params: optax.Params, shardings: Shardings) -> T:
    """Applies the params' shardings to every subtree of `tree` that is shaped like the params."""
    if not any(shardings):
        return tree
    expected = structure_and_shapes(params)

    def is_like_params(node: object) -> bool:
        return structure_and_shapes(node) == expected

    def constrained(node: object) -> object:
        if not is_like_params(node):
            return node
        return expected[0].unflatten(
            leaf if sharding is None else jax.lax.with_sharding_constraint(leaf, sharding)
            for leaf, sharding in zip(jax.tree.leaves(node), shardings, strict=True)
        )

    return jax.tree.map(constrained, tree, is_leaf=is_like_params)


def replicate(tree: T, mesh: Mesh | None) -> T:
    """Constrains `tree` to be replicated on the mesh, so that every process can read it."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
