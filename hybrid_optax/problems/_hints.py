"""Descriptions of a problem's storage and structure, which a solver can exploit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax.sharding import Mesh


class Storage(NamedTuple):
    """Where a problem's samples are stored, and how large they are.

    Attributes:
        numbers_per_sample: The number of scalars in one sample.
        mesh: The devices among which the rows are divided, or None if they are not divided.
        out_of_core: The `OutOfCore` problem that reads the rows, or None if they are in memory.
    """

    numbers_per_sample: int
    mesh: Mesh | None = None
    out_of_core: Any = None

    @property
    def batch_multiple(self) -> int:
        """The number that every batch size must be a multiple of."""
        return 1 if self.mesh is None else self.mesh.size


class Hints(NamedTuple):
    """The known properties of an objective. The defaults assume nothing.

    Attributes:
        numbers_per_gradient: The cost of one row's gradient, as the number of scalars that it
            computes. For a user's loss, it is known once the problem is captured.
        rows_per_params_pass: The number of rows whose gradients take as long as one pass over the
            params.
        has_sparse_rows: Whether the rows are those of a sparse matrix.
        is_quadratic: Whether the Hessian is the same everywhere.
        is_convex: Whether the loss is known to be convex, so that it has no saddle or plateau.
        may_have_kinks: False if the gradient is known to be smooth.
        has_ridge: Whether the regularizer is a weighted sum of squares. The weights may be zero.
        ridge_proves_gap: Whether that ridge is on every param and the rest of the loss is convex,
            so that the gradient's norm bounds f − f*.
        linear: A linear model's `LinearDerivatives`, which are cheaper than automatic ones.
        scales: A function that returns a diagonal preconditioner with one scale per leaf, or None
            if none is known.
        standardized: A function that returns an equivalent problem with less rounding error, and
            their `Standardization`. Its argument says whether the leaf of a given name is
            penalized, since such a leaf must not be transformed.
        canonical: A function that returns equivalent params in canonical form, such as softmax
            intercepts that sum to zero. Its second argument says whether there is a penalty.
    """

    numbers_per_gradient: int = 1
    rows_per_params_pass: int = 1
    has_sparse_rows: bool = False
    is_quadratic: bool = False
    is_convex: bool = False
    may_have_kinks: bool = True
    has_ridge: bool = False
    ridge_proves_gap: bool = False
    linear: Any = None
    scales: Callable[[], optax.Updates] | None = None
    standardized: Callable[[Callable[[str], bool]], tuple["Problem", Any]] | None = None
    canonical: Callable[[optax.Params, bool], optax.Params] | None = None
