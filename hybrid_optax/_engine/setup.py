"""What a run is given, and what it carries."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._linear.wide import BlockSizes, Segments
from hybrid_optax.problems._problem import Problem

# This decides which samples a key gives, so saved runs depend on it.
_NUMBERS_PER_BLOCK = 2**13

Metric: TypeAlias = Callable[[optax.Params], Arrays]
Metrics: TypeAlias = Metric | Mapping[str, Metric]


class Monitor(NamedTuple):
    """Reads the state of an optimizer that decides for itself when the run ends.

    Such a run has a record after each snapshot, which costs no pass, and no random iterate.

    Attributes:
        status: Returns an integer that is 0 for as long as the run should go on.
        best: Returns the best params so far, their loss and their gradient's norm.
    """

    status: Callable[[optax.OptState], jax.Array]
    best: Callable[[optax.OptState], tuple[optax.Params, jax.Array, jax.Array]]


@pytree
class Setup:
    """All that stays fixed during a run. Under `vmap`, any leaf may carry the mapped axis."""

    method: CapturedMethod
    problem: Problem
    key: jax.Array
    metrics: Metrics
    num_records: int = static()
    monitor: Monitor | None = static(default=None)

    @property
    def snapshot_size(self) -> int:
        return self.problem.snapshot_size(self.method.sizes.init_batch_size)

    @property
    def block_length(self) -> int:
        """The steps whose samples are drawn at once. Blocks start after each snapshot."""
        problem, sizes = self.problem, self.method.sizes
        # A finite sum draws one index a sample, an expectation the sample itself.
        numbers = 1 if problem.size else problem.storage.numbers_per_sample
        most_steps = _NUMBERS_PER_BLOCK // (numbers * max(sizes.batches))
        return max(1, min(most_steps, sizes.num_steps - 1))

    @property
    def segments(self) -> Segments | None:
        """The problem's fast path for wide sparse rows, if it has one that suits the method."""
        if not self.method.is_linear:
            return None
        sizes = self.method.sizes
        steps_per_record = sizes.total_steps // max(self.num_records, 1)
        return self.problem.segments(
            BlockSizes(sum(sizes.batches), self.block_length, steps_per_record)
        )

    @property
    def record_positions(self) -> np.ndarray:
        """The updates made before each record: 0, then evenly spaced up to the last."""
        numbers = np.arange(self.num_records + 1, dtype=np.int64)
        if self.monitor is not None:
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
