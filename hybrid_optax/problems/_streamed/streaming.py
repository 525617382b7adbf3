"""The loss and gradient over all of a source, a chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._chunks import add_share, zero_total
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._processes import on_this_process
from hybrid_optax.problems._streamed.reading import Reader, RowCollector


class Stream(NamedTuple):
    """Sums on this process's first device.

    Attributes:
        chunk: A problem without data, captured for the lengths of the chunks.
        size: The rows of the source.
        add: `add_chunk`, compiled.
    """

    chunk: FiniteSum
    size: int
    add: Callable[..., ValueAndGrad]

    def mean(
        self, reader: Reader, params: optax.Params, key: jax.Array, also: RowCollector | None
    ) -> ValueAndGrad:
        total = on_this_process(zero_total(params))

        def use(start: int, rows: Arrays) -> None:
            nonlocal total
            length, earlier = len(jax.tree.leaves(rows)[0]), total
            chunk = dataclasses.replace(self.chunk, data=jax.device_put(rows), size=length)
            number = np.int32(start // self.chunk.size)
            total = self.add(total, chunk, length / self.size, params, key, number)
            jax.block_until_ready(earlier)  # The chunk before this one is about to be overwritten.

        reader.for_each_chunk(use, also)
        return total[0].sum(), total[1]


def add_chunk(
    total: ValueAndGrad,
    chunk: FiniteSum,
    share: jax.Array,
    params: optax.Params,
    key: jax.Array,
    number: jax.Array,
) -> ValueAndGrad:
    term = chunk.snapshot(params, jax.random.fold_in(key, number), chunk.size, True)
    return add_share(total, share, term)
