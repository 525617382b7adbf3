"""The expected loss over a distribution that can be sampled."""

import dataclasses
from collections.abc import Collection
from typing import Protocol, Self

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.trees import as_pytree, pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.capture import capture
from hybrid_optax.problems._problem import (
    Batch,
    Loss,
    Problem,
    Request,
    Storage,
    ValueAndGrad,
    batch_shapes,
    captured_loss,
    checked_smoothness,
    chunked_mean,
    loss_keys,
)
from hybrid_optax.problems._sampling import split_among_devices


class Sampler(Protocol):
    """A function `sample(key, size)` that returns a batch of independent samples."""

    def __call__(self, key: jax.Array, size: int, /) -> Arrays: ...


@pytree
class Expectation(Problem):
    """The expected loss over a distribution that can be sampled.

    Attributes:
        sample: The function that draws a batch.
        _eval_size: The number of samples that `evaluate` uses.
        _sample_size: The number of scalars in one sample.
    """

    _: dataclasses.KW_ONLY
    sample: Sampler
    _eval_size: int = static()
    _sample_size: int = static()

    @property
    def evaluation_size(self) -> int:
        return self._eval_size

    @property
    def storage(self) -> Storage:
        return Storage(self._sample_size)

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        examples = [(key, length) for length, key in batch_shapes(requests)]
        sample = capture(self.sample, examples)
        batches = [Batch(sample.output_shapes(key, length), key) for key, length in examples]
        loss = captured_loss(self.loss, self.needs_key, params, batches)
        return dataclasses.replace(self, sample=sample, loss=loss)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        def chunk(start: jax.Array, length: int) -> Arrays:
            samples = self.sample(jax.random.fold_in(key, start), length)
            return split_among_devices(samples, self.batch_sharding)

        return chunked_mean(self, params, key, count, chunk)

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        return Batch(self._samples(key, shape), loss_keys(self.needs_key, key, shape))

    def fetch(self, drawn: Batch) -> Batch:
        return Batch(split_among_devices(drawn.samples, self.batch_sharding), drawn.key)

    def _samples(self, key: jax.Array, shape: tuple[int, ...]) -> Arrays:
        if len(shape) > 1:
            keys = jax.random.split(key, shape[0])
            return jax.vmap(lambda key: self._samples(key, shape[1:]))(keys)
        return self.sample(key, shape[0])


def expectation(
    loss: Loss,
    sample: Sampler,
    smoothness: ArrayLike | None = None,
    *,
    needs_key: bool = False,
    eval_size: int = 4096,
) -> Problem:
    """Returns the problem of minimizing the expected loss over a distribution that you can sample.

    Args:
        loss: `loss(params, batch)`, the mean loss over a batch.
        sample: `sample(key, size)`, a JAX function that returns a batch of independent samples.
        smoothness: The Lipschitz constant L of the gradient. Without it, the named methods estimate
            it at the starting params.
        needs_key: Whether to call `loss(params, batch, key)`. All gradients on one batch share one
            key.
        eval_size: The size of the fixed sample on which the history is recorded. The recorded ‖∇f‖²
            cannot be trusted below about σ²/`eval_size`, where σ² is the variance of one sample's
            gradient.

    Returns:
        A `Problem` for `minimize`, `run` or `sweep`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.expectation(
        ...     lambda x, noise: jnp.mean((x - noise) ** 2),
        ...     lambda key, size: jax.random.normal(key, (size,)),
        ... )
        >>> round(float(problem.evaluate(0.0)[0]))
        1
    """
    sample = as_pytree("sample", sample)
    one_sample = jax.eval_shape(lambda: sample(jax.random.key(0), 1))
    return Expectation(
        loss=as_pytree("loss", loss),
        sample=sample,
        _sample_size=max(1, sum(leaf.size for leaf in jax.tree.leaves(one_sample))),
        smoothness=checked_smoothness(smoothness),
        size=None,
        needs_key=needs_key,
        _eval_size=whole_number("eval_size", eval_size),
    )
