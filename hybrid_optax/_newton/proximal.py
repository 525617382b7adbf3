"""Minimizes a quadratic q plus a penalty ψ that is known only through its prox.

At the minimum, y = prox(y − ∇q(y)). Semismooth Newton steps solve that equation. The prox's
Jacobian acts as an active set: it separates the free directions from those held at a zero or a
bound. An exact line search on the forward-backward envelope makes each step a descent step
(Patrinos and Bemporad, 2013, doi:10.1109/CDC.2013.6760233).

The functions that take a `VectorPenalty` always run in JAX. They work in the coordinates
params/unit, in which the prox has step size 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.differences import supports_forward_mode
from hybrid_optax._base.types import T
from hybrid_optax._newton.arrays import Array, dot, namespace, select, unless, while_loop
from hybrid_optax._newton.linear_solve import FORCING, MAX_PRODUCTS, Goal, Solution, solve
from hybrid_optax._newton.objective import Operator, Penalized, VectorPenalty

_TINY_GAIN_FRACTION = 1e-2  # A step is tiny if it gains this fraction of `Goal.negligible`.
_MIN_PARAMS_FOR_FISTA = 32

_BISECTIONS = 32
_MAX_FISTA_STEPS = 256

_Bracket: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


class QuadraticModel(NamedTuple):
    """The model q + ψ, in coordinates params/unit that must be scaled so that ‖∇²q‖ < 1.

    Attributes:
        penalty: The penalty ψ.
        unit: The unit of each coordinate.
        centre: The point around which q is expanded.
        gradient: The gradient of q at `centre`.
        diagonal: An approximation to the diagonal of ∇²q.
        matrix: ∇²q or an estimate of it, or None.
        product: The map v ↦ ∇²q·v, or None if only `matrix` is available.
    """

    penalty: Penalized
    unit: Array
    centre: Array
    gradient: Array
    diagonal: Array
    matrix: Array | None
    product: Operator | None

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        """Calls a function of a `VectorPenalty` with this model's penalty and unit."""
        return self.penalty.apply(function, self.unit, *arrays)


class ModelSolution(NamedTuple):
    """An approximate minimizer y of a model. The fields not listed are as in `Solution`.

    Attributes:
        move: The move from the model's centre to y.
        gradient: The gradient of q at y.
    """

    move: Array
    gradient: Array
    gain: Array
    rough_gain: Array
    complete: Array
    products: Array


def minimize_model(model: QuadraticModel, goal: Goal) -> ModelSolution:
    """Returns an approximate minimizer of the model.

    If there is a matrix, it finds the active set without a pass over the data. Hessian-vector
    products then refine the step.
    """
    xp = namespace(model.centre)
    zero, zero_count = xp.zeros([], model.centre.dtype), xp.zeros([], "int32")
    found = ModelSolution(
        0 * model.centre, model.gradient, zero, zero + xp.inf, zero_count > 0, zero_count
    )
    if model.matrix is None:
        return _semismooth_newton(model, goal, found)
    if len(model.centre) >= _MIN_PARAMS_FOR_FISTA and model.product is not None:
        move = model.apply(_fista_move, model.centre, model.gradient, model.matrix)
        change = model.matrix @ move
        # FISTA diverges on a quadratic that is not convex, so its move needs positive curvature.
        warm_start = found._replace(move=move, gradient=model.gradient + change)
        found = select(dot(move, change) > 0, warm_start, found)
    found = _semismooth_newton(model._replace(product=None), goal, found)
    if model.product is None:
        return found
    product, is_done = model.product, found.complete & (not goal.is_sampled)
    gradient = unless(is_done, lambda: model.gradient + product(found.move), found.gradient)
    found = found._replace(gradient=gradient, products=zero_count + ~is_done, complete=is_done)
    return _semismooth_newton(model, goal, found)


class _Semismooth(NamedTuple):
    """The state of the semismooth Newton iteration.

    Attributes:
        solution: The current iterate.
        active_set: The prox's Jacobian applied to a vector of ones, which identifies the active
            set.
        may_be_final: Whether the last step was tiny or, if only the matrix is used, a full step.
        steps: The number of steps taken.
        done: Whether the iteration has ended.
    """

    solution: ModelSolution
    active_set: Array
    may_be_final: Array
    steps: Array
    done: Array


