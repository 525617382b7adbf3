"""Computes the loss and gradient over all rows of a source, a chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._chunks import add_weighted_term, zero_total
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.reading import Reader, RowCollector


class Stream(NamedTuple):
    """A pass over a source that accumulates the loss and gradient on this process's first device.

    Attributes:
        chunk: A problem without data, captured for the lengths of the chunks.
        size: The number of rows in the source.
        add: The compiled `add_chunk`.
    """

    chunk: FiniteSum
    size: int
    add: Callable[..., ValueAndGrad]

    def mean(
        self, reader: Reader, params: optax.Params, key: jax.Array, collector: RowCollector | None
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient. `collector` gathers its rows from the same pass."""
        total = on_this_process(zero_total(params))

        def accumulate(start: int, rows: Arrays) -> None:
            nonlocal total
            length, earlier = len(jax.tree.leaves(rows)[0]), total
            chunk = dataclasses.replace(self.chunk, data=jax.device_put(rows), size=length)
            index = np.int32(start // self.chunk.size)
            total = self.add(total, chunk, length / self.size, params, key, index)
            jax.block_until_ready(earlier)  # The previous chunk's buffer is about to be reused.

        reader.for_each_chunk(accumulate, collector)
        return total[0].sum(), total[1]


def add_chunk(
    total: ValueAndGrad,
    chunk: FiniteSum,
    share: jax.Array,
    params: optax.Params,
    key: jax.Array,
    index: jax.Array,
) -> ValueAndGrad:
    """Adds a chunk's mean loss and gradient to `total`, weighted by its `share` of the rows."""
    term = chunk.snapshot(params, jax.random.fold_in(key, index), chunk.size, True)
    return add_weighted_term(total, share, term)
