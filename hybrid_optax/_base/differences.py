"""Differences of gradients and directional derivatives, also where forward mode fails."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.trees import copy_like, widen
from hybrid_optax._base.types import Arrays, T


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Returns a context with full-precision matrix products, unless the user set a precision.

    By default, GPUs and TPUs round the factors of a float32 product. That error swamps the
    difference of two nearby gradients.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def supports_forward_mode(function: Callable[..., Arrays], point: Arrays, *others: Arrays) -> bool:
    """Returns whether forward mode can differentiate `function` with respect to `point`.

    Forward mode fails on a callback or a `custom_vjp`.
    """

    def derivatives(point: Arrays, *others: Arrays) -> Arrays:
        def along(direction: Arrays) -> Arrays:
            return jax.jvp(lambda x: function(x, *others), (point,), (direction,))[1]

        # The tangent of a `custom_vjp` can be traced, and fails only when batched or compiled.
        return jax.vmap(along, axis_size=1)(jax.tree.map(lambda leaf: leaf[None], point))

    try:
        jax.eval_shape(derivatives, point, *others)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def value_and_slope(
    function: Callable[[Arrays], T], point: Arrays, direction: Arrays
) -> tuple[T, T]:
    """Returns the value of `function` at `point` and its derivative along `direction`.

    It uses `jax.jvp` where forward mode works, and a forward difference otherwise.
    """
    point, direction = copy_like((point, direction), (point, point))
    if supports_forward_mode(function, point):
        return jax.jvp(function, (point,), (direction,))
    value, step = function(point), difference_step(point, direction)
    change = optax.tree.sub(widen(function(moved(point, step, direction))), widen(value))
    return value, copy_like(optax.tree.scale(1 / step, change), value)


def jvp(function: Callable[..., T], points: Arrays, directions: Arrays) -> tuple[T, T]:
    """Computes `jax.jvp`, by applying reverse mode twice if a `custom_vjp` blocks forward mode."""
    if supports_forward_mode(lambda arguments: function(*arguments), points):
        return jax.jvp(function, points, directions)
    value, vjp_fn = jax.vjp(function, *points)
    zeros = jax.tree.map(_zero_tangent, value)
    return value, jax.vjp(vjp_fn, zeros)[1](directions)[0]


def _zero_tangent(leaf: jax.Array) -> Arrays:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def difference_step(point: Arrays, direction: Arrays) -> jax.Array:
    """Returns the longest step along `direction` that moves no entry x by over √ε·(1 + |x|)."""

    def relative_move(x: jax.Array, component: jax.Array) -> jax.Array:
        max_move = float(jnp.finfo(jnp.result_type(x)).eps) ** 0.5 * (1 + abs(widen(x)))
        return jnp.max(abs(component) / max_move, initial=0)

    largest = functools.reduce(
        jnp.maximum, jax.tree.leaves(jax.tree.map(relative_move, point, direction))
    )
    return jax.lax.stop_gradient(1 / jnp.where(largest > 0, largest, 1))


def moved(point: Arrays, step: jax.Array, direction: Arrays) -> Arrays:
    """Returns `point + step * direction`, computed in at least float32, in `point`'s dtypes."""
    return copy_like(optax.tree.add_scale(widen(point), step, direction), point)
