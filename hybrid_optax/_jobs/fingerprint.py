"""Numbers that tell one job from another, for a checkpoint to check.

An optimizer and a loss are code, which cannot always be compared. What they compute can.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import widen
from hybrid_optax._engine.setup import Setup
from hybrid_optax._engine.step import take_step
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem

OPTIMIZER = "the optimizer"
PROBLEM = "the problem's loss or data"
PROBLEM_AT_START = f"{PROBLEM}, as measured at the start"
REVISED_OPTIMIZER = "the optimizer's steps"


def fingerprint(setup: Setup, params: optax.Params) -> dict[str, jax.Array]:
    optimizer = setup.method.optimizer(params)
    path = jnp.stack(_path(optimizer, jax.tree.map(_pattern, params)))
    name = REVISED_OPTIMIZER if optimizer.revised else OPTIMIZER
    return of_problem(params, setup.problem.evaluate(probe(params))) | {name: path}


def of_problem(params: optax.Params, at_probe: ValueAndGrad) -> dict[str, jax.Array]:
    shifted = optax.tree.add(widen(params), jax.tree.map(_pattern, params))
    return {
        "the initial params": jnp.stack([_norm(params), _norm(shifted)]),
        PROBLEM: loss_and_norm(at_probe),
    }


def loss_and_norm(found: ValueAndGrad) -> jax.Array:
    return jnp.stack([found[0], _norm(found[1])])


def problem_contents(problem: Problem) -> Contents:
    """Its smoothness counts only through the method that is given it."""
    return contents_of(PROBLEM, dataclasses.replace(problem, smoothness=None))


def probe(params: optax.Params) -> optax.Params:
    """Where the problem is evaluated."""
    return optax.tree.add(params, jax.tree.map(_pattern, params))


def _pattern(leaf: jax.Array) -> jax.Array:
    wave = (jnp.arange(leaf.size) % 7 - 2.5) / 16
    return wave.reshape(leaf.shape).astype(leaf.dtype)


def _norm(tree: optax.Params) -> jax.Array:
    return optax.tree.norm(widen(tree))


def _path(optimizer: TracedOptimizer, pattern: optax.Params) -> list[jax.Array]:
    """Steps on quadratics. The first gradient is zero, so the second move is in proportion to
    1 − β, however small that is."""
    params = optax.tree.zeros_like(pattern)
    state, norms = optimizer.init(params), []
    for shift, restart in ((0, True), (1, False), (4, True), (-2, False)):

        def value_and_grad(point: optax.Params, shift: int = shift) -> ValueAndGrad:
            offset = optax.tree.add_scale(point, shift, pattern)
            return optax.tree.norm(offset, squared=True) / 2, offset

        oracle = Oracle.of_one_batch(value_and_grad)
        params, state, _ = take_step(optimizer, oracle, params, state, restart)
        norms.append(_norm(params))
    return norms
