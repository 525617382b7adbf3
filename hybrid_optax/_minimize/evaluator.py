"""Evaluators, which assemble a task's oracles into the `Objective` of Newton's method."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from hybrid_optax._base.types import Arrays, T
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.arrays import Array, namespace, unless
from hybrid_optax._newton.equilibration import equilibrate
from hybrid_optax._newton.objective import Hessian, Objective, Operator, Point


class Evaluator:
    """Evaluates a task's loss, curvature and penalty at raveled params.

    This class is for use under a trace, where it calls the oracles directly.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self._constant_hessian: Array | None = None

    def call(self, oracle: Callable[..., T], *arrays: Arrays) -> T:
        """Returns `oracle(task, *arrays)`."""
        return oracle(self.task, *arrays)

    @property
    def objective(self) -> Objective:
        task, penalty = self.task, None if self.task.penalty is None else self
        return Objective(self.evaluate, self.curvature, penalty, task.coordinates.epsilon)

    @property
    def separable(self) -> bool:
        """Whether there is a prox that takes a step size for each coordinate.

        This is False for complex params, whose real and imaginary parts need equal step sizes.
        """
        penalty = self.task.penalty
        return penalty is not None and penalty.separable and self.task.coordinates.is_real

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        """Returns `function(penalty, *arrays)`, where the penalty acts on raveled params."""
        return self.call(_with_penalty(function), *arrays)

    def evaluate(self, x: Array) -> Point:
        return self.call(oracles.point_at, x)

    def product(self, x: Array, scale: Array, v: Array) -> Array:
        return self.call(oracles.hessian_product, x, scale, v)

    def matrix(self, x: Array, scale: Array) -> Array:
        return self.call(oracles.hessian_matrix, x, scale)

    def cache_constant_hessian(self, x: Array) -> None:
        """Computes a quadratic's Hessian matrix once, if the plan has a matrix.

        Under a trace, this must be called before the loop, so that no tracer escapes from it.
        """
        if (
            self._constant_hessian is None
            and self.task.hints.is_quadratic
            and self.task.plan.matrix_rows
        ):
            self._constant_hessian = self.matrix(x, 0 * x)

    def curvature(self, x: Array, scale: Array) -> Hessian:
        """Returns the curvature at x: Hessian-vector products, a diagonal and perhaps a matrix.

        `scale` is the last estimate of the root of the Hessian's diagonal, or 0 where that is
        unknown. A matrix from a sample of the rows has its diagonal corrected on all rows. Without
        a matrix or a linear model's formula, the diagonal is estimated from products.
        """
        self.cache_constant_hessian(x)
        task, product, matrix = (
            self.task,
            functools.partial(self.product, x, scale),
            self._constant_hessian,
        )
        if matrix is None and task.plan.matrix_rows:
            matrix = self.matrix(x, scale)
        is_sampled = task.plan.matrix_rows < task.problem.evaluation_size
        if is_sampled and task.has_row_curvatures:
            diagonal, lower_bound = self.call(oracles.diagonal_and_bound, x)
            matrix = None if matrix is None else _with_diagonal(matrix, diagonal)
            return Hessian(diagonal, matrix, product, task.accuracy, 1, is_sampled, lower_bound)
        if matrix is not None:
            matrix, probes = _with_absent_params(matrix, product) if is_sampled else (matrix, 0)
            return Hessian(matrix.diagonal(), matrix, product, task.accuracy, probes, is_sampled)
        scales, products = equilibrate(product, scale)
        return Hessian(scales**2, None, product, task.accuracy, products)


class HostEvaluator(Evaluator):
    """An evaluator that takes and returns NumPy arrays, and compiles each oracle on first use.

    It must be used under `placement.tracing()`.
    """

    def __init__(self, task: Task, placement: Placement) -> None:
        super().__init__(task)
        self.placement = placement
        self._compiled = CompiledCode.of(task).jit(_replicated, static_argnums=(0, 1, 2))
        # Flattening the task at each call would take longer than a small oracle does.
        self._leaves, self._structure = jax.tree.flatten(task)

    def call(self, oracle: Callable[..., T], *arrays: Arrays) -> T:
        output = self._compiled(oracle, self.placement.mesh, self._structure, self._leaves, *arrays)
        return jax.tree.map(np.asarray, output)


def _replicated(
    oracle: Callable[..., T],
    mesh: Mesh | None,
    structure: PyTreeDef,
    leaves: Arrays,
    *arrays: Arrays,
) -> T:
    """Rebuilds the task from its leaves, calls the oracle, and replicates the output."""
    return replicate(oracle(jax.tree.unflatten(structure, leaves), *arrays), mesh)


@functools.cache
def _with_penalty(function: Callable[..., T]) -> Callable[..., T]:
    """Returns `function` as an oracle. The same object each time lets compiled code be reused."""
    return functools.partial(oracles.call_with_penalty, function)


def _with_absent_params(sampled: Array, product: Operator) -> tuple[Array, Array]:
    """Fills in a sampled Hessian's diagonal for the params that the sample misses.

    Such a param, typically a rare level of a categorical column, has no entries off the diagonal.
    Rare levels seldom share a row, so one product on all rows gives the curvature of each.

    Returns:
        The matrix, and the number of products taken, which is 0 or 1.
    """
    xp, sampled_diagonal = namespace(sampled), sampled.diagonal()
    eye = xp.eye(len(sampled_diagonal), dtype=bool)
    is_absent = ((sampled == 0) | eye).all(axis=1)
    probed = unless(
        ~is_absent.any(),
        lambda: abs(product(is_absent.astype(sampled_diagonal.dtype))),
        sampled_diagonal,
    )
    return xp.where(eye & is_absent[None], probed[None], sampled), is_absent.any().astype("int32")


def _with_diagonal(sampled: Array, diagonal: Array) -> Array:
    """Rescales a sampled Hessian to the exact `diagonal`.

    A sample misses rare levels of categorical columns, so only its correlations are kept.
    """
    xp, sampled_diagonal = namespace(sampled), sampled.diagonal()
    factors = xp.where(
        (sampled_diagonal > 0) & (diagonal > 0), xp.sqrt(diagonal / sampled_diagonal), 0
    )
    eye = xp.eye(len(sampled_diagonal), dtype=bool)
    return xp.where(eye, diagonal[None], factors[:, None] * sampled * factors[None])
