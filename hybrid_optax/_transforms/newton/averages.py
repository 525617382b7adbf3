"""The rates of the running means in `hybrid_newton`, and the truncation of their samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hybrid_optax._transforms.step_rule import MEDIUM_MEAN_RATE, capped_ratio, long_mean_rate

_MAX_STANDARD_ERRORS = 3  # The furthest that one sample may shift the mean of the whole run.


class Schedule(NamedTuple):
    """The values of the averaging schedule at one step.

    Attributes:
        count: The number of earlier steps, as a float.
        in_warm_up: Whether this step belongs to the start, in which the preconditioner changes too
            fast for lengths in its metric to be reliable.
        rate: The weight of the newest value in a long-term running mean.
    """

    count: jax.Array  # type: ignore[assignment]
    in_warm_up: jax.Array
    rate: jax.Array


def schedule_at(
    count: jax.Array, gain: jax.Array, in_warm_up: jax.Array, warm_up_rate: jax.Array
) -> Schedule:
    """Returns the schedule after `count` steps, given the Kalman gain 1 − β of the estimate v.

    After the warm-up, a long-term mean spans the last third of the run. If v forgets sooner than
    that, so does the mean, down to the span of a medium-term mean.
    """
    rate = jnp.maximum(long_mean_rate(count), jnp.minimum(gain, MEDIUM_MEAN_RATE))
    rate = jnp.where(in_warm_up, warm_up_rate, rate)
    return Schedule(count.astype(gain.dtype), in_warm_up, rate.astype(gain.dtype))


def truncation_factor(length: jax.Array, typical: jax.Array, schedule: Schedule) -> jax.Array:
    """Returns the factor that shortens a sample to at most 3√count times the `typical` length.

    One sample then cannot shift the mean of the run by over three standard errors. The factor is 1
    while no typical length is known.
    """
    return jnp.where(
        typical > 0, capped_ratio(_MAX_STANDARD_ERRORS * schedule.count**0.5 * typical, length), 1
    )
