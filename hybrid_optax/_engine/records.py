"""What a record holds."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import copy_like, map_nodes, nodes_of_type, norm
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Iterate, Metrics, Record, Setup
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.methods._wrappers import evaluation_params, whole_accumulation
from hybrid_optax.problems._problem import Problem


def measure(setup: Setup, optimizer: TracedOptimizer, iterate: Iterate) -> Record:
    if setup.monitor is None:
        params = evaluation_params(iterate.params, iterate.opt_state)
        loss, grad_norm = objective(setup.problem, optimizer, params, iterate.opt_state)
    else:
        params, loss, grad_norm = setup.monitor.best(iterate.opt_state)
    record = Record(loss, grad_norm, metrics_at(setup.metrics, params))
    return copy_like(record, record)


def metrics_at(metrics: Metrics, params: optax.Params) -> Arrays:
    if isinstance(metrics, Mapping):
        return {name: metric(params) for name, metric in metrics.items()}
    return metrics(params)


def objective(
    problem: Problem, optimizer: TracedOptimizer, params: optax.Params, opt_state: optax.OptState
) -> tuple[jax.Array, jax.Array]:
    """f and ‖∇f‖, or with proximal links f + ψ and the gradient mapping's norm."""
    loss, gradient = problem.evaluate(params)
    grad_norm = norm(gradient)
    if not nodes_of_type(opt_state, ProximalState):
        return loss, grad_norm

    # Only a link knows its penalty and step, so restart it here and discard the update. One that
    # a wrapper keeps from hearing of it is left with the values for no penalty.
    def blank(link: ProximalState) -> ProximalState:
        return copy_like(ProximalState(link.count, jnp.zeros([]), grad_norm), link)

    exact = (loss, copy_like(gradient, params))
    oracle = Oracle.of_one_batch(lambda _: exact)
    _, probed = whole_accumulation(
        lambda state: optimizer.update(exact, state, params, oracle, restart=True)[:2],
        map_nodes(blank, opt_state, ProximalState),
        params,
    )
    links = nodes_of_type(probed, ProximalState)
    mapping_norm = links[-1].mapping_norm
    if len(links) > 1 and nodes_of_type(opt_state, optax.MaskedState):
        # Each link has counted the plain gradient on the parts of the others.
        squares = sum(link.mapping_norm**2 - grad_norm**2 for link in links) + grad_norm**2
        mapping_norm = jnp.sqrt(jnp.maximum(squares, 0))
    return loss + sum(link.penalty for link in links), mapping_norm
