"""The operations of a proximal Newton step that involve the penalty. They always run in JAX.

They work in the coordinates params/unit, in which the prox has step size 1.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.differences import supports_forward_mode
from hybrid_optax._newton.arrays import dot
from hybrid_optax._newton.objective import VectorPenalty

_BISECTIONS = 32
_MAX_FISTA_STEPS = 256

_Bracket: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


def scaled_prox(
    penalty: VectorPenalty, unit: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the prox of a point, and the value of ψ at the result."""
    moved = penalty.prox(unit * point, unit**2)
    return moved / unit, penalty.value(moved)


def prox_derivative(
    penalty: VectorPenalty, unit: jax.Array, point: jax.Array, direction: jax.Array, rate: float = 0
) -> jax.Array:
    """Returns a directional derivative of the prox at `point`.

    The point moves along `direction` while the step size grows at `rate`. A finite difference is
    used if JAX cannot differentiate the prox.
    """

    def along(t: jax.Array) -> jax.Array:
        return penalty.prox(unit * (point + t * direction), (1 + t * rate) * unit**2) / unit

    zero = jnp.zeros([], point.dtype)
    if supports_forward_mode(along, jax.ShapeDtypeStruct((), point.dtype)):
        change = jax.jvp(along, (zero,), (zero + 1,))[1]
    else:
        natural_scale = jnp.fmin(
            jnp.linalg.norm(point) / jnp.linalg.norm(direction), 1 / (zero + rate)
        )
        step = jnp.finfo(point.dtype).eps ** 0.5 * natural_scale
        change = (along(step) - along(zero)) / step
    return jnp.where(jnp.isfinite(change), change, 0)


def prox_residual(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array
) -> jax.Array:
    """Returns the fixed-point residual prox(y − gradient) − y."""
    point = y - gradient
    subgradient = point - scaled_prox(penalty, unit, point)[0]
    # In exact arithmetic the prox is constant when the point moves along the subgradient and the
    # step size grows with it. So this derivative is the subgradient's rounding error. It is
    # subtracted because a flat direction would magnify it.
    return -gradient - (subgradient - prox_derivative(penalty, unit, point, subgradient, 1))


def newton_system(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array, hessian: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the residual, the prox's Jacobian D, and the Newton matrix D − D² + DHD.

    For an ℓ₁ penalty, that matrix is the Hessian H restricted to the non-zero coordinates.
    """
    eye = jnp.eye(len(y), dtype=y.dtype)
    apply_to_rows = jax.vmap(lambda row: prox_derivative(penalty, unit, y - gradient, row))
    jacobian = apply_to_rows(eye)
    return (
        prox_residual(penalty, unit, y, gradient),
        jacobian,
        apply_to_rows(eye - jacobian + apply_to_rows(hessian).T),
    )


def fista_move(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array, hessian: jax.Array
) -> jax.Array:
    """Returns the total move of several FISTA steps from y.

    These steps are cheap, and can change the signs of many coordinates at once.
    """

    def step(count: jax.Array, moves: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        move, previous = moves
        extrapolated = move + count / (count + 3) * (move - previous)
        return scaled_prox(penalty, unit, y + (extrapolated - gradient - hessian @ extrapolated))[
            0
        ] - y, move

    steps = jnp.arange(min(len(y), _MAX_FISTA_STEPS), dtype=y.dtype)
    return jax.lax.scan(lambda c, count: (step(count, c), None), (0 * y, 0 * y), steps)[0][0]


def line_search(
    penalty: VectorPenalty,
    unit: jax.Array,
    y: jax.Array,
    gradient: jax.Array,
    direction: jax.Array,
    change: jax.Array,
) -> jax.Array:
    """Returns the step size in (0, 1] that minimizes the forward-backward envelope on a line.

    It finds where the slope along `direction` changes sign, by bisection on a logarithmic scale.
    `change` is the change in the gradient over a full step.
    """

    def bisect(carry: _Bracket) -> _Bracket:
        count, low, high = carry
        step = jnp.where(count == 0, high, jnp.sqrt(low * high))
        trial_residual = prox_residual(
            penalty, unit, y + step * direction, gradient + step * change
        )
        is_descending = dot(trial_residual, direction - change) >= 0
        return count + 1, jnp.where(is_descending, step, low), jnp.where(is_descending, high, step)

    start = jnp.int32(0), jnp.asarray(jnp.finfo(y.dtype).eps ** 2, y.dtype), jnp.ones([], y.dtype)
    return jax.lax.while_loop(lambda c: (c[0] < _BISECTIONS) & (c[1] < c[2]), bisect, start)[2]
