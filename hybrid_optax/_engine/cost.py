"""Counts single-sample gradients, in two int32 words, since JAX has no int64 unless x64 is on."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._engine.setup import Iterate, Setup
from hybrid_optax.methods._traced import TracedOptimizer

WORD = 2**30
_HALF_WORD = 2**15

Count: TypeAlias = tuple[jax.Array, jax.Array]


def _batch_sizes(setup: Setup) -> np.ndarray:
    """The first and the second batch, of a step from a snapshot and of a plain step."""
    first, second = setup.method.sizes.batches
    return np.array([[setup.snapshot_size, second], [first, second]], np.int64)


def planned(setup: Setup, optimizer: TracedOptimizer, iterate: Iterate) -> Count:
    """The cost up to each record, as far as it is known before the run."""
    passes = np.array([optimizer.planned_cost(*iterate[:2], restart) for restart in (True, False)])
    snapshot_cost, step_cost = ((passes + [1, 0]) * _batch_sizes(setup)).sum(axis=1)
    steps = setup.record_positions
    snapshots = -(-steps // setup.method.sizes.num_steps)
    high, low = np.divmod(snapshots * snapshot_cost + (steps - snapshots) * step_cost, WORD)
    return jnp.asarray(high, jnp.int32), jnp.asarray(low, jnp.int32)


def with_unplanned(setup: Setup, count: Count, unplanned: jax.Array) -> Count:
    """Adds the passes made before each record beyond the plan. They may be negative."""
    passes = jnp.divmod(jnp.cumsum(unplanned, axis=0, dtype=jnp.int32), _HALF_WORD)
    sizes = [part.astype(np.int32) for part in np.divmod(_batch_sizes(setup), _HALF_WORD)]
    # Long multiplication in half words, so that no partial product overflows.
    products = jnp.stack([mine * size[None] for mine in passes for size in sizes])
    carried, kept = (
        part.sum(axis=(2, 3), dtype=jnp.int32) for part in jnp.divmod(products, _HALF_WORD)
    )
    high, low = count
    digits = (low % _HALF_WORD + kept[3], low // _HALF_WORD + carried[3] + kept[1] + kept[2])
    middle = digits[1] + digits[0] // _HALF_WORD
    high += carried[0] * _HALF_WORD + kept[0] + carried[1] + carried[2] + middle // _HALF_WORD
    return high, middle % _HALF_WORD * _HALF_WORD + digits[0] % _HALF_WORD
