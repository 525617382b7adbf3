"""Advances the kernel snapshot by snapshot, for an optimizer that says when to stop.

The steps and their samples are those of `kernel.advance`. With no random iterate to pause for, the
loops are flatter, and XLA compiles each level of a small loop anew.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.lockstep import earliest
from hybrid_optax._base.trees import all_finite, copy_like, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._engine.setup import Iterate, Record, Setup, State
from hybrid_optax._engine.step import Stepper
from hybrid_optax._newton.status import RUNNING
from hybrid_optax._stages.handover import handover_state

_Carry: TypeAlias = tuple[jax.Array, State]


def has_stopped(state: State) -> bool:
    """For the host, which should not compile a comparison."""
    return int(handover_state(state.iterate.opt_state).status) != RUNNING


def _is_running(state: State) -> jax.Array:
    return handover_state(state.iterate.opt_state).status == RUNNING


def advance(setup: Setup, state: State, begin: jax.Array, end: jax.Array) -> State:
    """As `kernel.advance`. A record is what the snapshot found, so it needs no pass of its own.

    Under `vmap`, an entry that has stopped stands still until all have.
    """
    stepper = Stepper(setup, setup.method.optimizer(state.iterate.params), state.pick)
    stage_length = setup.method.sizes.num_steps

    def unfinished(carry: _Carry) -> jax.Array:
        any_running = earliest((~_is_running(carry[1])).astype(jnp.int32)) == 0
        return (carry[0] < end) & any_running

    def snapshot_is_due(carry: _Carry) -> jax.Array:
        return (carry[0] < end) & (carry[0] % stage_length == 0)

    def snapshot(carry: _Carry) -> _Carry:
        position, state = carry
        iterate = stepper.snapshot_step(state.iterate, position)
        state = state._replace(iterate=_if_running(_is_running(state), iterate, state.iterate))
        return position + 1, _recorded(setup, state, position // stage_length)

    def block_then_snapshot(carry: _Carry) -> _Carry:
        position, state = carry
        position, iterate = stepper.rest_of_block(state.iterate, position, end)
        state = state._replace(iterate=_if_running(_is_running(state), iterate, state.iterate))
        # It turns once at most. A `cond` would copy the state.
        return jax.lax.while_loop(snapshot_is_due, snapshot, (position, state))

    turn = snapshot if stage_length == 1 else block_then_snapshot
    return jax.lax.while_loop(unfinished, turn, (jnp.maximum(begin, 0), state))[1]


def _recorded(setup: Setup, state: State, number: jax.Array) -> State:
    found = handover_state(state.iterate.opt_state)
    record = Record(found.loss, found.grad_norm, metrics_at(setup.metrics, found.inner.best_params))
    records = jax.tree.map(
        lambda column, new: jax.lax.dynamic_update_index_in_dim(column, new, number, 0),
        state.records,
        copy_like(record, state.records),
    )
    return state._replace(records=records, succeeded=all_finite(record[:2]))


@jax.custom_batching.custom_vmap
def _if_running(running: jax.Array, moved: Iterate, still: Iterate) -> Iterate:
    """Outside `vmap`, the loop would have ended, so there is nothing to choose."""
    return moved


@_if_running.def_vmap
def _for_those_running(size: int, batched: Arrays, *args: Arrays) -> tuple[Iterate, Arrays]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)
