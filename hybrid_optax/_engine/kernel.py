"""The kernel: the two pure functions, `init` and `advance`, that run every method.

A position is a number of updates, counted over all stages. A step's samples depend only on the key
and its position, so splitting a run into several calls of `advance` changes none of them.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import all_finite, copy_like
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.records import measure, planned_count, with_unplanned
from hybrid_optax._engine.setup import Iterate, Record, Setup, State
from hybrid_optax._tracing.sharing import if_running, min_over_vmap
from hybrid_optax.methods._traced import Oracle, TracedOptimizer
from hybrid_optax.problems._problem import Batch, Problem, ValueAndGrad
from hybrid_optax.problems._sampling import take_one

BEFORE_START = -1
"""The position of a state whose first record, at position 0, is still to be taken."""

# The params, the optimizer's state and the unplanned cost.
_LoopState: TypeAlias = tuple[optax.Params, optax.OptState, Arrays]


class _Carry(NamedTuple):
    """The carry of the loop in `advance`.

    Attributes:
        position: The number of updates made so far.
        next_record: The index of the next record to take.
        iterate: The iterate at `position`.
        records: All records, stacked.
        unplanned: The passes beyond the planned cost between each record and the one before it, or
            None for an optimizer whose cost is fixed.
    """

    position: jax.Array
    next_record: jax.Array
    iterate: Iterate
    records: Record
    unplanned: jax.Array | None


def init(setup: Setup, params: optax.Params) -> State:
    """Returns the initial state, whose position is `BEFORE_START`."""
    params = copy_like(params, params)
    optimizer = setup.method.optimizer(params)
    iterate = Iterate(params, optimizer.init(params), params)
    record = jax.eval_shape(measure, setup, optimizer, iterate)
    return State(
        iterate,
        _draw_sampled_position(setup),
        jax.tree.map(lambda x: jnp.zeros((setup.num_records + 1, *x.shape), x.dtype), record),
        planned_count(setup, optimizer, iterate),
        jnp.ones([], bool),
    )


def take_first_record(setup: Setup, state: State) -> State:
    """Advances a state from `BEFORE_START` to position 0, without the loop of `advance`."""
    return state._replace(records=retake_record(setup, state, 0).records)


def retake_record(setup: Setup, state: State, number: ArrayLike) -> State:
    """Measures the current iterate and stores it as record `number`.

    The state must be at the position of that record.
    """
    record = measure(setup, setup.method.optimizer(state.iterate.params), state.iterate)
    records = _with_record(state.records, number, record)
    return state._replace(records=records, succeeded=_succeeded(state.iterate, records))


def advance(setup: Setup, state: State, begin: jax.Array, end: jax.Array) -> State:
    """Advances a state from position `begin` to `end`, taking the records in (begin, end].

    A monitor can stop it sooner. Under `vmap`, an entry that has stopped stays unchanged until all
    have. The loop has as few levels as possible, because XLA compiles each level of a small loop
    again.
    """
    optimizer, monitor = setup.method.optimizer(state.iterate.params), setup.monitor
    stepper = Stepper(setup, optimizer, state.pick if monitor is None else None)
    positions = jnp.asarray(np.append(setup.record_positions, MAX_STEPS + 1), jnp.int32)

    def is_unfinished(carry: _Carry) -> jax.Array:
        has_work = (carry.position < end) | (take_one(positions, carry.next_record) <= end)
        if monitor is None:
            return has_work
        return has_work & (min_over_vmap(abs(monitor.status(carry.iterate.opt_state))) == 0)

    def steps_then_record(carry: _Carry) -> _Carry:
        number, unplanned = carry.next_record, carry.unplanned
        due_at = take_one(positions, number)
        no_cost = None if unplanned is None else jnp.zeros_like(unplanned[0])
        position, iterate, new_cost = stepper.block_then_snapshot(
            StepCarry(carry.position, carry.iterate, no_cost), jnp.minimum(due_at, end)
        )
        if monitor is not None:
            is_running = monitor.status(carry.iterate.opt_state) == 0
            iterate = if_running(is_running, iterate, carry.iterate)
        if unplanned is not None:
            unplanned = unplanned.at[number].add(new_cost)

        is_due = position == due_at
        record = jax.lax.cond(
            is_due,
            lambda: measure(setup, optimizer, iterate),
            lambda: take_one(carry.records, number),
        )
        records = _with_record(carry.records, number, record)
        return _Carry(position, number + is_due, iterate, records, unplanned)

    start = _Carry(
        jnp.maximum(begin, 0),
        jnp.sum(positions <= begin, dtype=jnp.int32),
        state.iterate,
        state.records,
        None if optimizer.has_fixed_cost else jnp.zeros((setup.num_records + 1, 2, 2), jnp.int32),
    )
    _, _, iterate, records, unplanned = jax.lax.while_loop(is_unfinished, steps_then_record, start)
    if unplanned is not None:
        state = state._replace(grad_evals=with_unplanned(setup, state.grad_evals, unplanned))
    return state._replace(iterate=iterate, records=records, succeeded=_succeeded(iterate, records))


def has_stopped(setup: Setup, state: State) -> bool:
    """Returns whether the monitor has ended the run. This runs on the host and compiles nothing."""
    return setup.monitor is not None and int(setup.monitor.status(state.iterate.opt_state)) != 0


def _with_record(records: Record, number: ArrayLike, record: Record) -> Record:
    def written(column: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            column, new, number, 0, allow_negative_indices=False
        )

    return jax.tree.map(written, records, record)


def _succeeded(iterate: Iterate, records: Record) -> jax.Array:
    return all_finite((iterate.params, records.loss, records.grad_norm))


def _draw_sampled_position(setup: Setup) -> jax.Array:
    """Draws the position of the random iterate, uniformly or by the method's iterate weights."""
    if setup.monitor is not None:
        # No random iterate is needed. Reading the key still puts the state on the key's devices.
        return 0 * jax.random.key_data(setup.key).sum().astype(jnp.int32)
    sizes, weights = setup.method.sizes, setup.method.iterate_weights
    key = jax.random.fold_in(setup.key, MAX_STEPS + 1)
    if weights is None:
        return jax.random.randint(key, [], 0, sizes.total_steps, jnp.int32)
    stage_key, step_key = jax.random.split(key)
    stage = jax.random.randint(stage_key, [], 0, sizes.num_stages, jnp.int32)
    step = jax.random.choice(step_key, sizes.num_steps, p=weights)
    return stage * sizes.num_steps + jnp.minimum(step, sizes.num_steps - 1).astype(jnp.int32)


