"""The damped Newton step, from the curvature at one point."""

from typing import NamedTuple

from hybrid_optax._newton import prox_maps
from hybrid_optax._newton.arrays import Array, dot, length, namespace, while_loop
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import Curvature, Objective, Operator, Penalized, Point
from hybrid_optax._newton.proximal import Model, minimize_model

_POWER_ITERATIONS, _POWER_MARGIN = 8, 2


class Step(NamedTuple):
    """A point to try.

    Attributes:
        target: The minimum of the damped model.
        predicted: How much lower that model is there.
        rough_gain: As in `Solution`.
        complete: Whether the model is convex, and `predicted` is all that it offers.
        products: The Hessian-vector products taken.
    """

    target: Array
    predicted: Array
    rough_gain: Array
    complete: Array
    products: Array


class _Scaled(NamedTuple):
    """The Hessian in the coordinates scale·x, as in `Curvature`, and its damping."""

    scale: Array
    damping: Array
    matrix: Array | None
    product: Operator | None


def newton_step(
    objective: Objective, at: Point, curvature: Curvature, scale: Array, damping: Array, goal: Goal
) -> Step:
    """Minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 + damping·‖scale·s‖²/2 + ψ(x + s)."""
    hessian = _scaled(curvature, scale, damping)
    if objective.penalty is not None:
        return _proximal_step(objective.penalty, at, hessian, goal)
    least = curvature.least / scale / scale
    found = solve(hessian.matrix, hessian.product, -at.grad / scale, goal, damping, least)
    return Step(
        at.x + found.x / scale, found.gain, found.rough_gain, found.complete, found.products
    )


def _scaled(curvature: Curvature, scale: Array, damping: Array) -> _Scaled:
    """What is not finite counts as flat."""
    xp, matrix, hessian = namespace(scale), curvature.matrix, curvature.product

    def finite(array: Array) -> Array:
        return xp.where(xp.isfinite(array), array, 0)

    if matrix is not None:
        matrix = finite(matrix / scale[:, None] / scale[None])
    product = None if hessian is None else lambda v: finite(hessian(v / scale) / scale)
    return _Scaled(scale, damping, matrix, product)


def _proximal_step(penalty: Penalized, at: Point, hessian: _Scaled, goal: Goal) -> Step:
    """Works in coordinates where a proximal gradient step of size 1 is stable."""
    xp, (scale, damping, matrix, product) = namespace(at.x), hessian
    largest, products = _largest_eigenvalue(hessian)
    steepest = xp.sqrt(largest + 1 + damping) * (scale if penalty.separable else scale.max())
    # A power of two changes no digit, so the prox's zeros and bounds survive the scaling.
    unit = xp.ldexp(xp.ones_like(steepest), -xp.frexp(steepest)[1])
    shrink = scale * unit
    added = damping * shrink**2
    model = Model(
        penalty,
        unit,
        at.x / unit,
        at.grad * unit,
        shrink**2,
        None if matrix is None else shrink[:, None] * matrix * shrink[None] + xp.diag(added),
        None if product is None else lambda v: shrink * product(shrink * v) + added * v,
    )
    found = minimize_model(model, goal)
    # A last proximal gradient step puts the zeros and the bounds in place exactly.
    point = model.centre + (found.move - found.gradient)
    target, value = model.apply(prox_maps.prox, point)
    rest = target - model.centre - found.move
    rise = dot(found.move, model.gradient + found.gradient) / 2
    rise += dot(rest, found.gradient + rest / 2) + (value - at.penalty)
    return Step(unit * target, -rise, found.rough_gain, found.complete, found.products + products)


def _largest_eigenvalue(hessian: _Scaled) -> tuple[Array, int]:
    """A bound on it, and the products that this took."""
    xp, product = namespace(hessian.scale), hessian.product
    if hessian.matrix is not None:
        return abs(hessian.matrix).sum(axis=1).max(), 0

    def power(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        assert product is not None
        return carry[0] + 1, product(carry[1] / length(carry[1]))

    start = xp.cos(xp.arange(len(hessian.scale), dtype=hessian.scale.dtype)) + 0.5
    last = while_loop(lambda c: c[0] < _POWER_ITERATIONS, power, (xp.zeros([], "int32"), start))[1]
    return _POWER_MARGIN * length(last), _POWER_ITERATIONS
