"""Evaluates a task's loss, gradient and curvature at raveled params, for Newton's method.

An *oracle* is a JAX function of the task. An evaluator calls it under a trace, compiled from the
host, or over data that is out of core. An argument `scale` is the last estimate of the root of the
Hessian's diagonal, or 0 where that is unknown. It only sets the length of finite differences.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._minimize.task import Coordinates, Task
from hybrid_optax._newton.arrays import Array, namespace, unless
from hybrid_optax._newton.linear_solve import equilibrate
from hybrid_optax._newton.objective import Hessian, Objective, Operator, Point
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._problem import ValueAndGrad, add_weighted_term, evaluation_key
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.out_of_core import OutOfCore, Window
from hybrid_optax.problems._streamed.reading import Reader, Stream, add_chunk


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
        return self.call(_point_at, x)

    def product(self, x: Array, scale: Array, v: Array) -> Array:
        return self.call(_hessian_product, x, scale, v)

    def matrix(self, x: Array, scale: Array) -> Array:
        return self.call(_hessian_matrix, x, scale)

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
        task = self.task
        product = functools.partial(self.product, x, scale)
        matrix = self._constant_hessian
        if matrix is None and task.plan.matrix_rows:
            matrix = self.matrix(x, scale)
        is_sampled = task.plan.matrix_rows < task.problem.evaluation_size
        if is_sampled and task.has_row_curvatures:
            diagonal, lower_bound = self.call(diagonal_and_bound, x)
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
    return functools.partial(_call_with_penalty, function)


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


class OutOfCoreEvaluator(HostEvaluator):
    """An evaluator that makes a pass over the source for each loss and Hessian-vector product.

    The Hessian matrix only preconditions, so it is computed on one window of rows in memory.
    """

    def __init__(
        self, task: Task, placement: Placement, problem: OutOfCore, reader: Reader
    ) -> None:
        super().__init__(task, placement)
        self._problem, self._reader = problem, reader
        self._chunk = problem.chunk(task.coordinates.like, evaluation_key())
        self._chunk_code = CompiledCode.of(self._chunk)
        without_data = dataclasses.replace(task, problem=None, metrics={})  # type: ignore[arg-type]
        self._task_without_data = on_this_process(without_data)

    def evaluate(self, x: Array) -> Point:
        x = self.call(_rounded_to_params, x)
        return self.call(_as_point, x, self._mean_over_source(x, self._chunk_code.jit(add_chunk)))

    def product(self, x: Array, scale: Array, v: Array) -> Array:
        add = functools.partial(
            self._chunk_code.jit(_add_product), self._task_without_data, scale, v
        )
        return self.task.coordinates.ravel(self._mean_over_source(x, add)[1])

    def matrix(self, x: Array, scale: Array) -> Array:
        return self._on_window.matrix(x, scale)

    @functools.cached_property
    def _on_window(self) -> HostEvaluator:
        """An evaluator for one window of the rows, held in memory."""
        window = cast(Window, self.task.problem)
        with jax.set_mesh(None):
            rows = self._problem.in_memory(on_this_process(self.task.key)).data
            in_memory = dataclasses.replace(window.rows, data=self.placement.put(rows))
        return HostEvaluator(dataclasses.replace(self.task, problem=in_memory), self.placement)

    def _mean_over_source(self, x: Array, add: Callable[..., ValueAndGrad]) -> ValueAndGrad:
        """Makes one pass over the source at x, in which `add` accumulates each chunk's term."""
        stream = Stream(self._chunk, self._problem.source.size, add)
        params = self.task.coordinates.unravel(x)
        mean = self._problem.streamed(stream, self._reader, params, evaluation_key())
        return jax.tree.map(np.asarray, mean)


def _add_product(
    task: Task,
    scale: jax.Array,
    v: jax.Array,
    total: ValueAndGrad,
    chunk: FiniteSum,
    weight: jax.Array,
    params: optax.Params,
    *_: jax.Array,
) -> ValueAndGrad:
    """Adds a chunk's Hessian-vector product to `total`, as `add_chunk` adds its gradient."""
    coordinates, on_chunk = task.coordinates, dataclasses.replace(task, problem=chunk)
    product = _hessian_product(on_chunk, coordinates.ravel(params), scale, v)
    return add_weighted_term(
        total, weight, (0 * weight, coordinates.unravel(product, rounded=False))
    )


def _point_at(task: Task, x: jax.Array) -> Point:
    """Rounds x to the params' dtypes, and evaluates the loss and gradient there."""
    x = _rounded_to_params(task, x)
    return _as_point(task, x, task.problem.evaluate(task.coordinates.unravel(x)))


