"""The fixed inputs of a run (`Setup`), and the state that changes as it advances (`State`)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._linear.wide import Segments
from hybrid_optax.problems._problem import BlockSizes, Problem

# Limits the random numbers that a block draws for each of the two batches. It determines which
# samples a key gives, so saved runs depend on it.
_NUMBERS_PER_BLOCK = 2**13

MetricFn: TypeAlias = Callable[[optax.Params], Arrays]
Metrics: TypeAlias = MetricFn | Mapping[str, MetricFn]
StateMetric: TypeAlias = Callable[[optax.Params, optax.OptState], Arrays]
StateMetrics: TypeAlias = StateMetric | Mapping[str, StateMetric]


class Monitor(NamedTuple):
    """Functions that read the state of an optimizer that decides for itself when to stop.

    A monitored run keeps no random iterate. It takes a record after each snapshot, which is read
    from the state and so needs no pass over the data.

    Attributes:
        status: Returns an integer that is 0 for as long as the run should go on.
        best: Returns the best params so far, their loss and their gradient norm.
    """

    status: Callable[[optax.OptState], jax.Array]
    best: Callable[[optax.OptState], tuple[optax.Params, jax.Array, jax.Array]]


@pytree
class Setup:
    """Everything that stays fixed during a run. Under `vmap`, any leaf may be batched.

    Attributes:
        method: The optimizer, with its batch sizes and step counts.
        problem: The problem, with its functions captured.
        key: The random key that determines every sample.
        metrics: The user's metrics, captured.
        num_records: The number of records after the initial one.
        monitor: Reads the state of an optimizer that stops by itself, or is None.
        state_metrics: The user's metrics of the params and the optimizer's state, captured.
    """

    method: CapturedMethod
    problem: Problem
    key: jax.Array
    metrics: Metrics
    num_records: int = static()
    monitor: Monitor | None = static(default=None)
    state_metrics: StateMetrics = dataclasses.field(default_factory=dict)

    @property
    def snapshot_size(self) -> int:
        return self.problem.snapshot_size(self.method.sizes.init_batch_size)

    @property
    def block_length(self) -> int:
        """The number of steps whose samples are drawn together. A block follows each snapshot."""
        problem, sizes = self.problem, self.method.sizes
        # A finite sum draws one index per sample, and an expectation draws the whole sample.
        numbers_per_sample = 1 if problem.size else problem.storage.numbers_per_sample
        max_steps = _NUMBERS_PER_BLOCK // (numbers_per_sample * max(sizes.batches))
        return max(1, min(max_steps, sizes.num_steps - 1))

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
        """The number of updates made before each record.

        These are evenly spaced from 0 to the last update, or with a monitor follow each snapshot.
        """
        indices = np.arange(self.num_records + 1, dtype=np.int64)
        if self.monitor is not None:
            return indices * self.method.sizes.num_steps + 1
        return indices * self.method.sizes.total_steps // self.num_records


# A checkpoint stores the leaves of the classes below under the names of their fields.
class Iterate(NamedTuple):
    """The part of a run's state that the steps update.

    Attributes:
        params: The current params.
        opt_state: The optimizer's state.
        sampled_params: The random iterate, or the starting params until the run has passed it.
    """

    params: optax.Params
    opt_state: optax.OptState
    sampled_params: optax.Params


class Record(NamedTuple):
    """One entry of a run's history, or all of them stacked along a leading axis.

    Attributes:
        loss: f, or f + ψ in a proximal run.
        grad_norm: ‖∇f‖, or the norm of the gradient mapping in a proximal run.
        metrics: The values of the user's metrics.
    """

    loss: jax.Array
    grad_norm: jax.Array
    metrics: Arrays


class State(NamedTuple):
    """The whole state of a run, which is what a checkpoint stores.

    Attributes:
        iterate: The current params, the optimizer's state and the random iterate.
        pick: The position of the random iterate. It is drawn at the start, so that no other iterate
            has to be stored.
        records: All records, stacked. Each is zero until it is taken.
        grad_evals: The single-sample gradients up to each record, as a high and a low int32 word.
        succeeded: Whether the params, the recorded losses and the gradient norms are all finite.
    """

    iterate: Iterate
    pick: jax.Array
    records: Record
    grad_evals: tuple[jax.Array, jax.Array]
    succeeded: jax.Array
