"""How long the running means of `hybrid_newton` remember, and what they admit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hybrid_optax._transforms.step_rule import at_most_one, long_memory

_WARM_UP, _SHARE_IN_WARM_UP = 30, 0.5
MEDIUM_MEMORY = 0.03
_MOST_DEVIATIONS = 3


class Clock(NamedTuple):
    """One step's place in the run.

    Attributes:
        count: The steps before it, as a float.
        is_early: Whether it is one of the first few, in which the metric changes too fast to trust.
        share: The newest value's share in a long mean.
    """

    count: jax.Array  # type: ignore[assignment]
    is_early: jax.Array
    share: jax.Array


def clock_at(count: jax.Array, weight: jax.Array) -> Clock:
    """A mean spans the last third of the run, or less if v itself forgets sooner."""
    is_early = count <= _WARM_UP
    share = jnp.maximum(long_memory(count).astype(weight.dtype), jnp.minimum(weight, MEDIUM_MEMORY))
    return Clock(
        count.astype(weight.dtype), is_early, jnp.where(is_early, _SHARE_IN_WARM_UP, share)
    )


def truncation(length: jax.Array, usual: jax.Array, clock: Clock) -> jax.Array:
    """The factor that keeps one sample from shifting the run's mean by over 3 standard errors."""
    return jnp.where(usual > 0, at_most_one(_MOST_DEVIATIONS * clock.count**0.5 * usual, length), 1)
