"""Solves a Newton system by conjugate gradients, preconditioned by the Hessian matrix if known.

The system is scaled so that its diagonal is near 1. Rounding hides the smallest eigenvalues of a
matrix, so the preconditioner adds a small floor to them. A Hessian-vector product along a flat
direction resolves curvature far below that floor, so the iterations remove the floor's effect.
"""

from typing import NamedTuple

from hybrid_optax._base.types import Scalar
from hybrid_optax._newton.arrays import (
    Array,
    cho_solve,
    cholesky,
    cond,
    dot,
    eigh,
    namespace,
    random_words,
    unless,
    while_loop,
)
from hybrid_optax._newton.objective import Operator

MAX_PRODUCTS = 250
FORCING = 1e-3
"""Far from the minimum, a solve ends once the remaining gain is this fraction of that so far."""

_FORCING_IF_SAMPLED = 0.1
_SAFETY_MARGIN = 10  # Inflates the estimate of the remaining gain.
_MIN_CURVATURE, _MIN_CURVATURE_WITHOUT_MATRIX = 1e-20, 1e-9
_WORST_CASE_NOISE = 16  # As a multiple of `Goal.noise`.
CONVEXITY_TOLERANCE = 20  # A negative eigenvalue within this many floors counts as rounding.
_MAX_SIZE_FOR_EIGH = 32

_FIRST_PROBES, _LATER_PROBES = 16, 4


def floor_of(accuracy: float) -> float:
    """Returns the shift added to a scaled matrix's eigenvalues, well above their rounding error."""
    return accuracy ** (2 / 3)


class Goal(NamedTuple):
    """The stopping criteria of a solve.

    Attributes:
        negligible: A gain that is small enough to meet the tolerance. While the gain is below this,
            `FORCING` does not end the solve, since the gain must be known precisely.
        noise: The rounding error of one entry of the scaled gradient.
        accuracy: The relative error of a Hessian-vector product.
        is_sampled: Whether the matrix comes from a sample of the rows. It is then too inexact to
            show that the system is not convex.
        products_to_confirm: The most products while the gain is negligible. The model is then
            final, so a restart would only discard what the solve has learnt.
    """

    negligible: Array
    noise: Array
    accuracy: float
    is_sampled: bool
    products_to_confirm: Array | int = 0

    def is_spent(self, products: Array, gain: Array) -> Array:
        """Returns whether a solve that has gained this much has used up its products."""
        may_confirm = (gain <= self.negligible) & (products < self.products_to_confirm)
        return (products >= MAX_PRODUCTS) & ~may_confirm

    @property
    def floor(self) -> float:
        return floor_of(self.accuracy)

    @property
    def min_curvature(self) -> float:
        """The smallest curvature that Hessian-vector products are expected to resolve."""
        return max((8 * self.accuracy) ** 2, _MIN_CURVATURE)


class Solution(NamedTuple):
    """An approximate minimizer of the quadratic ⟨x, Ax⟩/2 − ⟨b, x⟩.

    Attributes:
        x: The minimizer, as far as it was found.
        gain: The decrease of the quadratic from 0 to `x`.
        rough_gain: The gain at the first iterate whose residual was within worst-case rounding
            error, or infinity if there was none.
        is_convex: Whether the matrix is positive semidefinite up to rounding. It is true if the
            matrix is missing or sampled.
        complete: Whether A is convex and the remaining gain is below `Goal.negligible`.
        products: The number of Hessian-vector products taken.
    """

    x: Array
    gain: Array
    rough_gain: Array
    is_convex: Array
    complete: Array
    products: Array


