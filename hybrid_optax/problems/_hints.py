"""What a problem can say about itself, for a solver to exploit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import optax
from jax.sharding import Mesh

if TYPE_CHECKING:
    from hybrid_optax.problems._linear.centring import Standardization
    from hybrid_optax.problems._linear.derivatives import LinearDerivatives
    from hybrid_optax.problems._problem import Problem
    from hybrid_optax.problems._streamed.out_of_core import OutOfCore

_Standardize = Callable[[Callable[[str], bool]], tuple["Problem", "Standardization | None"]]


class Storage(NamedTuple):
    """Where the samples are, and how large.

    Attributes:
        numbers_per_sample: How much memory one sample takes.
        mesh: The devices among which the rows are divided, if they are.
        out_of_core: What reads the rows, if they are not in memory.
    """

    numbers_per_sample: int
    mesh: Mesh | None = None
    out_of_core: "OutOfCore | None" = None

    @property
    def batch_multiple(self) -> int:
        """What the size of a batch must be a multiple of."""
        return 1 if self.mesh is None else self.mesh.size


class Hints(NamedTuple):
    """What is known of the objective. The defaults assume nothing.

    Attributes:
        numbers_per_gradient: How many numbers one row's gradient computes. For a user's loss, it
            is known once the problem is captured.
        rows_per_params_pass: How many rows' gradients take as long as one pass over the params.
        has_sparse_rows: Whether the rows are those of a sparse matrix.
        is_quadratic: Whether the Hessian is the same everywhere.
        may_have_kinks: False if the gradient is known to be smooth.
        has_ridge: Whether the regularizer is a sum of squares, perhaps with no strength.
        ridge_proves_gap: Whether that ridge is on every param and the rest of the loss is convex,
            so that the gradient's norm bounds f − f*.
        linear: The derivatives of a linear model, which are cheaper than automatic ones.
        scales: Returns a diagonal preconditioner with one scale per leaf.
        standardized: Returns an equivalent problem that rounding harms less, and the map between
            their params. It is told which leaves are penalized, since it must not change those.
        canonical: Returns equivalent params in canonical form, such as softmax intercepts that
            sum to zero. Its second argument says whether there is a penalty.
    """

    numbers_per_gradient: int = 1
    rows_per_params_pass: int = 1
    has_sparse_rows: bool = False
    is_quadratic: bool = False
    may_have_kinks: bool = True
    has_ridge: bool = False
    ridge_proves_gap: bool = False
    linear: "LinearDerivatives | None" = None
    scales: Callable[[], optax.Updates] | None = None
    standardized: _Standardize | None = None
    canonical: Callable[[optax.Params, bool], optax.Params] | None = None
