"""What Newton's method needs from an objective f + ψ of one real vector."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from hybrid_optax._base.types import Scalar, T
from hybrid_optax._newton.arrays import Array

Operator: TypeAlias = Callable[[Array], Array]


class VectorPenalty(Protocol):
    """ψ, in JAX."""

    def prox(self, x: Array, step_sizes: Array) -> Array: ...

    def value(self, x: Array) -> Array: ...


class Penalized(Protocol):
    @property
    def separable(self) -> bool:
        """Whether the prox takes a step size for each coordinate, and not only one for all."""

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        """`function(penalty, *arrays)` for the `VectorPenalty`, compiled if need be."""


class Point(NamedTuple):
    """`loss` is f + ψ, `penalty` is ψ alone, and `grad` is ∇f."""

    x: Array
    loss: Array
    penalty: Array
    grad: Array


class Curvature(NamedTuple):
    """The Hessian H at one point.

    Attributes:
        diagonal: That of H, or an estimate.
        matrix: H or an estimate of it, or None if there are too many params.
        product: v ↦ Hv on all the rows, or None if `matrix` is all there is.
        accuracy: The relative error of a product.
        products: How many of them went into `diagonal`.
        is_sampled: Whether `matrix` is that of only some rows.
        least: A diagonal matrix that H is known to exceed.
    """

    diagonal: Array
    matrix: Array | None
    product: Operator | None
    accuracy: float
    products: Array | int = 0
    is_sampled: bool = False
    least: Array | float = 0.0


class Objective(NamedTuple):
    """The functions to minimize, and what is known of them.

    Attributes:
        evaluate: Rounds a vector to the params' dtypes, and evaluates it.
        measure: The curvature at a point, given each coordinate's last scale, or 0.
        penalty: ψ, if there is one.
        epsilon: The machine epsilon of the coarsest leaf.
    """

    evaluate: Callable[[Array], Point]
    measure: Callable[[Array, Array], Curvature]
    penalty: Penalized | None
    epsilon: float


class Tolerance(NamedTuple):
    relative: Scalar
    absolute: Scalar

    def at(self, loss: Array) -> Array:
        """The gap f − f* that is allowed."""
        return self.relative * abs(loss) + self.absolute