def solve(
    matrix: Array | None,
    product: Operator | None,
    b: Array,
    goal: Goal,
    damping: Scalar = 0.0,
    least_curvature: Scalar = 0.0,
) -> Solution:
    """Solves (A + damping·I)x = b.

    Negative eigenvalues of the matrix count as positive, so the step leads away from a saddle.

    Args:
        matrix: A or an estimate of it, which serves as the preconditioner, or None.
        product: The map v ↦ Av, or None to solve with the matrix alone.
        b: The right-hand side.
        goal: The stopping criteria.
        damping: The multiple of the identity that is added to A.
        least_curvature: The diagonal of a matrix that is known to be a lower bound on A.
    """
    xp = namespace(b)
    inverse, is_convex = (None, xp.ones([], bool))
    if matrix is not None:
        inverse, is_convex = matrix_inverse(matrix, damping, goal.floor)
        is_convex |= goal.is_sampled
    # With a sampled matrix, the next Newton step gains as much as another product would, so the
    # solve ends sooner.
    forcing = _FORCING_IF_SAMPLED if goal.is_sampled else FORCING

    def preconditioned(residual: Array) -> tuple[Array, Array, Array]:
        """Returns the preconditioned residual z, ⟨r, z⟩, and whether little gain remains."""
        z = residual if inverse is None else inverse(residual)
        r_dot_z = dot(residual, z)
        if inverse is None:
            assumed = min(goal.floor / _SAFETY_MARGIN, _MIN_CURVATURE_WITHOUT_MATRIX)
            remaining = dot(z, z / xp.maximum(least_curvature, assumed))
        else:  # The floor shortens z along the flattest directions.
            remaining = _SAFETY_MARGIN * (r_dot_z + goal.floor**2 / goal.min_curvature * dot(z, z))
        is_noise = abs(residual).max() <= goal.noise
        return z, r_dot_z, (remaining / 2 <= goal.negligible) | is_noise

    def gain_if_noise(residual: Array, gain: Array) -> Array:
        return xp.where(
            is_convex & (abs(residual).max() <= _WORST_CASE_NOISE * goal.noise), gain, xp.inf
        )

    def cg_step(old: _CgState) -> _CgState:
        assert product is not None
        change = product(old.direction) + damping * old.direction
        curvature, squared_norm = dot(old.direction, change), dot(old.direction, old.direction)
        is_curved = curvature > xp.maximum(goal.min_curvature, damping / 2) * squared_norm
        # A direction without positive curvature ends the solve, with a step that is as long as the
        # damping allows.
        final_size = xp.where(damping > 0, old.r_dot_z / (damping * squared_norm), 1)
        size = xp.where(is_curved, old.r_dot_z / curvature, final_size)
        x, gain = old.x + size * old.direction, old.gain + size * old.r_dot_z / 2
        residual = old.residual - size * change
        z, r_dot_z, is_small = preconditioned(residual)
        good_enough = (gain > goal.negligible) & (r_dot_z <= forcing * gain)
        done = is_small | good_enough | ~is_curved | goal.is_spent(old.products + 1, gain)
        direction, complete = z + r_dot_z / old.r_dot_z * old.direction, is_small & is_curved
        gains = gain, xp.minimum(old.rough_gain, gain_if_noise(residual, gain))
        return _CgState(x, residual, direction, r_dot_z, *gains, old.products + 1, complete, done)

    z, r_dot_z, is_small = preconditioned(b)
    done, rough_gain = is_small | ~is_convex | (product is None), gain_if_noise(b, r_dot_z / 2)
    if inverse is not None and not goal.is_sampled:
        # With an exact matrix, the residual after the step z is floor·z, so it needs no product.
        _, rest_r_dot_z, is_small = preconditioned(goal.floor * z)
        rough_gain = gain_if_noise(goal.floor * z, r_dot_z / 2)
        done |= is_small | (r_dot_z / 2 > goal.negligible) & (rest_r_dot_z <= FORCING**2 * r_dot_z)
    # If no product is needed, or the quadratic has no minimum, the solution is z itself.
    x, gain = xp.where(done, z, 0), xp.where(done, r_dot_z / 2, 0)
    end = _CgState(
        x, b, z, r_dot_z, gain, rough_gain, xp.zeros([], "int32"), is_small & is_convex, done
    )
    if product is not None:
        end = while_loop(lambda now: ~now.done, cg_step, end)
    return Solution(end.x, end.gain, end.rough_gain, is_convex, end.complete, end.products)


class _CgState(NamedTuple):
    """The state of conjugate gradients. The fields not listed are as in `Solution`.

    Attributes:
        residual: The residual r.
        direction: The next search direction.
        r_dot_z: ⟨r, z⟩, where z is the preconditioned residual.
        done: Whether the iteration has ended.
    """

    x: Array
    residual: Array
    direction: Array
    r_dot_z: Array
    gain: Array
    rough_gain: Array
    products: Array
    complete: Array
    done: Array


def matrix_inverse(matrix: Array, damping: Scalar, floor: float) -> tuple[Operator, Array]:
    """Returns the preconditioner, and whether the matrix is positive semidefinite up to rounding.

    The preconditioner is v ↦ (|matrix| + damping + floor)⁻¹v, where |matrix| has the absolute
    values of the matrix's eigenvalues.
    """
    xp = namespace(matrix)

    def by_eigenvectors() -> tuple[Array, Array]:
        values, vectors = eigh(matrix)
        root = vectors / xp.sqrt(abs(values) + damping + floor)[None]
        return root, values[0] > -CONVEXITY_TOLERANCE * floor

    if len(matrix) <= _MAX_SIZE_FOR_EIGH:
        root, is_convex = by_eigenvectors()
        return lambda v: root @ (v @ root), is_convex
    # A Cholesky factorization, if it exists, takes a tenth of the time of `eigh`.
    factor, exists = cholesky(matrix + (damping + floor) * xp.eye(len(matrix), dtype=matrix.dtype))
    root, is_convex = unless(exists, by_eigenvectors, (factor, exists))
    return lambda v: cond(exists, lambda: cho_solve(root, v), lambda: root @ (v @ root)), is_convex


def equilibrate(product: Operator, scale: Array) -> tuple[Array, Array]:
    """Returns scales that equilibrate the Hessian, and the number of products taken.

    Divided by the scales on both sides, the Hessian has rows of norm near 1. A row of zeros gets
    the scale 0. The previous `scale` is refined by a matrix-free Sinkhorn iteration, which probes
    the Hessian with random signs.
    """
    xp = namespace(scale)
    probes = xp.where(scale.any(), _LATER_PROBES, _FIRST_PROBES).astype("int32")

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        probes_left, scale, has_response = carry
        is_positive = random_words(probes_left, len(scale)) >> 31 == 1
        response = abs(product(xp.where(is_positive, 1 / scale, -1 / scale)))
        is_usable = (response > 0) & (response < xp.inf)
        # A response can be tiny by chance, so one probe may lower a scale only by a fixed factor.
        lowest = xp.where(probes_left > _LATER_PROBES, scale / 100, scale / 2)
        refined = xp.maximum(xp.sqrt(scale) * xp.sqrt(response), lowest)
        return probes_left - 1, xp.where(is_usable, refined, scale), has_response | is_usable

    start = probes, xp.where(scale > 0, scale, 1), xp.zeros(scale.shape, bool)
    _, scale, has_response = while_loop(lambda carry: carry[0] > 0, refine, start)
    return scale * has_response, probes
