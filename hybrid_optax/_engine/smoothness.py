"""Estimates the smoothness L and the gradient variance σ² of the paper's assumptions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import broadcast_over_rows, split_exponent, times_power_of_two, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._problem import Batch, Problem

_NUMBERS_PER_CHUNK = 2**20  # Bounds the memory of the per-sample gradients computed at once.
_BELOW_ANY_EXPONENT = -(2**12)

# A pair (m, e) that stands for m·2^e. Power iteration gives a vector of norm L², and computing that
# norm directly would overflow float32 from L = 1e10 up.
_Scaled = tuple[Arrays, jax.Array]
_Gradient = Callable[[optax.Params], optax.Updates]


class Constants(NamedTuple):
    """Estimates of the smoothness and the gradient variance at one point.

    Attributes:
        smoothness: L, the average smoothness of the per-sample gradients.
        variance: σ², the variance of one sample's gradient.
        grad_evals: The cost in single-sample gradients. A Hessian-vector product counts as 2.
    """

    smoothness: jax.Array
    variance: jax.Array
    grad_evals: jax.Array


def estimate(
    problem: Problem, params: optax.Params, key: jax.Array, num_samples: int, num_iterations: int
) -> Constants:
    """Estimates L and σ² at `params`, from at most `num_samples` samples.

    L² is the largest eigenvalue of the mean of H_i², where H_i is one sample's Hessian, and is
    found by power iteration. σ² is the sample variance of the gradients, with Bessel's correction
    and, on a finite sum of n rows, the factor 1 − 1/n.
    """
    sample_key, direction_key = jax.random.split(key)
    count = min(num_samples, problem.size or num_samples)
    singles = problem.draw_singles(sample_key, count)

    def sample_mean(function: Callable[[_Gradient], _Scaled]) -> _Scaled:
        """Averages `function(grad)` over the samples, where `grad` is one sample's gradient."""

        def of_sample(drawn: Batch) -> _Scaled:
            batch = problem.fetch(drawn)
            return function(lambda point: problem.value_and_grad(point, batch)[1])

        return _mean(of_sample, singles, count, _NUMBERS_PER_CHUNK // optax.tree.size(params))

    def power_step(_: int, carry: _Scaled) -> _Scaled:
        length = optax.tree.norm(carry[0])
        unit = optax.tree.scale(1 / jnp.where(length == 0, 1, length), carry[0])

        def hessian_twice(grad: _Gradient) -> _Scaled:
            image, exponent = unit, jnp.int32(0)
            for _ in range(2):
                product = value_and_slope(grad, params, image)[1]
                image, added_exponent = split_exponent(widen(product))
                exponent += added_exponent
            return image, exponent

        return sample_mean(hessian_twice)

    start = (widen(optax.tree.random_like(direction_key, params)), jnp.int32(0))
    image, exponent = jax.lax.fori_loop(0, num_iterations, power_step, start)
    smoothness_mantissa = jnp.sqrt(times_power_of_two(optax.tree.norm(image), exponent % 2))

    mean = times_power_of_two(*sample_mean(lambda grad: split_exponent(widen(grad(params)))))

    def squared_error(grad: _Gradient) -> _Scaled:
        error, exponent = split_exponent(optax.tree.sub(grad(params), mean))
        return optax.tree.norm(error, squared=True), 2 * exponent

    mean_squared_error = times_power_of_two(*sample_mean(squared_error))
    population_factor = 1 if problem.size is None else 1 - 1 / problem.size
    return Constants(
        times_power_of_two(smoothness_mantissa, exponent // 2),
        mean_squared_error * (count / max(count - 1, 1) * population_factor),
        jnp.int32(count * (2 + 4 * num_iterations)),
    )


def _mean(
    function: Callable[[Batch], _Scaled], items: Batch, count: int, max_chunk_size: int
) -> _Scaled:
    """Returns the mean of `function` over the leading axis of `items`, in bounded memory."""
    chunk_size = max(1, min(count, max_chunk_size, 64))
    num_chunks = -(-count // chunk_size)
    positions = jnp.arange(num_chunks * chunk_size).reshape(num_chunks, chunk_size)

    def of_chunk(chunk: jax.Array) -> _Scaled:
        return jax.vmap(function)(jax.tree.map(lambda leaf: leaf[chunk % count], items))

    def add_chunk(total: _Scaled, chunk: jax.Array) -> tuple[_Scaled, None]:
        values, exponents = of_chunk(chunk)
        common_exponent = jnp.maximum(total[1], exponents.max())
        values = jax.vmap(times_power_of_two)(values, exponents - common_exponent)
        contribution = jax.tree.map(
            lambda leaf: (broadcast_over_rows(chunk < count, leaf) * leaf).sum(0) / count, values
        )
        return (
            optax.tree.add(times_power_of_two(total[0], total[1] - common_exponent), contribution),
            common_exponent,
        ), None

    shapes = jax.eval_shape(of_chunk, positions[0])[0]
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), shapes)
    return jax.lax.scan(add_chunk, (zero, jnp.int32(_BELOW_ANY_EXPONENT)), positions)[0]
