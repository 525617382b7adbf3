"""Looks for a way down from a point that Newton's step takes for a minimum.

That step sees only the directions that the gradient leads into. At a symmetric saddle, the gradient
is orthogonal to the negative curvature. On a plateau, there is no gradient or curvature at all.
"""

from collections.abc import Callable
from typing import NamedTuple

from hybrid_optax._newton.arrays import (
    Array,
    dot,
    finite_or_zero,
    namespace,
    random_vector,
    select,
    while_loop,
)
from hybrid_optax._newton.linear_solve import CONVEXITY_TOLERANCE, floor_of, matrix_inverse
from hybrid_optax._newton.objective import Hessian, Operator, Penalized, Point
from hybrid_optax._newton.proximal import prox_derivative, scaled_prox

_MAX_PRODUCTS, _MAX_TRIALS = 64, 20
_LEAST_COMPONENT = 1e-3  # The start has more than this along nearly any direction.
_FIRST_DECREASE = 100  # A step along negative curvature aims for this multiple of the tolerance.
_FAR = 4  # Flat params are probed at this multiple of their size.


class Escape(NamedTuple):
    """The outcome of the search.

    Attributes:
        point: A clearly lower point if there is one, and otherwise the start.
        is_lower: Whether there is one.
        is_minimum: Whether the measurements support a claim of convergence.
        passes: The number of Hessian-vector products and gradients taken.
    """

    point: Point
    is_lower: Array
    is_minimum: Array
    passes: Array


def escape(
    evaluate: Callable[[Array], Point],
    penalty: Penalized | None,
    at: Point,
    curvature: Hessian,
    scale: Array,
    negligible: Array,
) -> Escape:
    """Searches along negative curvature, and to the edges of a plateau, for a lower loss.

    Args:
        evaluate: Evaluates the objective at a point.
        penalty: The penalty, whose prox keeps every trial feasible, or None.
        at: The point to be examined.
        curvature: The curvature there.
        scale: The root of the Hessian's diagonal, or 0 where that is unknown.
        negligible: A change of the loss that does not count.
    """
    xp, matrix = namespace(at.x), curvature.matrix
    is_exact = matrix is not None and not curvature.is_sampled

    def hessian(v: Array) -> Array:
        assert curvature.product is not None
        return finite_or_zero(matrix @ v if is_exact else curvature.product(v))  # type: ignore[operator]

    noise = random_vector(at.x)
    response = hessian(noise / xp.where(scale > 0, scale, 1))
    is_flat = (at.grad == 0) & (response == 0)
    # The factors of a product at zero have curvature only off the diagonal.
    scale = xp.where(scale > 0, scale, xp.sqrt(abs(response)))
    if penalty is not None and not penalty.separable:
        scale = scale.max()
    chart = _Chart(penalty, at, 1 / xp.where(scale > 0, scale, 1))

    shift, inverse = CONVEXITY_TOLERANCE * floor_of(curvature.accuracy), None
    if matrix is not None and penalty is None:
        scaled = finite_or_zero(chart.unit[:, None] * matrix * chart.unit[None])
        inverse = matrix_inverse(scaled, 0.0, shift)[0]
    product = chart.reduced(hessian, xp.sqrt(negligible) * noise)
    direction, least, products = _least_curvature(product, inverse, noise * ~is_flat, shift)
    down = xp.where(least < 0, xp.sqrt(2 * _FIRST_DECREASE * negligible / -least), 0) * direction

    def moved(move: Array) -> Point:
        return evaluate(chart.target(move))

    plateau = _probe_plateau(moved, at, is_flat, noise, curvature.accuracy)
    rays = xp.concatenate([xp.stack([down, -down]) * chart.unit[None], plateau.rays])
    point, trials, levels_off = _search(moved, at, rays, negligible)
    is_lower = point.loss < at.loss
    passes = plateau.probes + trials + (1 + products) * (not is_exact)
    return Escape(point, is_lower, ~(is_lower | levels_off | plateau.is_unmeasured), passes)


