"""A finite sum that sees a row only through its product with the params.

A row's gradient is then the row times a slope, so sums and differences are formed on the slopes.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import add_compensated, by_row, pytree, real_dtype, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._batches import CHUNK_SIZE, Batch, ValueAndGrad
from hybrid_optax.problems._chunks import Chunks
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._sampling import span_of, take

_SPARSE_CHUNK_SIZE = 2**13

Rows: TypeAlias = tuple[Features, Arrays]
"""Features, and all else that belongs to each row."""


class LinearLoss(abc.ABC):
    @abc.abstractmethod
    def __call__(self, params: optax.Params, batch: Rows) -> jax.Array:
        """The mean loss of a batch, with the regularizer."""

    @abc.abstractmethod
    def terms(
        self, params: optax.Params, rows: Features, targets: Arrays, /
    ) -> tuple[jax.Array, jax.Array]:
        """Each row's loss and slopes."""

    @abc.abstractmethod
    def curvatures(self, params: optax.Params, rows: Features, targets: Arrays, /) -> jax.Array:
        """Each row's second derivative in its prediction, for a model with one output."""

    def standard(self, rows: Features, params: optax.Params) -> Features:
        """The rows as the coefficients see them."""
        return rows

    @abc.abstractmethod
    def regularizer_terms(self, params: optax.Params) -> ValueAndGrad: ...

    @abc.abstractmethod
    def add_rows(self, total: optax.Updates, rows: Features, slopes: jax.Array) -> optax.Updates:
        """`total` plus the gradients of rows with these slopes."""


@pytree
class LinearModel(FiniteSum):
    _: dataclasses.KW_ONLY
    loss: LinearLoss

    @property
    def num_features(self) -> int:
        """p, the number of columns."""
        return self.data[0].shape[1]

    def fetch(self, drawn: Batch) -> Batch:
        if isinstance(self.data[0], SparseRows):
            return Batch(gather(self.data, drawn.samples), None)
        return super().fetch(drawn)

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        losses, slopes = self.loss.terms(params, *batch.samples)
        penalty, gradient = self.loss.regularizer_terms(params)
        gradient = self.loss.add_rows(gradient, batch.samples[0], slopes / len(slopes))
        return jnp.mean(losses) + penalty, gradient

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        """Subtracts the slopes, so the rows are summed once, not twice."""
        now, before = (self.loss.terms(point, *batch.samples)[1] for point in (params, earlier))
        change = optax.tree.sub(*(self.loss.regularizer_terms(x)[1] for x in (params, earlier)))
        return self.loss.add_rows(change, batch.samples[0], (now - before) / len(now))

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        """Adds into one vector, so a chunk of sparse rows costs nothing per column."""
        params = jax.tree.map(jnp.asarray, params)

        def add_chunk(
            total: ValueAndGrad, rows: Features, targets: Arrays, real: jax.Array
        ) -> ValueAndGrad:
            losses, slopes = self.loss.terms(params, rows, targets)
            loss = add_compensated(total[0], jnp.sum(losses * real, dtype=total[0].dtype))
            return loss, self.loss.add_rows(total[1], rows, by_row(real, slopes) * slopes)

        zero = jnp.zeros(2, real_dtype(params)), optax.tree.zeros_like(widen(params))
        chunks = self.chunks(key, count, replace)
        loss, gradient = fold(add_chunk, zero, chunks, count, chunk_length(self.data[0], count))
        penalty, own = self.loss.regularizer_terms(params)
        gradient = jax.tree.map(lambda summed, own: summed / count + own, gradient, own)
        return loss.sum() / count + penalty, gradient

    def _span(self, first: jax.Array, count: int) -> Arrays:
        if isinstance(self.data[0], SparseRows):
            return span(self.data, first, count)
        return super()._span(first, count)


def add_weighted(total: jax.Array, rows: Features, weights: jax.Array) -> jax.Array:
    """total + Σ_i rows_i·weights_i."""
    if isinstance(rows, SparseRows):
        return rows.add_weighted(total, weights)
    return (total + (weights.T @ rows).T).astype(total.dtype)


def chunk_length(features: Features, count: int) -> int:
    """Of equal chunks. Sparse ones copy no rows, and long ones keep the params in the cache."""
    most = _SPARSE_CHUNK_SIZE if isinstance(features, SparseRows) else CHUNK_SIZE
    return -(-count // -(-count // most))


def gather(data: Rows, indices: jax.Array) -> Rows:
    features, targets = data
    rows = features[indices] if isinstance(features, SparseRows) else take(features, indices)
    return rows, jax.tree.map(lambda leaf: take(leaf, indices), targets)


def span(data: Rows, first: jax.Array, count: int) -> Rows:
    features, targets = data
    if isinstance(features, SparseRows):
        return features.span(first, count), span_of(targets, first, count)
    return span_of(data, first, count)


def fold(add_chunk: Callable[..., T], total: T, chunks: Chunks, count: int, width: int) -> T:
    """Folds over equal chunks of rows. The last repeats some, which are marked as not real."""

    @jax.checkpoint  # Reverse mode keeps no chunk.
    def step(chunk: jax.Array, total: T) -> T:
        first = jnp.minimum(chunk * width, count - width).astype(jnp.int32)
        real = first + jnp.arange(width, dtype=jnp.int32) >= chunk * width
        return add_chunk(total, *chunks(first, width), real)

    return jax.lax.fori_loop(0, -(-count // width), step, total)
