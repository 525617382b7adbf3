"""The mean of a loss over the rows of a data set."""

import dataclasses
from collections.abc import Collection
from typing import Self

import jax
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import Batch, Request, ValueAndGrad, batch_shapes
from hybrid_optax.problems._chunks import Chunks, chunked_mean
from hybrid_optax.problems._hints import Storage
from hybrid_optax.problems._loss import captured_loss, loss_keys
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._rows import abstract_batch
from hybrid_optax.problems._sampling import draw_indices, slice_rows, split_among_devices, take


@pytree
class FiniteSum(Problem):
    """The mean of a loss over rows that are in memory.

    Attributes:
        data: A pytree of arrays with one row per sample.
        size: The number of rows.
    """

    _: dataclasses.KW_ONLY
    data: Arrays
    size: int = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(max(1, optax.tree.size(self.data) // self.size))

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        shapes = batch_shapes(requests)
        batches = [Batch(abstract_batch(self.data, length), key) for length, key in shapes]
        loss = captured_loss(self.loss, self.needs_key, params, batches)
        return dataclasses.replace(self, loss=loss)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        return chunked_mean(self, params, key, count, self.chunks(key, count, replace))

    def chunks(self, key: jax.Array, count: int, replace: bool) -> Chunks:
        """Returns a function that reads a snapshot's rows. An exact snapshot reads in order."""
        if count == self.size:
            return lambda *at: split_among_devices(slice_rows(self.data, *at), self.batch_sharding)
        indices = draw_indices(key, self.size, (count,), replace)
        return lambda *span: self.fetch(Batch(slice_rows(indices, *span), None)).samples

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        indices = draw_indices(key, self.size, shape, replace)
        return Batch(indices, loss_keys(self.needs_key, key, shape))

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        distinct = draw_indices(key, self.size, (count,), replace=False)
        return super().draw_singles(key, count)._replace(samples=distinct[:, None])

    def fetch(self, drawn: Batch) -> Batch:
        indices = split_among_devices(drawn.samples, self.batch_sharding)
        rows = jax.tree.map(lambda leaf: take(leaf, indices), self.data)
        return Batch(split_among_devices(rows, self.batch_sharding), drawn.key)
