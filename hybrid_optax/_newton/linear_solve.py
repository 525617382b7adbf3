"""Solves a Newton system by conjugate gradients, preconditioned by its matrix if it has one.

The system is scaled to a diagonal near 1. Rounding hides a matrix's smallest eigenvalues, so the
preconditioner adds a small floor to them. A product along a flat direction resolves its curvature
far below that floor, so the iterations undo it.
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
    unless,
    while_loop,
)
from hybrid_optax._newton.objective import Operator

MOST_PRODUCTS = 250
FORCING = 1e-3
"""Far from the minimum, a solve ends once what is left is this share of what it has gained."""

_FORCING_OF_A_SAMPLE = 0.1
_MARGIN = 10
_FLATTEST, _FLATTEST_WITHOUT_MATRIX = 1e-20, 1e-9
_WORST_NOISE = 16
_MOST_FLOORS_OF_ROUNDING = 20
_MOST_FOR_EIGENVECTORS = 32


class Goal(NamedTuple):
    """When a solve may end.

    Attributes:
        negligible: A gain that would meet the tolerance. A smaller one must be known precisely.
        noise: The rounding error of an entry of the scaled gradient.
        accuracy: The relative error of a product.
        is_sampled: Whether the matrix is too rough to show that the system is not convex.
    """

    negligible: Array
    noise: Array
    accuracy: float
    is_sampled: bool

    @property
    def floor(self) -> float:
        """An eigenvalue that is well clear of the scaled matrix's rounding."""
        return self.accuracy ** (2 / 3)

    @property
    def flattest(self) -> float:
        """The least curvature that products are asked to resolve."""
        return max((8 * self.accuracy) ** 2, _FLATTEST)


class Solution(NamedTuple):
    """The x that minimizes ⟨x, Ax⟩/2 − ⟨b, x⟩, as far as it was found.

    Attributes:
        x: The solution.
        gain: How much lower the quadratic is there than at 0.
        rough_gain: The gain up to where the residual could be a bad case of rounding, or infinity
            if it never was that small.
        is_convex: Whether the matrix is, if there is one.
        complete: Whether A is convex, and what is left to gain is below `Goal.negligible`.
        products: How many were taken.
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
    """Solves (A + damping·I)x = b, where A is known to exceed the diagonal `least_curvature`.

    Negative eigenvalues of the matrix count as positive, so the step leads away from a saddle.
    """
    xp = namespace(b)
    inverse, is_convex = (None, xp.ones([], bool))
    if matrix is not None:
        inverse, is_convex = _inverse(matrix, damping, goal.floor)
        is_convex |= goal.is_sampled
    # With a sampled matrix, the next Newton step gains as much as another product would.
    forcing = _FORCING_OF_A_SAMPLE if goal.is_sampled else FORCING

    def preconditioned(residual: Array) -> tuple[Array, Array, Array]:
        """Also returns ⟨r, z⟩, and whether what is left to gain is negligible."""
        z = residual if inverse is None else inverse(residual)
        square = dot(residual, z)
        if inverse is None:
            assumed = min(goal.floor / _MARGIN, _FLATTEST_WITHOUT_MATRIX)
            left = dot(z, z / xp.maximum(least_curvature, assumed))
        else:  # The floor shortens z along the flattest directions.
            left = _MARGIN * (square + goal.floor**2 / goal.flattest * dot(z, z))
        is_noise = abs(residual).max() <= goal.noise
        return z, square, (left / 2 <= goal.negligible) | is_noise

    def rough(residual: Array, gain: Array) -> Array:
        return xp.where(
            is_convex & (abs(residual).max() <= _WORST_NOISE * goal.noise), gain, xp.inf
        )

    def descend(old: _Iterate) -> _Iterate:
        assert product is not None
        change = product(old.direction) + damping * old.direction
        curvature, norm = dot(old.direction, change), dot(old.direction, old.direction)
        is_curved = curvature > xp.maximum(goal.flattest, damping / 2) * norm
        # Along a direction that is not convex, the last step is as long as the damping allows.
        last = xp.where(damping > 0, old.square / (damping * norm), 1)
        size = xp.where(is_curved, old.square / curvature, last)
        x, gain = old.x + size * old.direction, old.gain + size * old.square / 2
        residual = old.residual - size * change
        z, square, is_small = preconditioned(residual)
        good_enough = (gain > goal.negligible) & (square <= forcing * gain)
        done = is_small | good_enough | ~is_curved | (old.products + 1 >= MOST_PRODUCTS)
        direction, complete = z + square / old.square * old.direction, is_small & is_curved
        gains = gain, xp.minimum(old.rough_gain, rough(residual, gain))
        return _Iterate(x, residual, direction, square, *gains, old.products + 1, complete, done)

    z, square, is_small = preconditioned(b)
    done, rough_gain = is_small | ~is_convex | (product is None), rough(b, square / 2)
    if inverse is not None and not goal.is_sampled:
        # All that an exact matrix leaves of the residual is due to its floor.
        _, rest, is_small = preconditioned(goal.floor * z)
        rough_gain = rough(goal.floor * z, square / 2)
        done |= is_small | (square / 2 > goal.negligible) & (rest <= FORCING**2 * square)
    # If no product is needed, or there is no minimum to find, the step is the preconditioner's.
    x, gain = xp.where(done, z, 0), xp.where(done, square / 2, 0)
    end = _Iterate(
        x, b, z, square, gain, rough_gain, xp.zeros([], "int32"), is_small & is_convex, done
    )
    if product is not None:
        end = while_loop(lambda now: ~now.done, descend, end)
    return Solution(end.x, end.gain, end.rough_gain, is_convex, end.complete, end.products)


class _Iterate(NamedTuple):
    """`square` is ⟨r, z⟩, for the residual r and its preconditioned form z."""

    x: Array
    residual: Array
    direction: Array
    square: Array
    gain: Array
    rough_gain: Array
    products: Array
    complete: Array
    done: Array


def _inverse(matrix: Array, damping: Scalar, floor: float) -> tuple[Operator, Array]:
    """v ↦ (|matrix| + damping + floor)⁻¹v, and whether the matrix is convex up to rounding."""
    xp = namespace(matrix)

    def by_eigenvectors() -> tuple[Array, Array]:
        values, vectors = eigh(matrix)
        root = vectors / xp.sqrt(abs(values) + damping + floor)[None]
        return root, values[0] > -_MOST_FLOORS_OF_ROUNDING * floor

    if len(matrix) <= _MOST_FOR_EIGENVECTORS:
        root, is_convex = by_eigenvectors()
        return lambda v: root @ (v @ root), is_convex
    # A Cholesky factor takes a tenth of the time, where it exists.
    factor, exists = cholesky(matrix + (damping + floor) * xp.eye(len(matrix), dtype=matrix.dtype))
    root, is_convex = unless(exists, by_eigenvectors, (factor, exists))
    return lambda v: cond(exists, lambda: cho_solve(root, v), lambda: root @ (v @ root)), is_convex
