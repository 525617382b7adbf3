"""Extracts the numbers that a problem, a penalty or a method holds, for a checkpoint to compare.

Two traces of one function can differ between releases and between kinds of device. Each group of
numbers is therefore stored under a label that hashes the releases, the backend and the structure
that the numbers come from. Groups are compared only if their labels match. Otherwise a checkpoint
relies on the fingerprint.
"""

import zlib
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import Arrays
from hybrid_optax._base.version import VERSION
from hybrid_optax._tracing.capture import Captured

Contents: TypeAlias = dict[str, dict[str, list[float] | list[str]]]
"""By name and then by label: numbers that must be close, or checksums that must be equal."""

_NUMERIC = jax.Array, np.ndarray, np.generic, int, float, complex


def contents_of(name: str, tree: Arrays, *, is_computed: bool = False) -> Contents:
    """Returns the numbers in a pytree and in the programs of its captured functions.

    Floating-point scalars are listed. Other scalars, and arrays, are reduced to checksums.

    Args:
        name: What an error message calls the pytree.
        tree: A pytree whose functions are captured.
        is_computed: Whether its arrays may be rounded differently on another machine. They are then
            reduced to sums, which are compared with a tolerance.
    """
    programs = [program for node in nodes_of_type(tree, Captured) for program in node.programs]
    held = [*jax.tree.leaves(tree), *(x for program in programs for x in program.literals)]
    held = [x for x in held if isinstance(x, _NUMERIC) and _is_readable_here(x)]
    scalars, arrays = [x for x in held if not np.ndim(x)], [x for x in held if np.ndim(x)]
    operations = [name for program in programs for name in program.operations]
    array_types = [(x.shape, str(x.dtype)) for x in arrays]

    floats: list[float] = []
    integers = []
    for scalar in map(_on_host, scalars):
        if jnp.issubdtype(scalar.dtype, jnp.inexact):
            floats += _as_real_vector(scalar).tolist()
        else:
            integers.append(scalar)
    groups: dict[str, list[float] | list[str]] = {
        _label("floats", operations, len(floats)): floats,
        _label("integers", operations, len(integers)): [str(checksum(integers))],
    }
    if is_computed:
        return {
            name: groups | {_label(array_types): [x for array in arrays for x in _summary(array)]}
        }
    # A function that is rearranged may read the same arrays in another order.
    return {
        name: groups | {_label(sorted(array_types)): sorted(str(checksum([x])) for x in arrays)}
    }


def checksum(arrays: Iterable[Arrays]) -> int:
    """Returns the CRC-32 of the arrays' bytes."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ravel(_on_host(array)).view(np.uint8).data, total)
    return total


def _label(*parts: object) -> str:
    """Returns a hash of `parts`, the versions of this library and of JAX, and the backend."""
    return str(zlib.crc32(repr((VERSION, jax.__version__, jax.default_backend(), parts)).encode()))


def _is_readable_here(array: Arrays) -> bool:
    """Returns whether this process can read the whole array."""
    return (
        not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated
    )


def _on_host(array: Arrays) -> np.ndarray:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _as_real_vector(array: np.ndarray) -> np.ndarray:
    """Returns a flat float64 array, in which a complex entry becomes two real ones."""
    flat = np.ravel(array)
    return flat.astype(complex).view(float) if np.iscomplexobj(flat) else flat.astype(float)


def _summary(array: Arrays) -> list[float]:
    """Returns index-weighted sums of the positive, the negative and the non-finite entries.

    These have no cancellation, and change with the signs and the order of the entries.
    """
    values = _as_real_vector(_on_host(array))
    weights, is_finite = np.arange(1.0, len(values) + 1), np.isfinite(values)
    values = np.where(is_finite, values, 0)
    return [float(weights @ part) for part in (values.clip(0), (-values).clip(0), ~is_finite)]
