"""The kernel: the two pure functions, `init` and `advance`, that run every method.

A position is a number of updates, counted over all stages. A step's samples depend only on the key
and its position, so splitting a run into several calls of `advance` changes none of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import all_finite, copy_like
from hybrid_optax._engine import cost
from hybrid_optax._engine.records import measure
from hybrid_optax._engine.setup import Iterate, Record, Setup, State
from hybrid_optax._engine.step import StepCarry, Stepper
from hybrid_optax._tracing.lockstep import if_running, min_over_vmap
from hybrid_optax.problems._sampling import take_one

BEFORE_START = -1
"""The position of a state whose first record, at position 0, is still to be taken."""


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
        cost.planned_count(setup, optimizer, iterate),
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
        state = state._replace(grad_evals=cost.with_unplanned(setup, state.grad_evals, unplanned))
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
