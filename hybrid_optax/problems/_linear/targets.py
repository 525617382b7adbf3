"""Checks what `glm` takes beside the features: labels, targets, weights and offsets."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hybrid_optax._base.arrays import finite, owned, real_array, weights_of
from hybrid_optax._base.checks import is_traced, where_valid
from hybrid_optax._base.types import Floats, Scalar
from hybrid_optax.problems._frames import is_missing, require_eager
from hybrid_optax.problems._linear.families import Family

Classes = tuple[Hashable, ...]

_SHOWN = 5


def _one_a_row(name: str, array: Floats, size: int, most_axes: int = 1) -> Floats:
    """A single column counts as a vector."""
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.shape[:1] != (size,) or array.ndim > most_axes or not array.size:
        raise ValueError(
            f"`{name}` must have one entry for each of the {size} rows of `X`; got shape "
            f"{array.shape}. Take the same rows from both."
        )
    return array


def checked_targets(
    given: object, family: Family, size: int, dtype: DTypeLike
) -> tuple[Floats, jax.Array]:
    """The targets before rounding, and in `dtype` or their own, whichever is wider."""
    require_eager("y", given)
    y = _one_a_row("y", real_array("y", given), size, 2)
    own = given.dtype if is_traced(given) and isinstance(given, jax.Array) else y.dtype
    if not is_traced(given) and np.asarray(given).dtype != np.float64:
        own = np.dtype(dtype)
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(own, dtype))
    y = where_valid("y", y, family.accepts(y), family.rule)
    return y, _in_dtype("y", y, dtype)


def checked_offset(given: object, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array | None:
    if given is None:
        return None
    offset = _one_a_row("offset", real_array("offset", given), shape[0], len(shape))
    if offset.shape != shape[: offset.ndim]:
        raise ValueError(f"`offset` must have shape {shape[:1]} or {shape}; got {offset.shape}.")
    rule = "An offset must be finite. Drop its row, as for an exposure of 0."
    return _in_dtype("offset", where_valid("offset", offset, finite(offset), rule), dtype)


def checked_weights(given: object, size: int, dtype: DTypeLike) -> tuple[jax.Array | None, Scalar]:
    """Scaled to a mean of 1, and the largest of them."""
    if given is None:
        return None, 1.0
    name = "sample_weight"
    weights = weights_of(name, _one_a_row(name, real_array(name, given), size))
    if not is_traced(weights) and not weights.any():
        raise ValueError("`sample_weight` is 0 for every row. Give some row a weight.")
    weights = weights / weights.mean()
    return owned(weights, dtype), weights.max()


def _in_dtype(name: str, array: Floats, dtype: DTypeLike) -> jax.Array:
    rule = f"That is too large for {np.dtype(dtype)}. Rescale it, or use float64."
    return owned(where_valid(name, array, finite(array, float(jnp.finfo(dtype).max)), rule), dtype)


def checked_signs(given: object, size: int, dtype: DTypeLike) -> tuple[jax.Array, Classes]:
    """±1 for two classes, of which the later in order is +1."""
    if is_traced(given):
        y = _one_a_row("y", real_array("y", given), size)
        signs = where_valid("y", jnp.where(y == 0, -1, y), (y == 0) | (abs(y) == 1), "")
        return owned(signs, dtype), (0, 1)
    labels, classes = _encoded(given, size)
    if len(classes) > 2:
        shown = ", ".join(map(str, classes[:_SHOWN])) + ", ..." * (len(classes) > _SHOWN)
        raise ValueError(
            f'`y` has {len(classes)} classes ({shown}), and family="logistic" takes two. Take '
            'family="multinomial", or for a regression family="gaussian".'
        )
    return owned(2 * labels - 1, dtype), classes


def checked_classes(given: object, size: int) -> tuple[jax.Array, Classes]:
    if is_traced(given):
        raise ValueError(
            "The classes in `y` set the shape of the params, so it cannot be traced. Build the "
            "problem outside jit and pass that in, or close over `y`."
        )
    labels, classes = _encoded(given, size)
    if any(isinstance(label, float | np.floating) and label % 1 for label in classes[2:]):
        raise ValueError(
            '`y` holds fractions, like the targets of a regression. Take family="gaussian", or '
            "if they are classes, pass y.astype(str)."
        )
    return owned(labels, np.int32), classes


def _encoded(given: object, size: int) -> tuple[np.ndarray, Classes]:
    require_eager("y", given)
    # NumPy would turn a NaN in a list of strings into the class "nan".
    y = np.asanyarray(given, object if isinstance(given, list | tuple) else None)
    y = np.asanyarray(_one_a_row("y", y, size))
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
