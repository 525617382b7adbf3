"""What a run is given, and what it carries."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._problem import Problem

# This decides which samples a key gives, so saved runs depend on it.
_NUMBERS_PER_BLOCK = 2**13

Metric: TypeAlias = Callable[[optax.Params], Arrays]
Metrics: TypeAlias = Metric | Mapping[str, Metric]


@pytree
class Setup:
    """All that stays fixed during a run. Under `vmap`, any leaf may carry the mapped axis.

    With `stops`, the optimizer says when to end, and there is a record after each snapshot.
    """

    method: CapturedMethod
    problem: Problem
    key: jax.Array
    metrics: Metrics
    num_records: int = static()
    stops: bool = static(default=False)

    @property
    def snapshot_size(self) -> int:
        return self.problem.snapshot_size(self.method.sizes.init_batch_size)

    @property
    def block_length(self) -> int:
        """The steps whose samples are drawn at once. Blocks start after each snapshot."""
        problem, sizes = self.problem, self.method.sizes
        # A finite sum draws one index a sample, an expectation the sample itself.
        numbers = 1 if problem.size else problem.numbers_per_sample
        most_steps = _NUMBERS_PER_BLOCK // (numbers * max(sizes.batches))
        return max(1, min(most_steps, sizes.num_steps - 1))

    @property
    def record_positions(self) -> np.ndarray:
        """The updates made before each record: 0, then evenly spaced up to the last."""
        numbers = np.arange(self.num_records + 1, dtype=np.int64)
        if self.stops:
            return numbers * self.method.sizes.num_steps + 1
        return numbers * self.method.sizes.total_steps // self.num_records


# A checkpoint stores the leaves of the classes below under the names of their fields.
class Iterate(NamedTuple):
    params: optax.Params
    opt_state: optax.OptState
    sampled_params: optax.Params


class Record(NamedTuple):
    loss: jax.Array
    grad_norm: jax.Array
    metrics: Arrays


class State(NamedTuple):
    """All that a run carries from one step to the next.

    Attributes:
        iterate: Where it is.
        pick: The number of updates before the random iterate. Drawing it first spares storing any.
        records: Every record, zero until it is taken.
        grad_evals: The cost up to each record, as two words.
        succeeded: Whether the params and the records are finite.
    """

    iterate: Iterate
    pick: jax.Array
    records: Record
    grad_evals: tuple[jax.Array, jax.Array]
    succeeded: jax.Array
