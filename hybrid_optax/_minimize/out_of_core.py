"""The evaluator for data that is out of core."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
import optax

from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import Placement
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.evaluator import HostEvaluator
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.arrays import Array
from hybrid_optax._newton.objective import Point
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._chunks import add_weighted_term
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._problem import evaluation_key
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.out_of_core import OutOfCore
from hybrid_optax.problems._streamed.reading import Reader
from hybrid_optax.problems._streamed.streaming import Stream, add_chunk
from hybrid_optax.problems._streamed.window import Window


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
        x = self.call(oracles.rounded_to_params, x)
        return self.call(
            oracles.as_point, x, self._mean_over_source(x, self._chunk_code.jit(add_chunk))
        )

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
    product = oracles.hessian_product(on_chunk, coordinates.ravel(params), scale, v)
    return add_weighted_term(
        total, weight, (0 * weight, coordinates.unravel(product, rounded=False))
    )
