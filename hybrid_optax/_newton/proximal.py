"""Minimizes a quadratic q plus a penalty ψ that is known only through its prox.

At the minimum, y = prox(y − ∇q(y)). Semismooth Newton steps solve that equation. The prox's
Jacobian acts as an active set: it separates the free directions from those held at a zero or a
bound. An exact line search on the forward-backward envelope makes each step a descent step
(Patrinos and Bemporad, 2013, doi:10.1109/CDC.2013.6760233).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from hybrid_optax._base.types import T
from hybrid_optax._newton import prox_maps
from hybrid_optax._newton.arrays import Array, dot, namespace, select, unless, while_loop
from hybrid_optax._newton.linear_solve import FORCING, MAX_PRODUCTS, Goal, Solution, solve
from hybrid_optax._newton.objective import Operator, Penalized

_TINY_GAIN_FRACTION = 1e-2  # A step is tiny if it gains this fraction of `Goal.negligible`.
_MIN_PARAMS_FOR_FISTA = 32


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
        """Calls a function from `prox_maps` with this model's penalty and unit."""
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
        move = model.apply(prox_maps.fista_move, model.centre, model.gradient, model.matrix)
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
        size = model.apply(prox_maps.line_search, y, old.gradient, direction, change)
        decrement = dot(residual, direction - change) / 2
        gain = old.gain + xp.maximum(size * decrement, 0)
        products = old.products + uses_products * (2 + inner.products)

        # Even a tiny step can change the active set, so the next step must confirm convergence.
        is_tiny, active_set = (
            ~(decrement > _TINY_GAIN_FRACTION * goal.negligible),
            jacobian(xp.ones_like(y)),
        )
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

    They are as in `prox_maps.newton_system`, but the matrix is None if the model has none.
    """
    if model.matrix is None:
        jacobian = functools.partial(model.apply, prox_maps.prox_derivative, y - gradient)
        return model.apply(prox_maps.prox_residual, y, gradient), jacobian, None
    residual, columns, matrix = model.apply(prox_maps.newton_system, y, gradient, model.matrix)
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
