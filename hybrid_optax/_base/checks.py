"""Checks a user's arguments and arrays. A bad value raises, or if traced becomes NaN.

Some errors hold their details as attributes, so that the command can restate them with its flags.
"""

import importlib
import inspect
import math
import numbers
import operator
import os
import sys
import warnings
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from hybrid_optax._base.types import Floats, Scalar

MAX_STEPS = 2**31 - 2  # Optax counts steps in int32.
_PACKAGE = str(Path(__file__).parent.parent)


class _DetailedError(ValueError):
    """A `ValueError` that stores its keyword arguments as attributes."""

    def __init__(self, message: str, **details: object) -> None:
        super().__init__(message)
        vars(self).update(details)


class RangeError(_DetailedError):
    """The `value` of an `argument` lies outside its `interval`."""

    argument: str
    interval: str
    value: float


class BudgetError(_DetailedError):
    """The `budget` of gradient evaluations is below the minimum, `needed`."""

    budget: int
    needed: int


class StepCountError(_DetailedError):
    """A method has more `steps` than Optax's int32 counter can hold."""

    steps: int


class LabelError(_DetailedError):
    """The labels cannot be mapped to ±1.

    Attributes:
        finding: What is wrong with the labels, without advice on how to fix it.
        needs_choice: Whether choosing the positive label would fix it.
    """

    finding: str
    needs_choice: bool


class RowError(_DetailedError):
    """A `row` of features holds a `value` that is not finite, or whose square overflows."""

    row: int
    value: float


class AnotherJobError(ValueError):
    """Raised for a checkpoint that is intact but belongs to another job."""


def is_traced(*trees: object) -> bool:
    """Returns whether any leaf of the pytrees is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require_static(name: str, value: object) -> None:
    if is_traced(value):
        raise ValueError(
            f"`{name}` sets the shape of the computation, so it cannot be traced or swept. "
            "Pass a Python value, and loop over its values with one call each."
        )


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Returns `value` as an int, or raises unless it is a concrete whole number ≥ `minimum`."""
    require_static(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        number = None
    if number is None or number < minimum or isinstance(value, bool):
        raise ValueError(f"`{name}` must be a whole number, at least {minimum}; got {value!r}.")
    return number


def in_range(
    name: str, value: ArrayLike, low: float, high: float, ends: str = "()", hint: str = ""
) -> Scalar:
    """Checks that `value` is a scalar between `low` and `high`, and returns it.

    A concrete value is returned as a Python float, and raises if it is out of range. A traced value
    is returned as an array, which is NaN if it is out of range. `ends` holds the interval's two
    brackets, such as "[)", and `hint` is appended to the error message.
    """
    interval = f"{ends[0]}{low:.6g}, {high:.6g}{ends[1]}"
    if isinstance(value, str) or not isinstance(value, jax.Array) and np.ndim(value) != 0:
        raise ValueError(f"`{name}` must be one number in {interval}; got {value!r}.")
    if np.shape(value) != ():
        raise ValueError(f"`{name}` must be one number in {interval}; got shape {np.shape(value)}.")

    def inside(number: Scalar) -> ArrayLike:
        above = number >= low if ends[0] == "[" else number > low
        return above & (number <= high if ends[1] == "]" else number < high)

    if isinstance(value, jax.core.Tracer):
        widened = value.astype(jnp.promote_types(value.dtype, jnp.float32))
        return jnp.where(inside(widened), widened, jnp.nan)
    try:
        number = float(value)  # type: ignore[arg-type]
    except TypeError:
        raise ValueError(f"`{name}` must be a number in {interval}; got {value!r}.") from None
    if not inside(number):
        message = f"`{name}` must lie in {interval}; got {number!r}. {hint}".rstrip()
        raise RangeError(message, argument=name, interval=interval, value=number)
    return number


def positive(name: str, value: ArrayLike) -> Scalar:
    return in_range(name, value, 0, math.inf)


def non_negative(name: str, value: ArrayLike) -> Scalar:
    return in_range(name, value, 0, math.inf, "[)")


def where_valid(name: str, values: Floats, valid: ArrayLike, rule: str) -> Floats:
    """Returns `values`, or raises an error that names the first invalid entry and states `rule`.

    If `values` is traced, its invalid entries become NaN instead.
    """
    if is_traced(values):
        return jnp.where(valid, values, jnp.nan)
    if not np.all(valid):
        index = np.argwhere(~np.asarray(valid))[0].tolist()
        raise ValueError(f"`{name}{index or ''}` is {values[*index]}. {rule}")
    return values


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or raises an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the extra hybrid-optax[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str) -> None:
    """Issues a `RuntimeWarning` that points at the first caller outside this package."""
    package_frames, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        package_frames, frame = package_frames + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=package_frames + 1)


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
