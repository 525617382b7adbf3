"""The processes of a `jax.distributed` job, and the layout of their rows on the devices."""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hybrid_optax._base.checks import aligned_zeros
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._tracing.experimental import gather_from_processes
from hybrid_optax.problems._sampling import describe_rows

AXIS = "devices"


def from_each_process(number: int) -> list[int]:
    """Returns the `number` that each process passed. Every process must call it."""
    if jax.process_count() == 1:
        return [number]
    words = np.array(divmod(number, 2**30), np.int32)  # JAX has no int64 unless x64 is on.
    return [high * 2**30 + low for high, low in gather_from_processes(words).tolist()]


def call_on_all_processes(read: Callable[[], T], purpose: str = "read its rows") -> T:
    """Returns `read()`, and raises in every process if it raises in any.

    Otherwise the remaining processes would wait for the one that failed. `purpose` completes their
    error message.
    """
    try:
        result = read()
    except Exception:
        from_each_process(1)
        raise
    failed = np.flatnonzero(from_each_process(0))
    if failed.size:
        raise RuntimeError(f"Process {failed[0]} could not {purpose}; see its error.")
    return result


def on_this_process(tree: T) -> T:
    """Returns `tree` with each array gathered whole onto this process's first device."""

    def local(leaf: jax.Array | np.ndarray) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.is_fully_replicated:
            leaf = leaf.addressable_data(0)
        elif isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = gather_from_processes(leaf, tiled=True)
        return jax.device_put(leaf, jax.local_devices()[0])

    return jax.tree.map(local, tree)


class Layout(NamedTuple):
    """How the rows of all processes are divided among the devices.

    Attributes:
        mesh: All devices along one axis, ordered by process.
        counts: The number of rows on each device.
        weights: The weight of each device's mean in the overall mean. They sum to 1.
    """

    mesh: Mesh
    counts: tuple[int, ...]
    weights: tuple[float, ...]

    @classmethod
    def across_processes(cls, rows: Arrays, held: int, size: int) -> "Layout":
        """Returns the layout of the rows of all processes. Every process must call it.

        Args:
            rows: A batch with the shapes and dtypes of this process's rows.
            held: The number of rows that this process holds in memory.
            size: The number of rows that those represent, which is larger for data out of core.
        """
        row_types = describe_rows(rows)
        if len(set(from_each_process(zlib.crc32(repr(row_types).encode())))) > 1:
            raise ValueError(
                "With `per_process`, rows must have the same structure, shapes and dtypes in "
                f"every process. Process {jax.process_index()} has {row_types}."
            )
        sizes, counts, weights = from_each_process(size), [], []
        for process, num_rows in enumerate(from_each_process(held)):
            num_devices = len(jax.local_devices(process))
            if num_rows < num_devices:
                raise ValueError(
                    "With `per_process`, each device needs a row, and process "
                    f"{process} holds {num_rows} for {num_devices} devices. Give it more."
                )
            counts += (parts := split_evenly(num_rows, num_devices))
            weights += [part / num_rows * sizes[process] / sum(sizes) for part in parts]
        devices = sorted(jax.devices(), key=lambda device: device.process_index)
        return cls(Mesh(devices, (AXIS,), (AxisType.Auto,)), tuple(counts), tuple(weights))

    def shard_rows(self, rows: T) -> T:
        """Places this process's rows on its devices, as its shards of global arrays.

        Every shard is padded with zeros to the same length.
        """
        devices, longest = self.mesh.local_devices, max(self.counts)

        def of_leaf(leaf: np.ndarray) -> jax.Array:
            dtype, parts = jax.dtypes.canonicalize_dtype(leaf.dtype), []
            for device_rows in np.array_split(np.asarray(leaf), len(devices)):
                parts.append(aligned_zeros((longest, *leaf.shape[1:]), dtype))
                parts[-1][: len(device_rows)] = device_rows
            return self._global_array(parts)

        return jax.tree.map(of_leaf, rows)

    def mean_of_processes(self, means: T) -> T:
        """Returns the mean over all rows, given each process's mean over its own rows."""
        local_weights = [
            weight
            for weight, device in zip(self.weights, self.mesh.devices, strict=True)
            if device.process_index == jax.process_index()
        ]
        terms = jax.tree.map(
            lambda leaf: self._global_array(
                [weight * np.asarray(leaf)[None] for weight in local_weights]
            ),
            means,
        )
        return _sum_over_devices(terms, self.mesh)

    def _global_array(self, parts: Sequence[np.ndarray]) -> jax.Array:
        """Returns a global array that has one of `parts` on each of this process's devices."""
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size * len(parts[0]), *parts[0].shape[1:]),
            NamedSharding(self.mesh, PartitionSpec(AXIS)),
            list(map(jax.device_put, parts, self.mesh.local_devices)),
        )


def split_evenly(count: int, num_parts: int) -> list[int]:
    """Returns `num_parts` integers that sum to `count` and differ by at most 1."""
    return [count // num_parts + (i < count % num_parts) for i in range(num_parts)]


@functools.partial(jax.jit, static_argnums=1)
def _sum_over_devices(terms: T, mesh: Mesh) -> T:
    total = jax.tree.map(lambda leaf: leaf.sum(axis=0), terms)
    return jax.lax.with_sharding_constraint(total, NamedSharding(mesh, PartitionSpec()))
