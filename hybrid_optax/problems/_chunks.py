"""The mean loss and gradient over many samples, in bounded memory."""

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
"""`chunks(first, count)` gives some of a snapshot's rows."""


def chunked_mean(
    problem: Problem, params: optax.Params, key: jax.Array, count: int, chunks: Chunks
) -> ValueAndGrad:
    """A loss cannot be masked, so the rest that fills no chunk is a shorter batch."""

    def add_chunk(total: ValueAndGrad, start: jax.Array, length: int) -> ValueAndGrad:
        own_key = jax.random.fold_in(loss_key(key), start) if problem.needs_key else None
        batch = Batch(chunks(start, length), own_key)
        return add_share(total, length / count, problem.value_and_grad(params, batch))

    def adder(length: int) -> Callable[..., ValueAndGrad]:
        # Reverse mode keeps no chunk. With `static_argnums`, JAX would keep our tracers alive.
        return jax.checkpoint(lambda start, total: add_chunk(total, start, length))

    num_chunks, rest = divmod(count, CHUNK_SIZE)
    total = zero_total(params)
    if num_chunks:
        add = adder(CHUNK_SIZE)
        total = jax.lax.fori_loop(0, num_chunks, lambda i, total: add(i * CHUNK_SIZE, total), total)
    if rest:
        total = adder(rest)(jnp.int32(count - rest), total)
    return total[0].sum(), total[1]


def zero_total(params: optax.Params) -> ValueAndGrad:
    """To add chunks to. Its loss is a value and a rounding error, to be summed at the end."""
    return optax.tree.zeros_like(widen((jnp.zeros(2), params)))


def add_share(total: ValueAndGrad, share: ArrayLike, term: ValueAndGrad) -> ValueAndGrad:
    loss, gradient = widen(term)
    gradient = optax.tree.add_scale(total[1], share, gradient)
    return copy_like((add_compensated(total[0], share * loss), gradient), total)
