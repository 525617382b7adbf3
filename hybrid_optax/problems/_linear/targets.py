"""Checks the inputs of `glm` other than the features: labels, targets, weights and offsets."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hybrid_optax._base.arrays import finite, private_copy, real_array, weights_of
from hybrid_optax._base.checks import is_traced, where_valid
from hybrid_optax._base.types import Floats, Scalar
from hybrid_optax.problems._frames import as_array, is_missing, require_eager
from hybrid_optax.problems._linear.families import Family

Classes = tuple[Hashable, ...]

_MAX_CLASSES, _MAX_CLASSES_SHOWN = 2**16, 5


def real_column(name: str, given: object) -> Floats:
    """Converts an argument that may be a column of a data frame to an array of floats."""
    return real_array(name, given if is_traced(given) else as_array(given))


def _one_per_row(name: str, array: Floats, size: int, max_ndim: int = 1) -> Floats:
    """Checks that `array` has one entry per row, and turns a single column into a vector."""
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.shape[:1] != (size,) or array.ndim > max_ndim or not array.size:
        raise ValueError(
            f"`{name}` must have one entry for each of the {size} rows of `X`; got shape "
            f"{array.shape}. Take the same rows from both."
        )
    return array


def checked_targets(
    given: object, family: Family, size: int, dtype: DTypeLike
) -> tuple[Floats, jax.Array]:
    """Returns a regression's targets, both before rounding and as an array on the device.

    That array has `dtype`, or the dtype of the targets if they are traced or float64 and it is
    wider.
    """
    require_eager("y", given)
    y = _one_per_row("y", real_column("y", given), size, 2)
    target_dtype = given.dtype if is_traced(given) and isinstance(given, jax.Array) else y.dtype
    if not is_traced(given) and as_array(given).dtype != np.float64:
        target_dtype = np.dtype(dtype)
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(target_dtype, dtype))
    y = where_valid("y", y, family.accepts(y), family.rule)
    return y, _in_dtype("y", y, dtype)


def checked_offset(given: object, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array | None:
    if given is None:
        return None
    offset = _one_per_row("offset", real_column("offset", given), shape[0], len(shape))
    if offset.shape != shape[: offset.ndim]:
        raise ValueError(f"`offset` must have shape {shape[:1]} or {shape}; got {offset.shape}.")
    rule = "An offset must be finite. Drop its row, as for an exposure of 0."
    return _in_dtype("offset", where_valid("offset", offset, finite(offset), rule), dtype)


def checked_weights(given: object, size: int, dtype: DTypeLike) -> tuple[jax.Array | None, Scalar]:
    """Returns the weights scaled to a mean of 1, or None if there are none, and their maximum."""
    if given is None:
        return None, 1.0
    name = "sample_weight"
    weights = weights_of(name, _one_per_row(name, real_column(name, given), size))
    if not is_traced(weights) and not weights.any():
        raise ValueError("`sample_weight` is 0 for every row. Give some row a weight.")
    weights = weights / weights.mean()
    return private_copy(weights, dtype), weights.max()


def _in_dtype(name: str, array: Floats, dtype: DTypeLike) -> jax.Array:
    """Casts `array` to `dtype`, and refuses values that would overflow."""
    rule = f"That is too large for {np.dtype(dtype)}. Rescale it, or use float64."
    return private_copy(
        where_valid(name, array, finite(array, float(jnp.finfo(dtype).max)), rule), dtype
    )


def checked_signs(given: object, size: int, dtype: DTypeLike) -> tuple[jax.Array, Classes]:
    """Returns the labels of two classes as ±1, and the sorted classes. The second is +1."""
    if is_traced(given):
        y = _one_per_row("y", real_column("y", given), size)
        signs = where_valid("y", jnp.where(y == 0, -1, y), (y == 0) | (abs(y) == 1), "")
        return private_copy(signs, dtype), (0, 1)
    labels, classes = _encoded(given, size)
    if len(classes) > 2:
        shown = ", ".join(map(str, classes[:_MAX_CLASSES_SHOWN])) + ", ..." * (
            len(classes) > _MAX_CLASSES_SHOWN
        )
        raise ValueError(
            f'`y` has {len(classes)} classes ({shown}), and family="logistic" takes two. Take '
            'family="multinomial", or for a regression family="gaussian".'
        )
    return private_copy(2 * labels - 1, dtype), classes


def traced_classes(given: object) -> jax.Array | None:
    """Returns the two classes of traced labels, 0 and 1 or −1 and 1, or None if `given` is not."""
    if not is_traced(given):
        return None
    y = jnp.asarray(given)
    return jnp.stack([jnp.minimum(y.min(), 0), 1]).astype(y.dtype)


def checked_classes(given: object, size: int) -> tuple[jax.Array, Classes]:
    """Returns the class index of each row, and the sorted classes."""
    if is_traced(given):
        raise ValueError(
            "The classes in `y` set the shape of the params, so it cannot be traced. Build the "
            "problem outside jit and pass that in, or close over `y`."
        )
    labels, classes = _encoded(given, size)
    if len(classes) > _MAX_CLASSES:
        raise ValueError(
            f"`y` has {len(classes):,} classes, and the limit is {_MAX_CLASSES:,}. If it holds "
            'amounts or counts, take family="gaussian" or "poisson"; otherwise merge rare classes.'
        )
    if any(isinstance(label, float | np.floating) and label % 1 for label in classes[2:]):
        raise ValueError(
            '`y` holds fractions, like the targets of a regression. Take family="gaussian", or '
            "if they are classes, pass y.astype(str)."
        )
    return private_copy(labels, np.int32), classes


def _encoded(given: object, size: int) -> tuple[np.ndarray, Classes]:
    """Returns each label's index among the sorted classes, and those classes."""
    require_eager("y", given)
    # NumPy would turn a NaN in a list of strings into the class "nan".
    y = np.array(given, object) if isinstance(given, list | tuple) else as_array(given)
    y = np.asanyarray(_one_per_row("y", y, size))
    missing = np.array(list(map(is_missing, y))) if y.dtype == object else y != y
    where_valid("y", y, ~np.ma.filled(missing, True), "A label is missing. Drop its row.")
    try:
        classes, labels = np.unique(np.asarray(y), return_inverse=True)
    except TypeError:
        raise ValueError(
            "`y` mixes labels that have no order, such as numbers and text. Pass y.astype(str)."
        ) from None
    if len(classes) < 2:
        raise ValueError(f"`y` has the one class {classes[0]}. Pass rows of at least two.")
    return labels, tuple(classes)
