"""Which device holds how many rows, when each process has rows of its own."""

import functools
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hybrid_optax._base.arrays import aligned_zeros
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._processes import from_each_process
from hybrid_optax.problems._rows import described_rows

AXIS = "devices"


class Layout(NamedTuple):
    """For each device of the mesh, the rows that it holds and the weight of their mean."""

    mesh: Mesh
    counts: tuple[int, ...]
    weights: tuple[float, ...]

    @classmethod
    def agreed(cls, rows: Arrays, held: int, size: int) -> "Layout":
        """Each process holds `held` rows like those of `rows`, which stand for its `size`."""
        kinds = described_rows(rows)
        if len(set(from_each_process(zlib.crc32(repr(kinds).encode())))) > 1:
            raise ValueError(
                "With `per_process`, rows must have the same structure, shapes and dtypes in "
                f"every process. Process {jax.process_index()} has {kinds}."
            )
        sizes, counts, weights = from_each_process(size), [], []
        for process, own in enumerate(from_each_process(held)):
            num_devices = len(jax.local_devices(process))
            if own < num_devices:
                raise ValueError(
                    "With `per_process`, each device needs a row, and process "
                    f"{process} holds {own} for {num_devices} devices. Give it more."
                )
            counts += (parts := evenly(own, num_devices))
            weights += [part / own * sizes[process] / sum(sizes) for part in parts]
        devices = sorted(jax.devices(), key=lambda device: device.process_index)
        return cls(Mesh(devices, (AXIS,), (AxisType.Auto,)), tuple(counts), tuple(weights))

    def spread(self, rows: T) -> T:
        """This process's rows, as its part of arrays that give each device an equal length."""
        devices, longest = self.mesh.local_devices, max(self.counts)

        def of_leaf(leaf: np.ndarray) -> jax.Array:
            dtype, parts = jax.dtypes.canonicalize_dtype(leaf.dtype), []
            for own in np.array_split(np.asarray(leaf), len(devices)):
                parts.append(aligned_zeros((longest, *leaf.shape[1:]), dtype))
                parts[-1][: len(own)] = own
            return self._joined(parts)

        return jax.tree.map(of_leaf, rows)

    def mean_of_processes(self, means: T) -> T:
        """From each process's mean over its own rows, the mean over all."""
        own = [
            weight
            for weight, device in zip(self.weights, self.mesh.devices, strict=True)
            if device.process_index == jax.process_index()
        ]
        terms = jax.tree.map(
            lambda leaf: self._joined([weight * np.asarray(leaf)[None] for weight in own]), means
        )
        return _summed(terms, self.mesh)

    def _joined(self, parts: Sequence[np.ndarray]) -> jax.Array:
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size * len(parts[0]), *parts[0].shape[1:]),
            NamedSharding(self.mesh, PartitionSpec(AXIS)),
            list(map(jax.device_put, parts, self.mesh.local_devices)),
        )


def evenly(count: int, num_parts: int) -> list[int]:
    return [count // num_parts + (i < count % num_parts) for i in range(num_parts)]


@functools.partial(jax.jit, static_argnums=1)
def _summed(terms: T, mesh: Mesh) -> T:
    total = jax.tree.map(lambda leaf: leaf.sum(axis=0), terms)
    return jax.lax.with_sharding_constraint(total, NamedSharding(mesh, PartitionSpec()))
