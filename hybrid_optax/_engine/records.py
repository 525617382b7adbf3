"""What a record holds."""

from collections.abc import Mapping

import optax

from hybrid_optax._base.trees import copy_like, nodes_of_type
from hybrid_optax._engine.setup import Iterate, Record, Setup
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer


def measure(setup: Setup, optimizer: TracedOptimizer, iterate: Iterate) -> Record:
    params, opt_state, _ = iterate
    loss, gradient = setup.problem.evaluate(params)
    grad_norm = optax.tree.norm(gradient)
    if nodes_of_type(opt_state, ProximalState):
        # Only the link knows its penalty and step, so restart it here and discard the update.
        exact = (loss, copy_like(gradient, params))
        oracle = Oracle.of_one_batch(lambda _: exact)
        probed = optimizer.update(exact, opt_state, params, oracle, restart=True)[1]
        link = nodes_of_type(probed, ProximalState)[-1]
        loss, grad_norm = loss + link.penalty, link.mapping_norm
    if isinstance(setup.metrics, Mapping):
        metrics = {name: metric(params) for name, metric in setup.metrics.items()}
    else:
        metrics = setup.metrics(params)
    record = Record(loss, grad_norm, metrics)
    return copy_like(record, record)
