"""Turns a driver's state into a result."""

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._engine.divergence import blew_up, ended_higher
from hybrid_optax._engine.results import History, Result
from hybrid_optax._engine.setup import State
from hybrid_optax._jobs.advice import warn_of_divergence
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.work import KernelWork, Loop
from hybrid_optax.methods._wrappers import evaluation_params, has_separate_evaluation_params


def result_of(work: KernelWork, *, warns: bool = True) -> Result:
    """Returns the result at the last record. With `warns`, it warns if the run has diverged."""
    state = work.recorded
    with work.placement.tracing():
        history = History(*state.records, *state.grad_evals)
        if work.records_done < work.num_records:
            position = work.position_of(work.records_done)
            taken = slice(np.searchsorted(work.positions, position, side="right"))
            entry_axes = (slice(None),) * state.succeeded.ndim
            history = jax.tree.map(lambda leaf: leaf[*entry_axes, taken], history)
        params, opt_state, sampled = state.iterate
        if has_separate_evaluation_params(opt_state):
            params = work.code.jit(_evaluation_params)(work.loop, state)
        succeeded = _succeeded(work, history)
        result = Result(params, sampled, opt_state, history, succeeded, work.constants)
        finished = work.loop.finish(result)
    if warns and has_failed(result):
        warn_of_divergence(result)
    return work.placement.to_user_mesh(finished)


def has_failed(result: Result) -> bool:
    """Returns whether any entry is known to have diverged. Under a trace, this is False."""
    return not (is_traced(result.succeeded) or np.asarray(result.succeeded).all())


def _succeeded(work: KernelWork, history: History) -> jax.Array:
    """Returns, for each entry, whether it has stayed finite and has not diverged.

    Outside `jit`, the full test of divergence is compiled only if an entry ended well above its
    start.
    """
    state = work.recorded
    if work.records_done == 0:
        return state.succeeded
    loss, norm, succeeded = history.loss, history.grad_norm, state.succeeded
    if not is_traced(state):
        loss, norm, succeeded = jax.device_get((loss, norm, succeeded))
    with np.errstate(all="ignore"):
        higher = ended_higher(*((loss[..., i], norm[..., i]) for i in (0, -1)))
    suspect = (higher & succeeded).any()

    def full_test() -> jax.Array:
        compiled = work.code.jit(_not_blown_up, static_argnums=(4,))
        record = np.int32(work.records_done)
        loop = work.with_setup(work.feed.with_any_window()) if work.feed else work.loop
        return compiled(loop, state, work.params, record, work.placement.mesh)

    if is_traced(suspect):
        return jax.lax.cond(suspect, full_test, lambda: state.succeeded)
    return full_test() if suspect else state.succeeded


def _evaluation_params(loop: Loop, state: State) -> optax.Params:
    return loop.map_entries(lambda _, *point: evaluation_params(*point), state.iterate[:2])


def _not_blown_up(
    loop: Loop, state: State, start: optax.Params, record: jax.Array, mesh: Mesh | None
) -> jax.Array:
    return replicate(state.succeeded & ~loop.map_entries(blew_up, (state,), start, record), mesh)
