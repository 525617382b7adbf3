"""Puts a task's oracles together as the objective of Newton's method."""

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
from hybrid_optax._newton.objective import Curvature, Objective, Operator, Point


class Measurer:
    """For use under a trace, where it calls the oracles as they are."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._constant: Array | None = None

    def call(self, oracle: Callable[..., T], *arrays: Arrays) -> T:
        return oracle(self.task, *arrays)

    @property
    def objective(self) -> Objective:
        task, penalty = self.task, None if self.task.penalty is None else self
        return Objective(self.evaluate, self.measure, penalty, task.coordinates.epsilon)

    @property
    def separable(self) -> bool:
        """The parts of a complex number would need equal step sizes."""
        penalty = self.task.penalty
        return penalty is not None and penalty.separable and self.task.coordinates.is_real

    def apply(self, function: Callable[..., T], *arrays: Array) -> T:
        return self.call(_with_penalty(function), *arrays)

    def evaluate(self, x: Array) -> Point:
        return self.call(oracles.evaluate, x)

    def product(self, x: Array, scale: Array, v: Array) -> Array:
        return self.call(oracles.product, x, scale, v)

    def matrix(self, x: Array, scale: Array) -> Array:
        return self.call(oracles.matrix, x, scale)

    def prepare(self, x: Array) -> None:
        """Measures a matrix that will never change. Under a trace, it must precede the loop."""
        if self._constant is None and self.task.hints.is_quadratic and self.task.plan.matrix_rows:
            self._constant = self.matrix(x, 0 * x)

    def measure(self, x: Array, scale: Array) -> Curvature:
        self.prepare(x)
        task, product, matrix = self.task, functools.partial(self.product, x, scale), self._constant
        if matrix is None and task.plan.matrix_rows:
            matrix = self.matrix(x, scale)
        is_sampled = task.plan.matrix_rows < task.problem.evaluation_size
        if is_sampled and task.has_row_curvatures:
            diagonal, least = self.call(oracles.diagonal_and_bound, x)
            matrix = None if matrix is None else _with_diagonal(matrix, diagonal)
            return Curvature(diagonal, matrix, product, task.accuracy, 1, is_sampled, least)
        if matrix is not None:
            matrix, probes = _with_absent_params(matrix, product) if is_sampled else (matrix, 0)
            return Curvature(matrix.diagonal(), matrix, product, task.accuracy, probes, is_sampled)
        found, products = equilibrate(product, scale)
        return Curvature(found**2, None, product, task.accuracy, products)


class HostMeasurer(Measurer):
    """Takes and returns NumPy arrays, and compiles each oracle when it is first called.

    It must be used under `placement.tracing()`.
    """

    def __init__(self, task: Task, placement: Placement) -> None:
        super().__init__(task)
        self.placement = placement
        self._compiled = CompiledCode.of(task).jit(_replicated, static_argnums=(0, 1, 2))
        # Flattening the task at each call would take longer than a small oracle does.
        self._leaves, self._structure = jax.tree.flatten(task)

    def call(self, oracle: Callable[..., T], *arrays: Arrays) -> T:
        found = self._compiled(oracle, self.placement.mesh, self._structure, self._leaves, *arrays)
        return jax.tree.map(np.asarray, found)


def _replicated(
    oracle: Callable[..., T],
    mesh: Mesh | None,
    structure: PyTreeDef,
    leaves: Arrays,
    *arrays: Arrays,
) -> T:
    return replicate(oracle(jax.tree.unflatten(structure, leaves), *arrays), mesh)


@functools.cache
def _with_penalty(function: Callable[..., T]) -> Callable[..., T]:
    """One object for each function, so that its compiled code is found again."""
    return functools.partial(oracles.with_penalty, function)


def _with_absent_params(sampled: Array, product: Operator) -> tuple[Array, Array]:
    """Also returns the products taken, 0 or 1.

    A level that the sample lacks is tied to no other param. Such levels seldom share a row, so one
    product on all rows gives the curvature of each.
    """
    xp, own = namespace(sampled), sampled.diagonal()
    eye = xp.eye(len(own), dtype=bool)
    is_absent = ((sampled == 0) | eye).all(axis=1)
    probed = unless(~is_absent.any(), lambda: abs(product(is_absent.astype(own.dtype))), own)
    return xp.where(eye & is_absent[None], probed[None], sampled), is_absent.any().astype("int32")


def _with_diagonal(sampled: Array, diagonal: Array) -> Array:
    """A sample misses rare levels, so only its correlations are kept."""
    xp, own = namespace(sampled), sampled.diagonal()
    stretch = xp.where((own > 0) & (diagonal > 0), xp.sqrt(diagonal / own), 0)
    eye = xp.eye(len(own), dtype=bool)
    return xp.where(eye, diagonal[None], stretch[:, None] * sampled * stretch[None])
