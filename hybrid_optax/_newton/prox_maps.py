"""What a proximal Newton step asks of the penalty. These functions are always in JAX.

Their coordinates are the params over `unit`, and their step size is 1.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.differences import is_differentiable
from hybrid_optax._newton.arrays import dot
from hybrid_optax._newton.objective import VectorPenalty

_BISECTIONS = 32
_MOST_ACCELERATED_STEPS = 256

_Bracket: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


def prox(penalty: VectorPenalty, unit: jax.Array, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The prox of a point, and ψ there."""
    moved = penalty.prox(unit * point, unit**2)
    return moved / unit, penalty.value(moved)


def derivative(
    penalty: VectorPenalty, unit: jax.Array, point: jax.Array, direction: jax.Array, rate: float = 0
) -> jax.Array:
    """Of the prox, as the point moves along `direction` and the step size grows at `rate`."""

    def along(t: jax.Array) -> jax.Array:
        return penalty.prox(unit * (point + t * direction), (1 + t * rate) * unit**2) / unit

    zero = jnp.zeros([], point.dtype)
    if is_differentiable(along, jax.ShapeDtypeStruct((), point.dtype)):
        change = jax.jvp(along, (zero,), (zero + 1,))[1]
    else:
        reach = jnp.fmin(jnp.linalg.norm(point) / jnp.linalg.norm(direction), 1 / (zero + rate))
        step = jnp.finfo(point.dtype).eps ** 0.5 * reach
        change = (along(step) - along(zero)) / step
    return jnp.where(jnp.isfinite(change), change, 0)


def residual(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array
) -> jax.Array:
    """prox(y − gradient) − y."""
    point = y - gradient
    subgradient = point - prox(penalty, unit, point)[0]
    # In exact arithmetic the prox stands still along this line. So what it moves is the rounding
    # error of the subgradient, which a flat direction would magnify.
    return -gradient - (subgradient - derivative(penalty, unit, point, subgradient, 1))


def face_system(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array, hessian: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The residual, the prox's derivative D, and D − D² + DHD: for ℓ₁, H among the non-zeros."""
    eye = jnp.eye(len(y), dtype=y.dtype)
    each = jax.vmap(lambda row: derivative(penalty, unit, y - gradient, row))
    free = each(eye)
    return residual(penalty, unit, y, gradient), free, each(eye - free + each(hessian).T)


def accelerated_steps(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array, hessian: jax.Array
) -> jax.Array:
    """The move of some steps of FISTA from y. They change many signs at once, and cheaply."""

    def step(count: jax.Array, moves: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        move, before = moves
        ahead = move + count / (count + 3) * (move - before)
        return prox(penalty, unit, y + (ahead - gradient - hessian @ ahead))[0] - y, move

    steps = jnp.arange(min(len(y), _MOST_ACCELERATED_STEPS), dtype=y.dtype)
    return jax.lax.scan(lambda c, count: (step(count, c), None), (0 * y, 0 * y), steps)[0][0]


def line_search(
    penalty: VectorPenalty,
    unit: jax.Array,
    y: jax.Array,
    gradient: jax.Array,
    direction: jax.Array,
    change: jax.Array,
) -> jax.Array:
    """The step in (0, 1] at which the envelope's slope turns, by bisection of its logarithm.

    `change` is that of the gradient over the whole step.
    """

    def halve(carry: _Bracket) -> _Bracket:
        count, low, high = carry
        step = jnp.where(count == 0, high, jnp.sqrt(low * high))
        there = residual(penalty, unit, y + step * direction, gradient + step * change)
        falls = dot(there, direction - change) >= 0
        return count + 1, jnp.where(falls, step, low), jnp.where(falls, high, step)

    start = jnp.int32(0), jnp.asarray(jnp.finfo(y.dtype).eps ** 2, y.dtype), jnp.ones([], y.dtype)
    return jax.lax.while_loop(lambda c: (c[0] < _BISECTIONS) & (c[1] < c[2]), halve, start)[2]
