"""The families of `glm`, and the checks of their targets, weights and offsets.

Each family's loss takes one row's prediction z and its target y.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from hybrid_optax._base.checks import (
    finite,
    is_traced,
    private_copy,
    real_array,
    weights_of,
    where_valid,
)
from hybrid_optax._base.types import Floats, Scalar
from hybrid_optax.problems._frames import as_array, is_missing, require_eager

Classes = tuple[Hashable, ...]

_MAX_CLASSES, _MAX_CLASSES_SHOWN = 2**16, 5


# The hand-written derivative costs one exponential, and stays finite where the automatic one would
# divide infinity by infinity.
@jax.custom_jvp
def softplus_of_minus(margin: jax.Array) -> jax.Array:
    return jax.nn.softplus(-margin)


softplus_of_minus.defjvps(lambda tangent, _, margin: tangent * -jax.nn.sigmoid(-margin))


def _gaussian(z: jax.Array, y: jax.Array) -> jax.Array:
    return (z - y) ** 2 / 2


def _huber(z: jax.Array, y: jax.Array) -> jax.Array:
    return optax.losses.huber_loss(z, y)


def _logistic(z: jax.Array, sign: jax.Array) -> jax.Array:
    return softplus_of_minus(sign * z)


def _multinomial(z: jax.Array, label: jax.Array) -> jax.Array:
    return -jnp.sum(jax.nn.log_softmax(z), where=jnp.arange(len(z)) == label)


# The Poisson and gamma losses are half the deviance, which is 0 at a perfect fit. An added constant
# would loosen a relative tolerance, and in float32 it would swamp the part that depends on z.
def _poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    excess = z - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z) - y * z)


def _gamma(z: jax.Array, y: jax.Array) -> jax.Array:
    shortfall = jnp.log(y) - z
    return jnp.expm1(shortfall) - shortfall


def _identity(z: jax.Array) -> jax.Array:
    return z


class Family(NamedTuple):
    """A family of generalized linear models.

    Attributes:
        loss: The loss of one row, `loss(z, y)`.
        mean: The inverse link function, which maps z to the expected target.
        link: The link function, with which `init` fits the intercept, or None to start it at 0.
        curvature: An upper bound on ∂²loss/∂z², or None if none is known.
        accepts: A function that returns whether each target is valid.
        rule: The error message for an invalid target.
        is_residual_loss: Whether the loss depends on z − y alone.
    """

    loss: Callable[[jax.Array, jax.Array], jax.Array]
    mean: Callable[[jax.Array], jax.Array] = _identity
    link: Callable[[jax.Array], jax.Array] | None = _identity
    curvature: float | None = None
    accepts: Callable[[Floats], Floats] = finite
    rule: str = "A target must be finite. Fill it in, or drop its row."
    is_residual_loss: bool = False


FAMILIES = {
    "gaussian": Family(_gaussian, curvature=1.0, is_residual_loss=True),
    "logistic": Family(_logistic, jax.nn.sigmoid, None, 0.25),
    "multinomial": Family(_multinomial, jax.nn.softmax, None, 0.5),
    "poisson": Family(
        _poisson,
        jnp.exp,
        jnp.log,
        accepts=lambda y: (y >= 0) & finite(y),
        rule="A count must be finite and not negative. Drop its row, or take another `family`.",
    ),
    "gamma": Family(
        _gamma,
        jnp.exp,
        jnp.log,
        accepts=lambda y: (y > 0) & finite(y),
        rule='A gamma target must be finite and above 0. Drop its row, or take family="poisson".',
    ),
    "huber": Family(_huber, curvature=1.0, is_residual_loss=True),
}
CUSTOM_FAMILY = Family(_gaussian, link=None)
"""The family for a user's own loss. Its `loss` field is a placeholder."""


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
