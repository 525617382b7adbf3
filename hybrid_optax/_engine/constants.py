"""Estimates the constants of the paper's assumptions from samples."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import copy_like, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._problem import Batch, Problem

_NUMBERS_PER_CHUNK = 2**20
_Gradient = Callable[[optax.Params], optax.Updates]


class Constants(NamedTuple):
    """Local estimates at one point.

    Attributes:
        smoothness: L, the average smoothness of the per-sample gradients.
        variance: σ², the variance of one sample's gradient.
        grad_evals: The cost in single-sample gradients; a Hessian-vector product counts as 2.
    """

    smoothness: jax.Array
    variance: jax.Array
    grad_evals: jax.Array


def estimate(
    problem: Problem, params: optax.Params, key: jax.Array, num_samples: int, num_iterations: int
) -> Constants:
    sample_key, direction_key = jax.random.split(key)
    count = min(num_samples, problem.size or num_samples)
    singles = problem.draw_singles(sample_key, count)

    def sample_mean(function: Callable[[_Gradient], Arrays]) -> Arrays:
        def of_sample(drawn: Batch) -> Arrays:
            batch = problem.fetch(drawn)
            return widen(function(lambda point: problem.value_and_grad(point, batch)[1]))

        return _mean(of_sample, singles, count, _NUMBERS_PER_CHUNK // optax.tree.size(params))

    def power_step(_: int, carry: tuple[Arrays, jax.Array]) -> tuple[Arrays, jax.Array]:
        direction, length = carry

        def hessian_twice(grad: _Gradient) -> Arrays:
            unit = optax.tree.scale(1 / jnp.where(length == 0, 1, length), direction)
            once = jax.jvp(grad, (params,), (copy_like(unit, params),))[1]
            return jax.jvp(grad, (params,), (once,))[1]

        image = sample_mean(hessian_twice)
        return image, optax.tree.norm(image)

    start = widen(optax.tree.random_like(direction_key, params))
    _, top = jax.lax.fori_loop(0, num_iterations, power_step, (start, optax.tree.norm(start)))

    mean = sample_mean(lambda grad: grad(params))
    spread = sample_mean(
        lambda grad: optax.tree.norm(optax.tree.sub(grad(params), mean), squared=True)
    )
    finite_share = 1 if problem.size is None else 1 - 1 / problem.size
    variance = spread * count / max(count - 1, 1) * finite_share
    return Constants(jnp.sqrt(top), variance, jnp.int32(count * (2 + 4 * num_iterations)))


def _mean(
    function: Callable[[Batch], Arrays], items: Batch, count: int, most_at_once: int
) -> Arrays:
    """The mean of `function` over the leading axis of `items`, in bounded memory."""
    width = max(1, min(count, most_at_once, 64))
    num_chunks = -(-count // width)
    positions = jnp.arange(num_chunks * width).reshape(num_chunks, width)

    def chunk_share(chunk: jax.Array) -> Arrays:
        values = jax.vmap(function)(jax.tree.map(lambda leaf: leaf[chunk % count], items))
        return jax.tree.map(
            lambda leaf: (leaf.T * (chunk < count)).T.sum(axis=0) / count,
            values,
        )

    zero = optax.tree.zeros_like(jax.eval_shape(chunk_share, positions[0]))
    return jax.lax.scan(
        lambda total, chunk: (optax.tree.add(total, chunk_share(chunk)), None), zero, positions
    )[0]
