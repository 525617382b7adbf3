"""The loss, the gradient and the curvature of a task at raveled params. All of it is in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._minimize.coordinates import Coordinates
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.objective import Point
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._batches import ValueAndGrad


def evaluate(task: Task, x: jax.Array) -> Point:
    x = rounded(task, x)
    return as_point(task, x, task.problem.evaluate(task.coordinates.unravel(x)))


def rounded(task: Task, x: jax.Array) -> jax.Array:
    return task.coordinates.round(x)


def as_point(task: Task, x: jax.Array, found: ValueAndGrad) -> Point:
    penalty = jnp.zeros([], x.dtype)
    if task.penalty is not None:
        penalty = _VectorPenalty(task.penalty, task.coordinates).value(x)
    return Point(x, found[0].astype(x.dtype) + penalty, penalty, task.coordinates.ravel(found[1]))


def metrics(task: Task, x: jax.Array) -> Arrays:
    return metrics_at(task.metrics, task.coordinates.unravel(x))


def product(task: Task, x: jax.Array, scale: jax.Array, v: jax.Array) -> jax.Array:
    """The Hessian on all rows, times v. `scale` is each param's last known one, or 0."""
    return _hessian(task, x, scale, task.problem.evaluation_size)(v)


def diagonal_and_bound(task: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    assert task.hints.linear is not None
    return task.hints.linear.diagonal_and_bound(task.coordinates.unravel(x))


def ridge(task: Task) -> jax.Array:
    """The least strength of a linear model's ridge."""
    assert task.hints.linear is not None
    ones = task.coordinates.unravel(jnp.ones(task.coordinates.size, task.coordinates.dtype))
    return task.hints.linear.least_ridge(ones)


def matrix(task: Task, x: jax.Array, scale: jax.Array) -> jax.Array:
    """The Hessian on the rows that the plan allows."""
    rows, places = task.plan.matrix_rows, jnp.arange(len(x))
    if task.has_row_curvatures:
        assert task.hints.linear is not None
        return task.hints.linear.hessian(task.coordinates.unravel(x), task.key, rows)
    times = _hessian(task, x, scale, rows)

    def column(place: jax.Array) -> jax.Array:
        return times((places == place).astype(x.dtype))

    if not task.is_smooth:  # A callback may not take a batch.
        columns = jax.lax.map(column, places)
        return (columns + columns.T) / 2
    # Blocks of one length compile to one program.
    count = -(-len(x) // task.plan.products_at_once)
    blocks = jnp.arange(count * -(-len(x) // count)).reshape(count, -1)
    return jax.lax.map(jax.vmap(column), blocks).reshape(-1, len(x))[: len(x)]


def with_penalty(function: Callable[..., T], task: Task, *arrays: jax.Array) -> T:
    assert task.penalty is not None
    return function(_VectorPenalty(task.penalty, task.coordinates), *arrays)


def _hessian(
    task: Task, x: jax.Array, scale: jax.Array, rows: int
) -> Callable[[jax.Array], jax.Array]:
    def snapshot(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, grad = task.problem.snapshot(task.coordinates.unravel(point), task.key, rows, True)
        return loss.astype(x.dtype), task.coordinates.ravel(grad)

    if task.is_smooth:
        return lambda v: jax.jvp(lambda point: snapshot(point)[1], (x,), (v,))[1]
    loss, here = snapshot(x)
    # A param may move by a small share of its own size, plus the move that would double the loss.
    reach = abs(x) + jnp.where(scale > 0, jnp.sqrt(abs(loss)) / scale, x == 0)

    def difference(v: jax.Array) -> jax.Array:
        step = task.accuracy / jnp.max(jnp.where(v == 0, 0, abs(v) / reach))
        return (snapshot(x + step * v)[1] - here) / step

    return difference


class _VectorPenalty(NamedTuple):
    penalty: Penalty
    coordinates: Coordinates

    def prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        sizes = self._tree(step_sizes) if step_sizes.ndim else step_sizes
        return self.coordinates.ravel(self.penalty.prox(self._tree(x), sizes))

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.penalty.value(self._tree(x)), x.dtype)

    def _tree(self, vector: jax.Array) -> optax.Params:
        return self.coordinates.unravel(vector, rounded=False)
