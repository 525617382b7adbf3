"""Argument checks that raise on concrete values and yield NaN on traced ones."""

import importlib
import inspect
import math
import operator
import os
import warnings
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hybrid_optax._base.errors import RangeError
from hybrid_optax._base.types import Floats, Scalar

MAX_STEPS = 2**31 - 2  # Optax counts steps in int32.
_PACKAGE = str(Path(__file__).parent.parent)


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
