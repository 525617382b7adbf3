"""The interface between Newton's method and an objective f + ψ, and a fit's statuses."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from hybrid_optax._base.types import Scalar, T
from hybrid_optax._newton.arrays import Array

# Stored results hold an index into this, so a new status goes last.
STATUSES = (
    "budget spent",
    "tolerance met",
    "limit of the dtype",
    "stalled",
    "non-finite at the start",
)
# A fit that ends while it is still `RUNNING` has spent its budget.
RUNNING, TOLERANCE_MET, DTYPE_LIMIT, STALLED, NON_FINITE = range(len(STATUSES))

CONVERGED = TOLERANCE_MET, DTYPE_LIMIT
# No fit ends with these two. `HANDED_OVER` passes a fit from the stages to Newton's method, and
# `STUCK` passes it from Newton's method to BFGS.
HANDED_OVER, STUCK = -1, -2

Operator: TypeAlias = Callable[[Array], Array]


class VectorPenalty(Protocol):
    """The penalty ψ and its prox, as JAX functions of one vector."""

    def prox(self, x: Array, step_sizes: Array) -> Array: ...

    def value(self, x: Array) -> Array: ...


class Penalized(Protocol):
    """Gives Newton's method access to the penalty, both under a trace and on the host."""

    @property
    def separable(self) -> bool:
        """Whether the prox accepts a separate step size for each coordinate."""

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        """Returns `function(penalty, *arrays)` for the `VectorPenalty`, compiled if necessary."""


class Point(NamedTuple):
    """A point at which the objective has been evaluated.

    Attributes:
        x: The params, as one vector.
        loss: The value of f + ψ.
        penalty: The value of ψ alone.
        grad: The gradient of f.
    """

    x: Array
    loss: Array
    penalty: Array
    grad: Array


class Hessian(NamedTuple):
    """What has been measured of the Hessian H at one point.

    Attributes:
        diagonal: The diagonal of H, or an estimate of it.
        matrix: H or an estimate of it, or None if there are too many params.
        product: The map v ↦ Hv on all the rows, or None if only `matrix` is available.
        accuracy: The relative error of a product.
        products: The number of products taken to find `diagonal`.
        is_sampled: Whether `matrix` comes from a sample of the rows.
        least: The diagonal of a matrix that is known to be a lower bound on H.
    """

    diagonal: Array
    matrix: Array | None
    product: Operator | None
    accuracy: float
    products: Array | int = 0
    is_sampled: bool = False
    least: Array | float = 0.0


class Objective(NamedTuple):
    """The objective f + ψ, as the functions that evaluate it and measure its curvature.

    Attributes:
        evaluate: Rounds a vector to the params' dtypes, and evaluates the objective there.
        measure: Returns the curvature at a point, given each coordinate's previous scale, which is
            0 where it is unknown.
        penalty: The penalty ψ, or None.
        epsilon: The machine epsilon of the least precise leaf of the params.
    """

    evaluate: Callable[[Array], Point]
    measure: Callable[[Array, Array], Hessian]
    penalty: Penalized | None
    epsilon: float


class Tolerance(NamedTuple):
    """The convergence criterion f − f* ≤ relative·|f| + absolute."""

    relative: Scalar
    absolute: Scalar

    def at(self, loss: Array) -> Array:
        """Returns the largest gap f − f* that is allowed at this loss."""
        return self.relative * abs(loss) + self.absolute
