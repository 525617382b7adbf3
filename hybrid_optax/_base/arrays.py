"""Takes in a user's arrays: as numbers, and without sharing their memory."""

import math
import numbers
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hybrid_optax._base.checks import is_traced, warn, where_valid
from hybrid_optax._base.types import Floats


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """On a CPU, JAX adopts an array that starts at a multiple of 64 bytes without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def owned(array: np.ndarray | jax.Array, dtype: DTypeLike | None = None) -> jax.Array:
    """One copy, complete on return. JAX's own may be late, or no copy at all."""
    if isinstance(array, jax.Array):
        return array if dtype is None else array.astype(dtype)
    copy = aligned_zeros(array.shape, jax.dtypes.canonicalize_dtype(dtype or array.dtype))
    copy[...] = array
    return jax.device_put(copy)


def finite(array: Floats, largest: float = sys.float_info.max) -> Floats:
    return jnp.isfinite(array) if is_traced(array) else np.abs(array) <= largest


def real_array(name: str, given: object) -> Floats:
    """What is not traced stays on the host, where it can be checked inside `jit` too."""
    if is_traced(given):
        return jnp.asarray(given) * 1.0
    array = np.asarray(numeric(name, np.asanyarray(given)))
    if array.dtype.kind == "c":
        raise ValueError(f"`{name}` must hold real numbers; got dtype {array.dtype}.")
    return array.astype(float)


def weights_of(name: str, given: object) -> Floats:
    array = real_array(name, given)
    rule = "It must be finite and not negative; use 0 to leave something out."
    return where_valid(name, array, (array >= 0) & finite(array), rule)


def warn_if_it_wraps(name: str, array: np.ndarray) -> bool:
    """For integers that JAX is about to cut to 32 bits. Returns whether it has warned."""
    kept = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    if can_hold(kept, array):
        return False
    warn(
        f"`{name}` holds integers from {array.min()} to {array.max()}, which JAX's {kept} turns "
        "into other numbers. Turn on jax_enable_x64, or convert them: amounts and times to floats, "
        "after subtracting a typical value, and identifiers to codes from 0 up."
    )
    return True


def can_hold(dtype: DTypeLike, array: np.ndarray) -> bool:
    """Whether a cast would leave each value as it is."""
    if np.can_cast(array.dtype, dtype):
        return True
    with np.errstate(all="ignore"):
        return np.array_equal(array.astype(dtype), array, equal_nan=True)


def numeric(name: str, array: np.ndarray) -> np.ndarray:
    """As numbers in this machine's byte order, from Python objects too."""
    if np.ma.is_masked(array):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or drop their rows.")
    if array.dtype.kind not in "OSUMmT":
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    for place, value in np.ndenumerate(array):
        if array.dtype.kind != "O" or not isinstance(value, numbers.Number | np.bool_):
            raise ValueError(
                f"`{name}` must hold numbers, and has {value!r} at {list(place)}. Fill in missing "
                "values, and encode text and dates as numbers."
            )
    converted = np.array(array.tolist()).reshape(array.shape)
    return converted.astype(float) if converted.dtype.kind == "O" else converted
