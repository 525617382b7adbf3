"""The numbers that a problem, a penalty or a method holds, for a checkpoint to compare.

Two traces of one function can differ between releases and kinds of device. So numbers are compared
only where all around them has the same form, and elsewhere a checkpoint relies on its probes.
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
"""For each thing, by a label of its form: numbers to be close, or checksums to be equal."""

_NUMERIC = jax.Array, np.ndarray, np.generic, int, float, complex


def contents_of(name: str, tree: Arrays, *, is_computed: bool = False) -> Contents:
    """Of a pytree whose functions are captured.

    With `is_computed`, its arrays may be rounded otherwise on another machine.
    """
    programs = [program for own in nodes_of_type(tree, Captured) for program in own.programs]
    held = [*jax.tree.leaves(tree), *(x for own in programs for x in own.literals)]
    held = [x for x in held if isinstance(x, _NUMERIC) and _is_whole_here(x)]
    scalars, arrays = [x for x in held if not np.ndim(x)], [x for x in held if np.ndim(x)]
    operations = [name for own in programs for name in own.operations]
    kinds = [(x.shape, str(x.dtype)) for x in arrays]

    numbers: list[float] = []
    whole = []
    for scalar in map(_on_host, scalars):
        if jnp.issubdtype(scalar.dtype, jnp.inexact):
            numbers += _real_parts(scalar).tolist()
        else:
            whole.append(scalar)
    found: dict[str, list[float] | list[str]] = {
        _form("floats", operations, len(numbers)): numbers,
        _form("integers", operations, len(whole)): [str(checksum(whole))],
    }
    if is_computed:
        return {name: found | {_form(kinds): [x for own in arrays for x in _summary(own)]}}
    # A function that is rearranged may read the same arrays in another order.
    return {name: found | {_form(sorted(kinds)): sorted(str(checksum([x])) for x in arrays)}}


def checksum(arrays: Iterable[Arrays]) -> int:
    """The CRC-32 of their bytes."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ravel(_on_host(array)).view(np.uint8).data, total)
    return total


def _form(*parts: object) -> str:
    return str(zlib.crc32(repr((VERSION, jax.__version__, jax.default_backend(), parts)).encode()))


def _is_whole_here(array: Arrays) -> bool:
    return (
        not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated
    )


def _on_host(array: Arrays) -> np.ndarray:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _real_parts(array: np.ndarray) -> np.ndarray:
    flat = np.ravel(array)
    return flat.astype(complex).view(float) if np.iscomplexobj(flat) else flat.astype(float)


def _summary(array: Arrays) -> list[float]:
    """Sums with no cancellation, which see the signs, the order and the infinite entries."""
    values = _real_parts(_on_host(array))
    places, is_finite = np.arange(1.0, len(values) + 1), np.isfinite(values)
    values = np.where(is_finite, values, 0)
    return [float(places @ part) for part in (values.clip(0), (-values).clip(0), ~is_finite)]
