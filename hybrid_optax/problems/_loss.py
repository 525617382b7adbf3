"""Calls and captures a user's loss."""

from collections.abc import Callable, Collection
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._tracing.capture import capture
from hybrid_optax.problems._batches import Batch, ValueAndGrad

Loss: TypeAlias = Callable[..., Scalar]
"""`loss(params, batch)`, or with `needs_key`, `loss(params, batch, key)`."""


def captured_loss(
    loss: Loss, needs_key: bool, params: optax.Params, batches: Collection[Batch]
) -> Loss:
    """Captures the loss together with its gradient, for batches shaped like these."""
    examples = [(params, *loss_arguments(batch, needs_key)) for batch in batches]
    return capture(loss, examples, with_gradient)


def loss_arguments(batch: Batch, needs_key: bool) -> tuple[Arrays, ...]:
    """Returns the arguments that the loss takes after the params."""
    return batch if needs_key else batch[:1]


def loss_key(key: jax.Array) -> jax.Array:
    """Derives the loss's own key from the one that draws its samples."""
    return jax.random.fold_in(key, 2**31 - 1)  # Far from the indices that `split` uses.


def loss_keys(needs_key: bool, key: jax.Array, shape: tuple[int, ...]) -> jax.Array | None:
    """Returns one key for each batch of a draw of this shape, or None if the loss takes none."""
    return jax.random.split(loss_key(key), shape[:-1]) if needs_key else None


def with_gradient(loss: Loss) -> Callable[..., ValueAndGrad]:
    """Returns a function for the loss and its gradient, which checks that the loss is a scalar."""

    def checked(params: optax.Params, *batch: Arrays) -> Scalar:
        value = loss(params, *batch)
        shapes = jax.tree.map(jnp.shape, value)
        if shapes != ():
            raise ValueError(
                f"`loss` must return one number, the mean over the batch; got shape {shapes}. "
                "End it with jnp.mean, and pass other outputs as `metrics`."
            )
        return value

    def value_and_grad(params: optax.Params, *batch: Arrays) -> ValueAndGrad:
        value, gradient = jax.value_and_grad(checked)(params, *batch)
        # For complex params, the direction of descent is the conjugate of JAX's gradient.
        return value, optax.tree.conj(gradient)

    return value_and_grad
