"""The kernel that runs every method: `init`, then `advance`. Both are pure.

A position is a number of updates, counted over all stages. A step's samples depend on the key
and on its position alone, so cutting a run into pieces changes none of them.
"""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import all_finite, copy_like
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine import cost, until_stopped
from hybrid_optax._engine.records import measure
from hybrid_optax._engine.setup import Iterate, Record, Setup, State
from hybrid_optax._engine.step import Stepper

BEFORE_START = -1
"""The position of a state whose first record, at position 0, is still to be taken."""


def init(setup: Setup, params: optax.Params) -> State:
    """The state at `BEFORE_START`."""
    params = copy_like(params, params)
    optimizer = setup.method.optimizer(params)
    iterate = Iterate(params, optimizer.init(params), params)
    record = jax.eval_shape(measure, setup, optimizer, iterate)
    return State(
        iterate,
        _pick_iterate(setup),
        jax.tree.map(lambda x: jnp.zeros((setup.num_records + 1, *x.shape), x.dtype), record),
        cost.planned(setup, optimizer, iterate),
        jnp.ones([], bool),
    )


def take_first_record(setup: Setup, state: State) -> State:
    """From `BEFORE_START` to position 0, with no loop around it."""
    return state._replace(records=retake_record(setup, state, 0).records)


def retake_record(setup: Setup, state: State, number: ArrayLike) -> State:
    """For a state that is at the position of that record."""
    record = measure(setup, setup.method.optimizer(state.iterate.params), state.iterate)
    records = jax.tree.map(lambda column, new: column.at[number].set(new), state.records, record)
    return state._replace(records=records, succeeded=_succeeded(state.iterate, records))


def advance(setup: Setup, state: State, begin: jax.Array, end: jax.Array) -> State:
    """Takes a state from position `begin` to `end`, with the records in (begin, end]."""
    if setup.stops:
        return until_stopped.advance(setup, state, begin, end)
    optimizer = setup.method.optimizer(state.iterate.params)
    stepper = Stepper(setup, optimizer, state.pick)

    def up_to_record(iterate: Iterate, row: Arrays) -> tuple[Iterate, Arrays]:
        previous, position, record = row
        iterate, unplanned = stepper.run(
            iterate, jnp.maximum(previous, begin), jnp.minimum(position, end)
        )
        due = (begin < position) & (position <= end)
        record = jax.lax.cond(due, lambda: measure(setup, optimizer, iterate), lambda: record)
        return iterate, (record, unplanned)

    positions = jnp.asarray(setup.record_positions, jnp.int32)
    rows = (jnp.concatenate([positions[:1], positions[:-1]]), positions, state.records)
    iterate, (records, unplanned) = jax.lax.scan(up_to_record, state.iterate, rows)
    return state._replace(
        iterate=iterate,
        records=records,
        grad_evals=cost.corrected(setup, state.grad_evals, unplanned),
        succeeded=_succeeded(iterate, records),
    )


def _succeeded(iterate: Iterate, records: Record) -> jax.Array:
    return all_finite((iterate.params, records.loss, records.grad_norm))


def _pick_iterate(setup: Setup) -> jax.Array:
    if setup.stops:  # None is needed. Reading the key still puts the state on the key's devices.
        return 0 * jax.random.key_data(setup.key).sum().astype(jnp.int32)
    sizes, weights = setup.method.sizes, setup.method.iterate_weights
    key = jax.random.fold_in(setup.key, MAX_STEPS + 1)
    if weights is None:
        return jax.random.randint(key, [], 0, sizes.total_steps, jnp.int32)
    stage_key, step_key = jax.random.split(key)
    stage = jax.random.randint(stage_key, [], 0, sizes.num_stages, jnp.int32)
    step = jax.random.choice(step_key, sizes.num_steps, p=weights)
    return stage * sizes.num_steps + jnp.minimum(step, sizes.num_steps - 1).astype(jnp.int32)