class _Chart(NamedTuple):
    """The feasible points near `at`, in coordinates x/unit in which the curvature is near 1."""

    penalty: Penalized | None
    at: Point
    unit: Array

    @property
    def _stepped(self) -> Array:
        """The point that the prox maps to `at`."""
        return self.at.x / self.unit - self.at.grad * self.unit

    def _prox(self, offset: Array) -> Array:
        assert self.penalty is not None
        return self.penalty.apply(scaled_prox, self.unit, self._stepped + offset)[0]

    def target(self, move: Array) -> Array:
        """Returns x + move, as far as the penalty allows."""
        if self.penalty is None:
            return self.at.x + move
        return self.unit * self._prox(move / self.unit)

    def reduced(self, hessian: Operator, jitter: Array) -> Operator:
        """Returns the Hessian of f + ψ in these coordinates, on the directions that are free."""
        penalty, unit = self.penalty, self.unit
        if penalty is None:
            return lambda v: unit * hessian(unit * v)
        # A bound or a zero that is barely held counts as free, on whichever side it yields.
        forth, back = (abs(self._prox(side) - self.at.x / unit) for side in (jitter, -jitter))
        point = self._stepped + namespace(jitter).where(forth >= back, jitter, -jitter)

        def product(v: Array) -> Array:
            free = penalty.apply(prox_derivative, unit, point, v)
            change = v - free + unit * hessian(unit * free)
            return penalty.apply(prox_derivative, unit, point, change)

        return product


class _Krylov(NamedTuple):
    """Conjugate gradients, with the unit vector of least curvature so far and its product."""

    residual: Array
    direction: Array
    r_dot_z: Array
    least: tuple[Array, Array]
    products: Array


def _least_curvature(
    product: Operator, inverse: Operator | None, start: Array, shift: float
) -> tuple[Array, Array, Array]:
    """Returns a unit vector, its curvature plus `shift`, and the number of products taken.

    It solves (H + shift·I)x = start by conjugate gradients. The residual cannot shrink along a
    negative eigenvector before they have met negative curvature, so a small residual ends the
    search. Compare Royer, O'Neill and Wright (arXiv:1803.02924).
    """
    xp, precondition = namespace(start), inverse or (lambda residual: residual)

    def step(old: _Krylov) -> _Krylov:
        change = product(old.direction) + shift * old.direction
        residual = old.residual - old.r_dot_z / dot(old.direction, change) * change
        z = precondition(residual)
        r_dot_z, least = dot(residual, z), _ritz_pair(*old.least, old.direction, change)
        direction = z + r_dot_z / old.r_dot_z * old.direction
        return _Krylov(residual, direction, r_dot_z, least, old.products + 1)

    def continues(now: _Krylov) -> Array:
        squared = dot(now.residual, now.residual)
        return (squared > _LEAST_COMPONENT**2) & (squared < xp.inf) & (now.products < _MAX_PRODUCTS)

    z, zeros = precondition(start), xp.zeros_like(start)
    first = _Krylov(start, z, dot(start, z), (zeros, zeros), xp.zeros([], "int32"))
    end = while_loop(continues, step, first)
    return end.least[0], dot(*end.least), end.products


def _ritz_pair(y: Array, Hy: Array, d: Array, Hd: Array) -> tuple[Array, Array]:
    """Returns the unit vector of least curvature in the span of y and d, and its product with H.

    y is a unit vector, or zero at first.
    """
    xp, overlap = namespace(y), dot(y, d)
    e, He = d - overlap * y, Hd - overlap * Hy
    size = xp.sqrt(dot(e, e))
    e, He = e / size, He / size
    angle = xp.arctan2(-2 * dot(y, He), dot(e, He) - dot(y, Hy)) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    turned = select(y.any(), (cos * y + sin * e, cos * Hy + sin * He), (e, He))
    # If d is nearly parallel to y, then He is mostly rounding error.
    return select(size > xp.finfo(y.dtype).eps ** 0.25 * abs(overlap), turned, (y, Hy))