def take_step(
    optimizer: TracedOptimizer,
    oracle: Oracle,
    params: optax.Params,
    opt_state: optax.OptState,
    restart: bool,
    ends_stage: ArrayLike = False,
) -> _LoopState:
    """Applies one update of the optimizer.

    Returns:
        The next params, the next optimizer state, and the passes over the first and the second
        batch that the update made beyond its planned cost.
    """
    value_and_grad = oracle.value_and_grad(params)
    updates, next_state, cost = optimizer.update(
        value_and_grad, opt_state, params, oracle, restart, ends_stage
    )
    unplanned = cost - optimizer.planned_cost(params, opt_state, restart)
    return optax.apply_updates(params, updates), next_state, unplanned


class StepCarry(NamedTuple):
    """The values that are carried from one step to the next.

    Attributes:
        position: The number of updates made so far.
        iterate: The iterate at that position.
        unplanned: The passes beyond the planned cost. Row 0 is for snapshot steps and row 1 for
            plain steps; the columns are the first and the second batch. It is None for an optimizer
            whose cost is fixed.
    """

    position: jax.Array
    iterate: Iterate
    unplanned: jax.Array | None


class Stepper:
    """Takes the steps of a run.

    A stage begins with a snapshot step, which restarts the optimizer from a large-batch gradient.
    Its remaining, plain steps are grouped into blocks, whose samples are drawn together.

    Attributes:
        sampled_position: The position of the random iterate, or None if none is kept.
    """

    def __init__(
        self, setup: Setup, optimizer: TracedOptimizer, sampled_position: jax.Array | None
    ) -> None:
        self.setup, self.optimizer, self.sampled_position = setup, optimizer, sampled_position
        self.problem, self.sizes = setup.problem, setup.method.sizes
        self.block_length, self.segments = setup.block_length, setup.segments

    def block_then_snapshot(self, carry: StepCarry, end: jax.Array) -> StepCarry:
        """Finishes the current block, then takes a snapshot step if one is due. Stops at `end`."""

        def is_snapshot_due(carry: StepCarry) -> jax.Array:
            return (carry.position < end) & (carry.position % self.sizes.num_steps == 0)

        if self.sizes.num_steps > 1:
            carry = self._rest_of_block(carry, end)
        # A `while_loop` stands in for a `cond`, which would copy the state.
        return jax.lax.while_loop(is_snapshot_due, self._snapshot_step, carry)

    def _snapshot_step(self, carry: StepCarry) -> StepCarry:
        """Takes the first step of a stage, with the snapshot in place of the first batch."""
        problem, sizes = self.problem, self.sizes
        key, second_key = jax.random.split(jax.random.fold_in(self.setup.key, carry.position))

        def snapshot(params: optax.Params) -> ValueAndGrad:
            value, gradient = problem.snapshot(params, key, self.setup.snapshot_size, sizes.replace)
            return value, copy_like(gradient, params)

        second = problem.draw(second_key, (sizes.second_batch_size,), sizes.replace)
        oracle = self._oracle(problem, second, second)._replace(value_and_grad=snapshot)
        params, opt_state, cost = take_step(self.optimizer, oracle, *carry.iterate[:2], True)
        iterate = Iterate(params, opt_state, self._sampled_params(carry))
        return StepCarry(carry.position + 1, iterate, _add_passes(carry.unplanned, 0, cost))

    def _rest_of_block(self, carry: StepCarry, end: jax.Array) -> StepCarry:
        """Takes the remaining plain steps of the current block, or none if a snapshot is next."""
        block_start, stop = self._block_around(carry.position, end)
        if self.sampled_position is not None:
            # Stop at the random iterate to copy it, so that no step has to test for it.
            stop = min_over_vmap(
                jnp.where(
                    carry.position < self.sampled_position,
                    jnp.minimum(self.sampled_position, stop),
                    stop,
                )
            )
        block_batches = self._draw_block(jax.random.fold_in(self.setup.key, block_start))
        last_of_stage = self.sizes.num_steps - 1 - block_start % self.sizes.num_steps

        def one_step(
            optimizer: TracedOptimizer, oracle: Oracle, index: jax.Array, loop_state: _LoopState
        ) -> _LoopState:
            params, opt_state, cost = take_step(
                optimizer, oracle, *loop_state[:2], False, index == last_of_stage
            )
            return params, opt_state, _add_passes(loop_state[2], 1, cost)

        def full_step(index: jax.Array, loop_state: _LoopState) -> _LoopState:
            oracle = self._oracle(self.problem, *take_one(block_batches, index))
            return one_step(self.optimizer, oracle, index, loop_state)

        def narrow_steps(
            problem: Problem,
            batches: list[Batch],
            begin: jax.Array,
            end: jax.Array,
            start: _LoopState,
        ) -> _LoopState:
            """Takes steps on a problem that is restricted to the columns that its batches use."""
            optimizer = self.setup.method.optimizer(start[0])

            def narrow_step(index: jax.Array, loop_state: _LoopState) -> _LoopState:
                oracle = self._oracle(problem, *take_one(batches, index - begin))
                return one_step(optimizer, oracle, index, loop_state)

            return jax.lax.fori_loop(begin, end, narrow_step, start)

        span = carry.position - block_start, stop - block_start
        loop_state = (*carry.iterate[:2], carry.unplanned)
        if self.segments is None:
            loop_state = jax.lax.fori_loop(*span, full_step, loop_state)
        else:
            reached, loop_state = self.segments.take(narrow_steps, block_batches, *span, loop_state)
            stop = block_start + reached
        return StepCarry(
            stop, Iterate(loop_state[0], loop_state[1], self._sampled_params(carry)), loop_state[2]
        )

    def _block_around(self, position: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns where the block around `position` starts, and where its steps stop.

        The stop is at most `end`. If a snapshot is next, both equal `position`.
        """
        num_steps, length = self.sizes.num_steps, self.block_length
        step = position % num_steps
        start = position - jnp.maximum(step - 1, 0) % length
        count = jnp.minimum(length - (position - start), num_steps - step)
        return start, position + jnp.where(step == 0, 0, jnp.minimum(count, end - position))

    def _draw_block(self, key: jax.Array) -> list[Batch]:
        """Draws the first and the second batch for every step of a block."""
        sizes, length = self.sizes, self.block_length
        if sizes.second_batch_size == sizes.batch_size:
            count = 1 + self.setup.method.reads_second_batch
            drawn = self.problem.draw(key, (count, length, sizes.batch_size), sizes.replace)
            return [jax.tree.map(lambda leaf, i=i: leaf[i], drawn) for i in (0, count - 1)]
        return [
            self.problem.draw(batch_key, (length, size), sizes.replace)
            for batch_key, size in zip(jax.random.split(key), sizes.batches, strict=True)
        ]

    def _oracle(self, problem: Problem, first: Batch, second: Batch) -> Oracle:
        """Returns the loss and gradient functions of one step, on its two drawn batches."""
        first_batch, second_batch = problem.fetch(first), problem.fetch(second)
        oracle = Oracle(
            value_and_grad=lambda params: problem.value_and_grad(params, first_batch),
            second_grad=lambda params: problem.value_and_grad(params, second_batch)[1],
            second_grad_diff=lambda params, earlier: problem.grad_diff(
                params, earlier, second_batch
            ),
        )
        table = self.setup.method.table
        if table is None:
            return oracle
        if table.slopes_shape is not None and (linear := problem.hints.linear) is not None:
            return oracle._replace(
                rows=lambda params, _: (first.samples, linear.slopes(params, first_batch)),
                sum_rows=lambda zeros, slopes: linear.add_rows(zeros, first_batch, slopes),
            )
        # Both functions call `_row_terms`, and the compiler merges the two calls.
        return oracle._replace(
            rows=lambda params, _: (first.samples, _row_terms(problem, params, first)[1]),
            value_and_grad=lambda params: jax.tree.map(
                lambda terms: terms.mean(axis=0), _row_terms(problem, params, first)
            ),
        )

    def _sampled_params(self, carry: StepCarry) -> optax.Params:
        """Returns the random iterate: the current params at its position, else the stored ones."""
        params, _, sampled = carry.iterate
        if self.sampled_position is None:
            return sampled
        return optax.tree.where(carry.position == self.sampled_position, params, sampled)


def _add_passes(unplanned: jax.Array | None, row: int, passes: jax.Array) -> jax.Array | None:
    return None if unplanned is None else unplanned.at[row].add(passes)


def _row_terms(problem: Problem, params: optax.Params, drawn: Batch) -> ValueAndGrad:
    """Returns the loss and gradient of each row of a drawn batch."""

    def of_row(sample: Arrays) -> ValueAndGrad:
        single = jax.tree.map(lambda leaf: leaf[None], sample)
        return problem.value_and_grad(params, problem.fetch(Batch(single, drawn.key)))

    return jax.vmap(of_row)(drawn.samples)