def _rounded_to_params(task: Task, x: jax.Array) -> jax.Array:
    return task.coordinates.round(x)


def _as_point(task: Task, x: jax.Array, at_x: ValueAndGrad) -> Point:
    """Returns the `Point` at x, given f and ∇f there. It adds the penalty to the loss."""
    penalty = jnp.zeros([], x.dtype)
    if task.penalty is not None:
        penalty = _RaveledPenalty(task.penalty, task.coordinates).value(x)
    return Point(x, at_x[0].astype(x.dtype) + penalty, penalty, task.coordinates.ravel(at_x[1]))


def metrics_of(task: Task, x: jax.Array) -> Arrays:
    return metrics_at(task.metrics, task.coordinates.unravel(x))


def _hessian_product(task: Task, x: jax.Array, scale: jax.Array, v: jax.Array) -> jax.Array:
    """Returns the Hessian on all rows, times v."""
    return _hessian(task, x, scale, task.problem.evaluation_size)(v)


def diagonal_and_bound(task: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns a linear model's Hessian diagonal, and a diagonal lower bound on its Hessian."""
    assert task.hints.linear is not None
    return task.hints.linear.diagonal_and_bound(task.coordinates.unravel(x))


def ridge_strength(task: Task) -> jax.Array:
    """Returns the smallest ridge strength on any coefficient of a linear model."""
    assert task.hints.linear is not None
    ones = task.coordinates.unravel(jnp.ones(task.coordinates.size, task.coordinates.dtype))
    return task.hints.linear.min_ridge_strength(ones)


def _hessian_matrix(task: Task, x: jax.Array, scale: jax.Array) -> jax.Array:
    """Returns the Hessian matrix on as many rows as the plan allows."""
    rows, indices = task.plan.matrix_rows, jnp.arange(len(x))
    if task.has_row_curvatures:
        assert task.hints.linear is not None
        return task.hints.linear.hessian(task.coordinates.unravel(x), task.key, rows)
    hessian_times = _hessian(task, x, scale, rows)

    def column(index: jax.Array) -> jax.Array:
        return hessian_times((indices == index).astype(x.dtype))

    if not task.is_smooth:  # The loss may be a callback that does not support `vmap`.
        columns = jax.lax.map(column, indices)
        return (columns + columns.T) / 2
    # Blocks of equal length compile to one program, so the last is padded with zero vectors.
    num_blocks = -(-len(x) // task.plan.products_at_once)
    blocks = jnp.arange(num_blocks * -(-len(x) // num_blocks)).reshape(num_blocks, -1)
    return jax.lax.map(jax.vmap(column), blocks).reshape(-1, len(x))[: len(x)]


def _call_with_penalty(function: Callable[..., T], task: Task, *arrays: jax.Array) -> T:
    """Returns `function(penalty, *arrays)`, where the penalty acts on raveled params."""
    assert task.penalty is not None
    return function(_RaveledPenalty(task.penalty, task.coordinates), *arrays)


def _hessian(
    task: Task, x: jax.Array, scale: jax.Array, rows: int
) -> Callable[[jax.Array], jax.Array]:
    """Returns v ↦ Hv on a sample of `rows` rows.

    It uses finite differences of the gradient if JAX cannot take the second derivative.
    """

    def snapshot(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, grad = task.problem.snapshot(task.coordinates.unravel(point), task.key, rows, True)
        return loss.astype(x.dtype), task.coordinates.ravel(grad)

    if task.is_smooth:
        return lambda v: jax.jvp(lambda point: snapshot(point)[1], (x,), (v,))[1]
    loss, gradient = snapshot(x)
    # A finite difference moves each param by at most a small fraction of its typical size: its
    # magnitude, plus the distance that would roughly double the loss.
    typical_size = abs(x) + jnp.where(scale > 0, jnp.sqrt(abs(loss)) / scale, x == 0)

    def difference(v: jax.Array) -> jax.Array:
        step = task.accuracy / jnp.max(jnp.where(v == 0, 0, abs(v) / typical_size))
        return (snapshot(x + step * v)[1] - gradient) / step

    return difference


class _RaveledPenalty(NamedTuple):
    """Adapts a penalty on a pytree of params to raveled params."""

    penalty: Penalty
    coordinates: Coordinates

    def prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        sizes = self._tree(step_sizes) if step_sizes.ndim else step_sizes
        return self.coordinates.ravel(self.penalty.prox(self._tree(x), sizes))

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.penalty.value(self._tree(x)), x.dtype)

    def _tree(self, vector: jax.Array) -> optax.Params:
        return self.coordinates.unravel(vector, rounded=False)