class _Plateau(NamedTuple):
    """What distant probes show of the params that have neither a slope nor curvature.

    Attributes:
        rays: Moves, as rows, of those that have a slope somewhere. The loss ignores the others, or
            they are frozen.
        is_unmeasured: Whether no param has shown a slope, or some are at a zero beyond whose
            second derivatives the loss still varies, as a product of four factors does.
        probes: The number of gradients taken.
    """

    rays: Array
    is_unmeasured: Array
    probes: Array


def _probe_plateau(
    moved: Callable[[Array], Point], at: Point, is_flat: Array, noise: Array, accuracy: float
) -> _Plateau:
    xp, near, far = namespace(at.x), accuracy**0.5 * noise, _FAR * (abs(at.x) + 1) * noise
    # Most saturating functions are steep near the origin.
    moves = xp.stack([near * (at.x == 0), near - at.x, far, -far]) * is_flat[None]
    count = (len(moves) * is_flat.any()).astype("int32")

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, is_live, is_degenerate = carry
        has_slope = is_flat & (finite_or_zero(moved(moves[index]).grad) != 0)
        return index + 1, is_live | has_slope, is_degenerate | (index == 0) & has_slope.any()

    start = 0 * count, xp.zeros_like(is_flat), xp.zeros([], bool)
    _, is_live, is_degenerate = while_loop(lambda carry: carry[0] < count, probe, start)
    return _Plateau(moves[1:] * is_live[None], is_degenerate | (is_flat & ~is_live).all(), count)


class _Search(NamedTuple):
    """The state of the search along the rays.

    Attributes:
        point: The start, or a clearly lower point.
        trials: The number of evaluations so far.
        levels_off: Whether the loss has risen at the edge of a plateau and then flattened. A convex
            loss, such as a hinge, keeps rising, which shows that the plateau is its minimum.
    """

    point: Point
    trials: Array
    levels_off: Array


def _search(moved: Callable[[Array], Point], at: Point, rays: Array, negligible: Array) -> _Search:
    """Looks for a clearly lower point on each ray in turn. All but the first two cross a plateau.

    It bisects between a length that changes nothing and one that raises the loss.
    """
    xp = namespace(at.x)
    zero, zero_count = xp.zeros([], at.x.dtype), xp.zeros([], "int32")

    def along_ray(outer: tuple[Array, _Search]) -> tuple[Array, _Search]:
        index, before = outer

        def bisect(inner: tuple[Array, Array, _Search]) -> tuple[Array, Array, _Search]:
            short, long, (point, trials, levels_off) = inner
            length = xp.where(short > 0, (short + long) / 2, long / 4)
            length = xp.where(trials == before.trials, long, length)
            new = moved(length * rays[index])
            is_finite = xp.isfinite(new.loss) & xp.isfinite(new.grad).all()
            rise = xp.where(is_finite, new.loss - at.loss, xp.inf)
            tangent_rise = dot(new.grad, new.x - at.x) + (new.penalty - at.penalty)
            levels_off |= (index >= 2) & is_finite & (tangent_rise < rise / 2 - negligible)
            search = _Search(select(rise < -negligible, new, point), trials + 1, levels_off)
            return *select(rise > negligible, (short, length), (length, long)), search

        def continues(inner: tuple[Array, Array, _Search]) -> Array:
            short, long, now = inner
            is_open = (short < long) & (now.trials < before.trials + _MAX_TRIALS)
            return is_open & rays[index].any() & (now.point.loss == at.loss)

        return index + 1, while_loop(continues, bisect, (zero, zero + 1, before))[2]

    start = zero_count, _Search(at, zero_count, zero_count > 0)
    return while_loop(lambda outer: outer[0] < len(rays), along_ray, start)[1]