def _semismooth_newton(model: QuadraticModel, goal: Goal, start: ModelSolution) -> ModelSolution:
    """Takes Newton steps from `start`, using the model's products if any, or else its matrix."""
    xp, uses_products = namespace(model.centre), model.product is not None
    hessian = model.product or functools.partial(xp.matmul, model.matrix)
    # In the worst case, each step moves only one coordinate across a kink.
    max_steps = MAX_PRODUCTS + (0 if uses_products else len(start.move))

    def newton_step(progress: _Semismooth) -> _Semismooth:
        old = progress.solution
        y = model.centre + old.move
        residual, jacobian, matrix = _linearized(model, y, old.gradient)
        inner = _solve_newton_system(
            model, matrix, jacobian, jacobian(residual - hessian(residual)), goal
        )
        direction = residual + jacobian(inner.x)
        change = hessian(direction)
        size = model.apply(_line_search, y, old.gradient, direction, change)
        decrement = dot(residual, direction - change) / 2
        gain = old.gain + xp.maximum(size * decrement, 0)
        products = old.products + uses_products * (2 + inner.products)

        # Even a tiny step can change the active set, so the next step must confirm convergence.
        is_tiny = ~(decrement > _TINY_GAIN_FRACTION * goal.negligible)
        active_set = jacobian(xp.ones_like(y))
        if uses_products:
            may_be_final, is_settled = is_tiny, is_tiny & progress.may_be_final
            stops_early = (gain > goal.negligible) & (decrement <= FORCING * gain)
        else:  # After a full step, the error due to the eigenvalue floor is left to the products.
            may_be_final, stops_early = size == 1, ~inner.is_convex
            is_settled = is_tiny | progress.may_be_final & (active_set == progress.active_set).all()
        done = (
            is_settled | stops_early | (progress.steps >= max_steps) | goal.is_spent(products, gain)
        )
        move, gradient = old.move + size * direction, old.gradient + size * change
        rough_gain = old.gain + inner.rough_gain
        new = ModelSolution(move, gradient, gain, rough_gain, is_settled & inner.complete, products)
        return _Semismooth(new, active_set, may_be_final, progress.steps + 1, done)

    zero_count = xp.zeros([], "int32")
    progress = _Semismooth(start, start.move, zero_count > 0, zero_count, start.complete)
    return while_loop(lambda progress: ~progress.done, newton_step, progress).solution


def _linearized(
    model: QuadraticModel, y: Array, gradient: Array
) -> tuple[Array, Operator, Array | None]:
    """Returns the residual, the prox's Jacobian as a function, and the Newton matrix.

    They are as in `_newton_system`, but the matrix is None if the model has none.
    """
    if model.matrix is None:
        jacobian = functools.partial(model.apply, prox_derivative, y - gradient)
        return model.apply(_prox_residual, y, gradient), jacobian, None
    residual, columns, matrix = model.apply(_newton_system, y, gradient, model.matrix)
    return residual, lambda direction: direction @ columns, matrix


def _solve_newton_system(
    model: QuadraticModel, matrix: Array | None, jacobian: Operator, b: Array, goal: Goal
) -> Solution:
    """Solves (D − D² + DHD)w = b, where `jacobian` applies D and H is the model's Hessian."""
    diagonal, hessian = model.diagonal, model.product
    if matrix is not None:
        diagonal = namespace(b).maximum(diagonal, matrix.diagonal())
    unit = diagonal**-0.5

    def product(v: Array) -> Array:
        assert hessian is not None
        projected = jacobian(unit * v)
        return unit * jacobian(unit * v - projected + hessian(projected))

    if matrix is not None:
        matrix = unit[:, None] * matrix * unit[None]
    found = solve(matrix, hessian and product, unit * b, goal)
    return found._replace(x=unit * found.x)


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


def _prox_residual(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array
) -> jax.Array:
    """Returns the fixed-point residual prox(y − gradient) − y."""
    point = y - gradient
    subgradient = point - scaled_prox(penalty, unit, point)[0]
    # In exact arithmetic the prox is constant when the point moves along the subgradient and the
    # step size grows with it. So this derivative is the subgradient's rounding error. It is
    # subtracted because a flat direction would magnify it.
    return -gradient - (subgradient - prox_derivative(penalty, unit, point, subgradient, 1))


def _newton_system(
    penalty: VectorPenalty, unit: jax.Array, y: jax.Array, gradient: jax.Array, hessian: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the residual, the prox's Jacobian D, and the Newton matrix D − D² + DHD.

    For an ℓ₁ penalty, that matrix is the Hessian H restricted to the non-zero coordinates.
    """
    eye = jnp.eye(len(y), dtype=y.dtype)
    apply_to_rows = jax.vmap(lambda row: prox_derivative(penalty, unit, y - gradient, row))
    jacobian = apply_to_rows(eye)
    return (
        _prox_residual(penalty, unit, y, gradient),
        jacobian,
        apply_to_rows(eye - jacobian + apply_to_rows(hessian).T),
    )


def _fista_move(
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


def _line_search(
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
        trial_residual = _prox_residual(
            penalty, unit, y + step * direction, gradient + step * change
        )
        is_descending = dot(trial_residual, direction - change) >= 0
        return count + 1, jnp.where(is_descending, step, low), jnp.where(is_descending, high, step)

    start = jnp.int32(0), jnp.asarray(jnp.finfo(y.dtype).eps ** 2, y.dtype), jnp.ones([], y.dtype)
    return jax.lax.while_loop(lambda c: (c[0] < _BISECTIONS) & (c[1] < c[2]), bisect, start)[2]
