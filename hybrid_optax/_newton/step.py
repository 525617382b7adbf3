"""Computes the damped Newton step from the curvature at one point."""

from typing import NamedTuple

from hybrid_optax._newton import prox_maps
from hybrid_optax._newton.arrays import Array, dot, finite_or_zero, length, namespace, while_loop
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import Hessian, Objective, Operator, Penalized, Point
from hybrid_optax._newton.proximal import QuadraticModel, minimize_model

# A few power iterations underestimate the largest eigenvalue, so their result gets a margin.
_POWER_ITERATIONS, _POWER_MARGIN = 8, 2


class Proposal(NamedTuple):
    """A proposed step.

    Attributes:
        target: The minimizer of the damped model.
        predicted: The decrease of that model from the current point to `target`.
        rough_gain: The part of the decrease that rounding cannot explain, as in `Solution`.
        complete: Whether the model is convex, and can fall only negligibly more than `predicted`.
        products: The number of Hessian-vector products taken.
    """

    target: Array
    predicted: Array
    rough_gain: Array
    complete: Array
    products: Array


class _ScaledHessian(NamedTuple):
    """The Hessian in the coordinates scale·x, with the damping that is to be added to it.

    `matrix` and `product` are as in `Hessian`.
    """

    scale: Array
    damping: Array
    matrix: Array | None
    product: Operator | None


def newton_step(
    objective: Objective, at: Point, curvature: Hessian, scale: Array, damping: Array, goal: Goal
) -> Proposal:
    """Returns the step s that minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 + damping·‖scale·s‖²/2 + ψ(x + s)."""
    hessian = _scale_hessian(curvature, scale, damping)
    if objective.penalty is not None:
        return _proximal_step(objective.penalty, at, hessian, goal)
    least = curvature.least / scale / scale
    found = solve(hessian.matrix, hessian.product, -at.grad / scale, goal, damping, least)
    return Proposal(
        at.x + found.x / scale, found.gain, found.rough_gain, found.complete, found.products
    )


def _scale_hessian(curvature: Hessian, scale: Array, damping: Array) -> _ScaledHessian:
    """Returns the Hessian in the coordinates scale·x, with zeros for its non-finite entries."""
    matrix, hessian = curvature.matrix, curvature.product
    if matrix is not None:
        matrix = finite_or_zero(matrix / scale[:, None] / scale[None])
    product = None if hessian is None else lambda v: finite_or_zero(hessian(v / scale) / scale)
    return _ScaledHessian(scale, damping, matrix, product)


def _proximal_step(penalty: Penalized, at: Point, hessian: _ScaledHessian, goal: Goal) -> Proposal:
    """Returns the Newton step for an objective with a penalty.

    It works in coordinates where a proximal gradient step of size 1 is stable.
    """
    xp, (scale, damping, matrix, product) = namespace(at.x), hessian
    largest, products = _largest_eigenvalue(hessian)
    root_lipschitz = xp.sqrt(largest + 1 + damping) * (scale if penalty.separable else scale.max())
    # Scaling by a power of two is exact, so the prox's zeros and bounds survive it.
    unit = 2 ** -(xp.floor(xp.log2(root_lipschitz)) + 1)
    rescale = scale * unit
    damping_diagonal = damping * rescale**2
    model = QuadraticModel(
        penalty,
        unit,
        at.x / unit,
        at.grad * unit,
        rescale**2,
        None
        if matrix is None
        else rescale[:, None] * matrix * rescale[None] + xp.diag(damping_diagonal),
        None
        if product is None
        else lambda v: rescale * product(rescale * v) + damping_diagonal * v,
    )
    found = minimize_model(model, goal)
    # A last proximal gradient step puts the zeros and the bounds in place exactly.
    point = model.centre + (found.move - found.gradient)
    target, value = model.apply(prox_maps.scaled_prox, point)
    last_move = target - model.centre - found.move
    model_change = dot(found.move, model.gradient + found.gradient) / 2
    model_change += dot(last_move, found.gradient + last_move / 2) + (value - at.penalty)
    return Proposal(
        unit * target, -model_change, found.rough_gain, found.complete, found.products + products
    )


def _largest_eigenvalue(hessian: _ScaledHessian) -> tuple[Array, int]:
    """Returns an upper estimate of the largest eigenvalue, and the number of products taken.

    With a matrix it is Gershgorin's bound. Otherwise it comes from power iteration.
    """
    xp, product = namespace(hessian.scale), hessian.product
    if hessian.matrix is not None:
        return abs(hessian.matrix).sum(axis=1).max(), 0

    def power(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        assert product is not None
        return carry[0] + 1, product(carry[1] / length(carry[1]))

    start = xp.cos(xp.arange(len(hessian.scale), dtype=hessian.scale.dtype)) + 0.5
    last = while_loop(lambda c: c[0] < _POWER_ITERATIONS, power, (xp.zeros([], "int32"), start))[1]
    return _POWER_MARGIN * length(last), _POWER_ITERATIONS
