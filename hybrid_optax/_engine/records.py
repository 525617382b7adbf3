"""Measures a run's records, and counts the single-sample gradients up to each.

JAX has no int64 unless x64 is on, so a count is two int32 words that stand for high·WORD + low.
Most of the cost is planned, that is, known before the run. An optimizer with branches or loops of
unknown length adds an unplanned part as it runs.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.trees import copy_like, map_nodes, nodes_of_type, norm
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Iterate, Metrics, Record, Setup, StateMetrics
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._traced import Oracle, TracedOptimizer
from hybrid_optax.methods._wrappers import accumulate_until_emitted, evaluation_params
from hybrid_optax.problems._problem import Problem

WORD = 2**30
_HALF_WORD = 2**15

Count: TypeAlias = tuple[jax.Array, jax.Array]


def measure(setup: Setup, optimizer: TracedOptimizer, iterate: Iterate) -> Record:
    """Returns the record of an iterate.

    With a monitor, the record is of the best params so far, whose loss and gradient norm the
    optimizer's state already holds.
    """
    if setup.monitor is None:
        params = evaluation_params(iterate.params, iterate.opt_state)
        loss, grad_norm = objective(setup.problem, optimizer, params, iterate.opt_state)
    else:
        params, loss, grad_norm = setup.monitor.best(iterate.opt_state)
    of_state = metrics_at(setup.state_metrics, params, iterate.opt_state)
    record = Record(loss, grad_norm, _merged(metrics_at(setup.metrics, params), of_state))
    return copy_like(record, record)


def metrics_at(metrics: Metrics | StateMetrics, *arguments: Arrays) -> Arrays:
    """Evaluates a dict of metrics, or a single metric function."""
    if isinstance(metrics, Mapping):
        return {name: metric(*arguments) for name, metric in metrics.items()}
    return metrics(*arguments)


def _merged(of_params: Arrays, of_state: Arrays) -> Arrays:
    for one, other in ((of_params, of_state), (of_state, of_params)):
        if isinstance(other, dict) and not other:
            return one
    if not (isinstance(of_params, dict) and isinstance(of_state, dict)):
        raise ValueError(
            "`metrics` and `state_metrics` share history.metrics, so both need names. Pass dicts, "
            'such as {"error": function}.'
        )
    if both := of_params.keys() & of_state.keys():
        raise ValueError(f"`metrics` and `state_metrics` both have {sorted(both)}. Rename one.")
    return of_params | of_state


def objective(
    problem: Problem, optimizer: TracedOptimizer, params: optax.Params, opt_state: optax.OptState
) -> tuple[jax.Array, jax.Array]:
    """Returns f and ‖∇f‖, or in a proximal run f + ψ and the norm of the gradient mapping."""
    loss, gradient = problem.evaluate(params)
    grad_norm = norm(gradient)
    if not nodes_of_type(opt_state, ProximalState):
        return loss, grad_norm

    # Only a proximal transformation knows its penalty and step size, so run a restart update,
    # read the resulting state and discard the update. If a wrapper keeps the restart from reaching
    # the transformation, its state keeps the values set here, which are those for ψ = 0.
    def without_penalty(prox_state: ProximalState) -> ProximalState:
        return copy_like(ProximalState(prox_state.count, jnp.zeros([]), grad_norm), prox_state)

    exact = (loss, copy_like(gradient, params))
    oracle = Oracle.of_one_batch(lambda _: exact)
    _, updated_state = accumulate_until_emitted(
        lambda state: optimizer.update(exact, state, params, oracle, restart=True)[:2],
        map_nodes(without_penalty, opt_state, ProximalState),
        params,
    )
    prox_states = nodes_of_type(updated_state, ProximalState)
    mapping_norm = prox_states[-1].mapping_norm
    if len(prox_states) > 1 and nodes_of_type(opt_state, optax.MaskedState):
        # Each norm includes the plain gradient on the params that the other masks cover.
        squares = (
            sum(prox_state.mapping_norm**2 - grad_norm**2 for prox_state in prox_states)
            + grad_norm**2
        )
        mapping_norm = jnp.sqrt(jnp.maximum(squares, 0))
    return loss + sum(prox_state.penalty for prox_state in prox_states), mapping_norm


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
