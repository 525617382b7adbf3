"""A finite sum whose loss depends on each row only through its product with the params.

A row's gradient is then the row times its slope, ∂loss/∂prediction. Sums and differences of
gradients are therefore formed on the slopes.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import add_compensated, broadcast_over_rows, pytree, real_dtype, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._compat.retired_members import RetiredLinearMembers
from hybrid_optax.problems._batches import CHUNK_SIZE, Batch, ValueAndGrad
from hybrid_optax.problems._chunks import Chunks
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._sampling import slice_rows, take

_SPARSE_CHUNK_SIZE = 2**13

Rows: TypeAlias = tuple[Features, Arrays]
"""The features, and the other data of each row, such as labels and weights."""


class LinearLoss(abc.ABC):
    """The loss of a linear model, split into the terms of the rows and a regularizer."""

    @abc.abstractmethod
    def __call__(self, params: optax.Params, batch: Rows) -> jax.Array:
        """Returns the mean loss of a batch plus the regularizer."""

    @abc.abstractmethod
    def terms(
        self, params: optax.Params, rows: Features, targets: Arrays, /
    ) -> tuple[jax.Array, jax.Array]:
        """Returns each row's loss and its slopes, ∂loss/∂prediction."""

    @abc.abstractmethod
    def curvatures(self, params: optax.Params, rows: Features, targets: Arrays, /) -> jax.Array:
        """Returns each row's ∂²loss/∂prediction², for a model with one output."""

    def standardize_rows(self, rows: Features, params: optax.Params) -> Features:
        """Returns the rows that multiply the coefficients, after any centring and scaling."""
        return rows

    @abc.abstractmethod
    def regularizer_terms(self, params: optax.Params) -> ValueAndGrad:
        """Returns the regularizer's value and gradient."""

    @abc.abstractmethod
    def add_rows(self, total: optax.Updates, rows: Features, slopes: jax.Array) -> optax.Updates:
        """Returns `total` plus the sum of the gradients that the rows have with these slopes."""


@pytree
class LinearModel(FiniteSum, RetiredLinearMembers):
    """A finite sum with a `LinearLoss`, whose data are the features and the targets."""

    _: dataclasses.KW_ONLY
    loss: LinearLoss

    @property
    def num_features(self) -> int:
        """The number of columns of X."""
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
        """Returns the difference of two gradients, subtracting slopes to sum the rows only once."""
        now, before = (self.loss.terms(point, *batch.samples)[1] for point in (params, earlier))
        change = optax.tree.sub(*(self.loss.regularizer_terms(x)[1] for x in (params, earlier)))
        return self.loss.add_rows(change, batch.samples[0], (now - before) / len(now))

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient over `count` rows.

        All chunks add into one gradient, so the cost of a sparse chunk does not depend on the
        number of columns.
        """
        params = jax.tree.map(jnp.asarray, params)

        def add_chunk(
            total: ValueAndGrad, rows: Features, targets: Arrays, is_new: jax.Array
        ) -> ValueAndGrad:
            losses, slopes = self.loss.terms(params, rows, targets)
            loss = add_compensated(total[0], jnp.sum(losses * is_new, dtype=total[0].dtype))
            return loss, self.loss.add_rows(
                total[1], rows, broadcast_over_rows(is_new, slopes) * slopes
            )

        zero = jnp.zeros(2, real_dtype(params)), optax.tree.zeros_like(widen(params))
        chunks = self.chunks(key, count, replace)
        loss, gradient = fold(add_chunk, zero, chunks, count, chunk_length(self.data[0], count))
        penalty, penalty_gradient = self.loss.regularizer_terms(params)
        gradient = jax.tree.map(
            lambda summed, term: summed / count + term, gradient, penalty_gradient
        )
        return loss.sum() / count + penalty, gradient

    def chunks(self, key: jax.Array, count: int, replace: bool) -> Chunks:
        if count == self.size and isinstance(self.data[0], SparseRows):
            return functools.partial(span, self.data)
        return super().chunks(key, count, replace)


def add_weighted(total: jax.Array, rows: Features, weights: jax.Array) -> jax.Array:
    """Returns total + Σ_i rows_i·weights_i."""
    if isinstance(rows, SparseRows):
        return rows.add_weighted(total, weights)
    return (total + (weights.T @ rows).T).astype(total.dtype)


def chunk_length(features: Features, count: int) -> int:
    """Returns the length of the equal chunks into which `count` rows are split.

    Sparse chunks are longer: they copy no rows, and a long chunk keeps the params in the cache.
    """
    max_length = _SPARSE_CHUNK_SIZE if isinstance(features, SparseRows) else CHUNK_SIZE
    return -(-count // -(-count // max_length))


def gather(data: Rows, indices: jax.Array) -> Rows:
    """Returns the features and targets of the rows at `indices`."""
    features, targets = data
    rows = features[indices] if isinstance(features, SparseRows) else take(features, indices)
    return rows, jax.tree.map(lambda leaf: take(leaf, indices), targets)


def span(data: Rows, first: jax.Array, count: int) -> Rows:
    """Returns the features and targets of `count` consecutive rows, starting at `first`."""
    features, targets = data
    if isinstance(features, SparseRows):
        return features.span(first, count), slice_rows(targets, first, count)
    return slice_rows(data, first, count)


def fold(add_chunk: Callable[..., T], total: T, chunks: Chunks, count: int, length: int) -> T:
    """Applies `total = add_chunk(total, rows, targets, is_new)` to chunks of `length` rows.

    The last chunk overlaps the one before it, so that all have the same length. The mask `is_new`
    is False for the rows that it repeats.
    """

    @jax.checkpoint  # Reverse mode recomputes each chunk instead of storing it.
    def step(chunk: jax.Array, total: T) -> T:
        first = jnp.minimum(chunk * length, count - length).astype(jnp.int32)
        is_new = first + jnp.arange(length, dtype=jnp.int32) >= chunk * length
        return add_chunk(total, *chunks(first, length), is_new)

    return jax.lax.fori_loop(0, -(-count // length), step, total)
