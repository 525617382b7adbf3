"""The oracles of a task: JAX functions for its loss, gradient and curvature at raveled params.

An argument `scale` is the last estimate of the root of the Hessian's diagonal, or 0 where that
is unknown. It only sets the length of finite differences.
"""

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


def point_at(task: Task, x: jax.Array) -> Point:
    """Rounds x to the params' dtypes, and evaluates the loss and gradient there."""
    x = rounded_to_params(task, x)
    return as_point(task, x, task.problem.evaluate(task.coordinates.unravel(x)))


def rounded_to_params(task: Task, x: jax.Array) -> jax.Array:
    return task.coordinates.round(x)


def as_point(task: Task, x: jax.Array, at_x: ValueAndGrad) -> Point:
    """Returns the `Point` at x, given f and ∇f there. It adds the penalty to the loss."""
    penalty = jnp.zeros([], x.dtype)
    if task.penalty is not None:
        penalty = _RaveledPenalty(task.penalty, task.coordinates).value(x)
    return Point(x, at_x[0].astype(x.dtype) + penalty, penalty, task.coordinates.ravel(at_x[1]))


def metrics_of(task: Task, x: jax.Array) -> Arrays:
    return metrics_at(task.metrics, task.coordinates.unravel(x))


def hessian_product(task: Task, x: jax.Array, scale: jax.Array, v: jax.Array) -> jax.Array:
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


def hessian_matrix(task: Task, x: jax.Array, scale: jax.Array) -> jax.Array:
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


def call_with_penalty(function: Callable[..., T], task: Task, *arrays: jax.Array) -> T:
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
