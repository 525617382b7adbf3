"""Computes the mean loss and gradient over many samples, in bounded memory."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import add_compensated, copy_like, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import CHUNK_SIZE, Batch, ValueAndGrad
from hybrid_optax.problems._loss import loss_key
from hybrid_optax.problems._problem import Problem

Chunks: TypeAlias = Callable[[jax.Array, int], Arrays]
"""`chunks(first, count)` returns `count` of a snapshot's rows, starting at `first`."""


def chunked_mean(
    problem: Problem, params: optax.Params, key: jax.Array, count: int, chunks: Chunks
) -> ValueAndGrad:
    """Returns the mean loss and gradient over `count` samples, computed a chunk at a time.

    A user's loss cannot mask out padding, so the rows that fill no chunk form a shorter batch.
    """

    def add_chunk(total: ValueAndGrad, start: jax.Array, length: int) -> ValueAndGrad:
        chunk_key = jax.random.fold_in(loss_key(key), start) if problem.needs_key else None
        batch = Batch(chunks(start, length), chunk_key)
        return add_weighted_term(total, length / count, problem.value_and_grad(params, batch))

    def adder(length: int) -> Callable[..., ValueAndGrad]:
        # Reverse mode recomputes each chunk instead of storing it. `length` is closed over, since
        # with `static_argnums` JAX would keep the tracers alive.
        return jax.checkpoint(lambda start, total: add_chunk(total, start, length))

    num_chunks, remainder = divmod(count, CHUNK_SIZE)
    total = zero_total(params)
    if num_chunks:
        add = adder(CHUNK_SIZE)
        total = jax.lax.fori_loop(0, num_chunks, lambda i, total: add(i * CHUNK_SIZE, total), total)
    if remainder:
        total = adder(remainder)(jnp.int32(count - remainder), total)
    return total[0].sum(), total[1]


def zero_total(params: optax.Params) -> ValueAndGrad:
    """Returns a zero loss and gradient in which to accumulate chunks.

    The loss is a compensated sum: a value and its rounding error, to be added at the end.
    """
    return optax.tree.zeros_like(widen((jnp.zeros(2), params)))


def add_weighted_term(total: ValueAndGrad, share: ArrayLike, term: ValueAndGrad) -> ValueAndGrad:
    """Returns `total + share * term`, for a `total` in the form of `zero_total`."""
    loss, gradient = widen(term)
    gradient = optax.tree.add_scale(total[1], share, gradient)
    return copy_like((add_compensated(total[0], share * loss), gradient), total)
