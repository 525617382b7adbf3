"""Measures data that is out of core. Each loss and product is a pass over the source."""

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
from hybrid_optax._minimize.measuring import HostMeasurer
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.arrays import Array
from hybrid_optax._newton.objective import Point
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._chunks import add_share
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._problem import evaluation_key
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.out_of_core import OutOfCore
from hybrid_optax.problems._streamed.reading import Reader
from hybrid_optax.problems._streamed.streaming import Stream, add_chunk
from hybrid_optax.problems._streamed.window import Window


class StreamedMeasurer(HostMeasurer):
    """The Hessian matrix only preconditions, so it is measured on one window."""

    def __init__(
        self, task: Task, placement: Placement, problem: OutOfCore, reader: Reader
    ) -> None:
        super().__init__(task, placement)
        self._problem, self._reader = problem, reader
        self._chunk = problem.chunk(task.coordinates.like, evaluation_key())
        self._chunk_code = CompiledCode.of(self._chunk)
        self._bare = on_this_process(dataclasses.replace(task, problem=None, metrics={}))  # type: ignore[arg-type]

    def evaluate(self, x: Array) -> Point:
        x = self.call(oracles.rounded, x)
        return self.call(oracles.as_point, x, self._mean(x, self._chunk_code.jit(add_chunk)))

    def product(self, x: Array, scale: Array, v: Array) -> Array:
        add = functools.partial(self._chunk_code.jit(_add_product), self._bare, scale, v)
        return self.task.coordinates.ravel(self._mean(x, add)[1])

    def matrix(self, x: Array, scale: Array) -> Array:
        return self._on_window.matrix(x, scale)

    @functools.cached_property
    def _on_window(self) -> HostMeasurer:
        window = cast(Window, self.task.problem)
        with jax.set_mesh(None):
            rows = self._problem.in_memory(on_this_process(self.task.key)).data
            held = dataclasses.replace(window.rows, data=self.placement.put(rows))
        return HostMeasurer(dataclasses.replace(self.task, problem=held), self.placement)

    def _mean(self, x: Array, add: Callable[..., ValueAndGrad]) -> ValueAndGrad:
        stream = Stream(self._chunk, self._problem.source.size, add)
        params = self.task.coordinates.unravel(x)
        found = self._problem.streamed(stream, self._reader, params, evaluation_key())
        return jax.tree.map(np.asarray, found)


def _add_product(
    task: Task,
    scale: jax.Array,
    v: jax.Array,
    total: ValueAndGrad,
    chunk: FiniteSum,
    share: jax.Array,
    params: optax.Params,
    *_: jax.Array,
) -> ValueAndGrad:
    """As `add_chunk`, with the product in the place of the gradient."""
    coordinates, on_chunk = task.coordinates, dataclasses.replace(task, problem=chunk)
    product = oracles.product(on_chunk, coordinates.ravel(params), scale, v)
    return add_share(total, share, (0 * share, coordinates.unravel(product, rounded=False)))
