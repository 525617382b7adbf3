"""Minimizes a quadratic q plus a penalty that is known only through its prox.

At the minimum, y = prox(y − ∇q(y)). Semismooth Newton steps solve that equation: the prox's
derivative tells the free directions from those held at a zero or a bound, as an active set does.
An exact line search on the forward-backward envelope makes each step a descent (Patrinos and
Bemporad, 2013, doi:10.1109/CDC.2013.6760233).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from hybrid_optax._base.types import T
from hybrid_optax._newton import prox_maps
from hybrid_optax._newton.arrays import Array, dot, namespace, select, unless, while_loop
from hybrid_optax._newton.linear_solve import FORCING, MOST_PRODUCTS, Goal, Solution, solve
from hybrid_optax._newton.objective import Operator, Penalized

_SHARE_OF_NEGLIGIBLE = 1e-2
_FEWEST_FOR_ACCELERATION = 32


class Model(NamedTuple):
    """q + ψ, in the coordinates params/unit. They must be such that ‖∇²q‖ < 1.

    `gradient` is that of q at `centre`. `matrix` and `product` give its Hessian as in `solve`, and
    `diagonal` is near that Hessian's own.
    """

    penalty: Penalized
    unit: Array
    centre: Array
    gradient: Array
    diagonal: Array
    matrix: Array | None
    product: Operator | None

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        return self.penalty.apply(function, self.unit, *arrays)


class Search(NamedTuple):
    """`move` leads from the centre to y, and `gradient` is ∇q(y). The rest is as in `Solution`."""

    move: Array
    gradient: Array
    gain: Array
    rough_gain: Array
    complete: Array
    products: Array


def minimize_model(model: Model, goal: Goal) -> Search:
    """The matrix finds the active set without a pass over the data. Products refine the step."""
    xp = namespace(model.centre)
    zero, none = xp.zeros([], model.centre.dtype), xp.zeros([], "int32")
    found = Search(0 * model.centre, model.gradient, zero, zero + xp.inf, none > 0, none)
    if model.matrix is None:
        return _descend(model, goal, found)
    if len(model.centre) >= _FEWEST_FOR_ACCELERATION and model.product is not None:
        move = model.apply(prox_maps.accelerated_steps, model.centre, model.gradient, model.matrix)
        change = model.matrix @ move
        # On a quadratic that is not convex, those steps run away.
        ahead = found._replace(move=move, gradient=model.gradient + change)
        found = select(dot(move, change) > 0, ahead, found)
    found = _descend(model._replace(product=None), goal, found)
    if model.product is None:
        return found
    product, is_done = model.product, found.complete & (not goal.is_sampled)
    gradient = unless(is_done, lambda: model.gradient + product(found.move), found.gradient)
    found = found._replace(gradient=gradient, products=none + ~is_done, complete=is_done)
    return _descend(model, goal, found)


class _Progress(NamedTuple):
    """`face` tells one active set from another. `has_landed` is true after a whole or tiny step."""

    search: Search
    face: Array
    has_landed: Array
    steps: Array
    done: Array


def _descend(model: Model, goal: Goal, start: Search) -> Search:
    xp, is_exact = namespace(model.centre), model.product is not None
    hessian = model.product or functools.partial(xp.matmul, model.matrix)
    # A step may change only one coordinate's side of a kink.
    most_steps = MOST_PRODUCTS + (0 if is_exact else len(start.move))

    def newton_step(progress: _Progress) -> _Progress:
        old = progress.search
        y = model.centre + old.move
        residual, free, matrix = _linearized(model, y, old.gradient)
        on_face = _solve_on_face(model, matrix, free, free(residual - hessian(residual)), goal)
        direction = residual + free(on_face.x)
        change = hessian(direction)
        size = model.apply(prox_maps.line_search, y, old.gradient, direction, change)
        decrement = dot(residual, direction - change) / 2
        gain = old.gain + xp.maximum(size * decrement, 0)
        products = old.products + is_exact * (2 + on_face.products)

        # Even a tiny step can change the active set, so the next one must bear it out.
        is_tiny, face = ~(decrement > _SHARE_OF_NEGLIGIBLE * goal.negligible), free(xp.ones_like(y))
        if is_exact:
            has_landed, is_settled = is_tiny, is_tiny & progress.has_landed
            gives_up = (gain > goal.negligible) & (decrement <= FORCING * gain)
        else:  # What the floor leaves of a whole step is for the products to find.
            has_landed, gives_up = size == 1, ~on_face.is_convex
            is_settled = is_tiny | progress.has_landed & (face == progress.face).all()
        done = is_settled | gives_up | (xp.maximum(progress.steps, products) >= most_steps)
        move, gradient = old.move + size * direction, old.gradient + size * change
        rough_gain = old.gain + on_face.rough_gain
        new = Search(move, gradient, gain, rough_gain, is_settled & on_face.complete, products)
        return _Progress(new, face, has_landed, progress.steps + 1, done)

    none = xp.zeros([], "int32")
    progress = _Progress(start, start.move, none > 0, none, start.complete)
    return while_loop(lambda progress: ~progress.done, newton_step, progress).search


def _linearized(model: Model, y: Array, gradient: Array) -> tuple[Array, Operator, Array | None]:
    """As `prox_maps.face_system`, with D as a function, and no matrix if the model has none."""
    if model.matrix is None:
        free = functools.partial(model.apply, prox_maps.derivative, y - gradient)
        return model.apply(prox_maps.residual, y, gradient), free, None
    residual, columns, matrix = model.apply(prox_maps.face_system, y, gradient, model.matrix)
    return residual, lambda direction: direction @ columns, matrix


def _solve_on_face(
    model: Model, matrix: Array | None, free: Operator, b: Array, goal: Goal
) -> Solution:
    """Solves (D − D² + DHD)w = b, where `free` applies D."""
    diagonal, hessian = model.diagonal, model.product
    if matrix is not None:
        diagonal = namespace(b).maximum(diagonal, matrix.diagonal())
    unit = diagonal**-0.5

    def product(v: Array) -> Array:
        assert hessian is not None
        moved = free(unit * v)
        return unit * free(unit * v - moved + hessian(moved))

    if matrix is not None:
        matrix = unit[:, None] * matrix * unit[None]
    found = solve(matrix, hessian and product, unit * b, goal)
    return found._replace(x=unit * found.x)
