"""Validates a user's arrays, converts them to numbers and copies them for JAX."""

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
    """Returns an array of zeros whose address is a multiple of 64 bytes.

    On a CPU, JAX can use such an array without copying it.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def private_copy(array: np.ndarray | jax.Array, dtype: DTypeLike | None = None) -> jax.Array:
    """Returns a JAX array that later changes to `array` cannot affect.

    A NumPy array is copied exactly once, before this function returns. JAX's conversion may copy it
    asynchronously, or share its memory.
    """
    if isinstance(array, jax.Array):
        return array if dtype is None else array.astype(dtype)
    copy = aligned_zeros(array.shape, jax.dtypes.canonicalize_dtype(dtype or array.dtype))
    copy[...] = array
    return jax.device_put(copy)


def finite(array: Floats, largest: float = sys.float_info.max) -> Floats:
    """Returns which entries are finite and, unless traced, at most `largest` in magnitude."""
    return jnp.isfinite(array) if is_traced(array) else np.abs(array) <= largest


def real_array(name: str, given: object) -> Floats:
    """Converts the argument called `name` to an array of floats.

    A concrete value becomes a NumPy array, so that it can be checked even inside `jit`.
    """
    if is_traced(given):
        return jnp.asarray(given) * 1.0
    array = np.asarray(numeric(name, np.asanyarray(given)))
    if array.dtype.kind == "c":
        raise ValueError(f"`{name}` must hold real numbers; got dtype {array.dtype}.")
    return array.astype(float)


def weights_of(name: str, given: object) -> Floats:
    """Converts the argument called `name` to finite, non-negative weights."""
    array = real_array(name, given)
    rule = "It must be finite and not negative; use 0 to leave something out."
    return where_valid(name, array, (array >= 0) & finite(array), rule)


def warn_if_integers_overflow(name: str, array: np.ndarray) -> bool:
    """Warns if JAX's cast to 32 bits would change these integers, and returns True if so."""
    jax_dtype = (
        jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    )
    if can_hold(jax_dtype, array):
        return False
    warn(
        f"`{name}` holds integers from {array.min()} to {array.max()}, which JAX's {jax_dtype} "
        "turns into other numbers. Turn on jax_enable_x64, or convert them: amounts and times to "
        "floats, after subtracting a typical value, and identifiers to codes from 0 up."
    )
    return True


def can_hold(dtype: DTypeLike, array: np.ndarray) -> bool:
    """Returns whether casting `array` to `dtype` leaves every value unchanged."""
    if np.can_cast(array.dtype, dtype):
        return True
    with np.errstate(all="ignore"):
        return np.array_equal(array.astype(dtype), array, equal_nan=True)


def numeric(name: str, array: np.ndarray) -> np.ndarray:
    """Returns `array` with a numeric dtype in native byte order.

    An object array is converted if it holds only numbers. Masked entries, text and dates raise.
    """
    if np.ma.is_masked(array):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or drop their rows.")
    if array.dtype.kind not in "OSUMmT":
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    for index, value in np.ndenumerate(array):
        if array.dtype.kind != "O" or not isinstance(value, numbers.Number | np.bool_):
            raise ValueError(
                f"`{name}` must hold numbers, and has {value!r} at {list(index)}. Fill in missing "
                "values, and encode text and dates as numbers."
            )
    converted = np.array(array.tolist()).reshape(array.shape)
    return converted.astype(float) if converted.dtype.kind == "O" else converted
