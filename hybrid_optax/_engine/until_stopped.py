"""Advances the kernel snapshot by snapshot, for an optimizer that says when to stop."""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.trees import all_finite, copy_like, select
from hybrid_optax._engine.lockstep import earliest
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._engine.setup import Record, Setup, State
from hybrid_optax._engine.step import Stepper
from hybrid_optax._stages.stopping import RUNNING, stopping_state

_Carry: TypeAlias = tuple[jax.Array, State]


def is_running(state: State) -> jax.Array:
    return stopping_state(state.iterate.opt_state).status == RUNNING


def advance(setup: Setup, state: State, begin: jax.Array, end: jax.Array) -> State:
    """As `kernel.advance`. A record is what the snapshot found, so it needs no pass of its own.

    Under `vmap`, an entry that has stopped stands still until all have.
    """
    stepper = Stepper(setup, setup.method.optimizer(state.iterate.params), state.pick)
    stage_length = setup.method.sizes.num_steps

    def unfinished(carry: _Carry) -> jax.Array:
        any_running = earliest((~is_running(carry[1])).astype(jnp.int32)) == 0
        return (carry[0] < end) & any_running

    def to_next_record(carry: _Carry) -> _Carry:
        position, state = carry
        number = -(-position // stage_length)
        stop = jnp.minimum(number * stage_length + 1, end)
        iterate = stepper.run(state.iterate, position, stop)[0]
        iterate = select(is_running(state), iterate, state.iterate)
        found = stopping_state(iterate.opt_state)
        record = Record(
            found.loss, found.grad_norm, metrics_at(setup.metrics, found.inner.best_params)
        )
        records = jax.tree.map(
            lambda column, new: column.at[number].set(new),
            state.records,
            copy_like(record, state.records),
        )
        return stop, state._replace(
            iterate=iterate, records=records, succeeded=all_finite(record[:2])
        )

    return jax.lax.while_loop(unfinished, to_next_record, (jnp.maximum(begin, 0), state))[1]
