"""Counts the single-sample gradients that a run evaluates.

JAX has no int64 unless x64 is on, so a count is a pair of int32 words that stands for high·WORD +
low. Most of the cost is planned, that is, known before the run. An optimizer with branches or loops
of unknown length adds an unplanned part as it runs.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._engine.setup import Iterate, Setup
from hybrid_optax.methods._traced import TracedOptimizer

WORD = 2**30
_HALF_WORD = 2**15

Count: TypeAlias = tuple[jax.Array, jax.Array]


def planned_count(setup: Setup, optimizer: TracedOptimizer, iterate: Iterate) -> Count:
    """Returns the cost up to each record, as far as it is known before the run."""
    batch_sizes = setup.method.batch_sizes(setup.problem)
    snapshot_cost, step_cost = optimizer.planned_gradients(*iterate[:2], batch_sizes)
    steps = setup.record_positions
    snapshots = -(-steps // setup.method.sizes.num_steps)
    high, low = np.divmod(snapshots * snapshot_cost + (steps - snapshots) * step_cost, WORD)
    return jnp.asarray(high, jnp.int32), jnp.asarray(low, jnp.int32)


def with_unplanned(setup: Setup, count: Count, unplanned: jax.Array) -> Count:
    """Returns `count` with the cost of the unplanned passes added.

    `unplanned[r, kind, batch]` holds the passes made between records r − 1 and r, with the last two
    axes as in `batch_sizes`. An entry is negative where fewer were made than planned.
    """
    passes = jnp.divmod(jnp.cumsum(unplanned, axis=0, dtype=jnp.int32), _HALF_WORD)
    batch_sizes = setup.method.batch_sizes(setup.problem)
    sizes = [part.astype(np.int32) for part in np.divmod(batch_sizes, _HALF_WORD)]
    # Long multiplication in half words, so that no partial product overflows.
    products = jnp.stack([half * size[None] for half in passes for size in sizes])
    carries, remainders = (
        part.sum(axis=(2, 3), dtype=jnp.int32) for part in jnp.divmod(products, _HALF_WORD)
    )
    high, low = count
    digits = (
        low % _HALF_WORD + remainders[3],
        low // _HALF_WORD + carries[3] + remainders[1] + remainders[2],
    )
    middle = digits[1] + digits[0] // _HALF_WORD
    high += carries[0] * _HALF_WORD + remainders[0] + carries[1] + carries[2] + middle // _HALF_WORD
    return high, middle % _HALF_WORD * _HALF_WORD + digits[0] % _HALF_WORD
