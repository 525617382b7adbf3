"""Computes the numbers by which a checkpoint tells one job from another.

An optimizer and a loss are code, which cannot always be compared, but their outputs can. The loss
is evaluated at a fixed probe point, and the optimizer takes a few steps on a fixed problem.
"""

import dataclasses
from collections.abc import Container

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.trees import nodes_of_type, widen
from hybrid_optax._engine.setup import Setup
from hybrid_optax._engine.step import take_step
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax._transforms.newton.transformation import HybridNewtonState
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem

# These names are keys in a checkpoint's description, and also appear in its error messages.
OPTIMIZER = "the optimizer"
PROBLEM = "the problem's loss or data"
PROBLEM_AT_START = f"{PROBLEM}, as measured at the start"
# Replaces OPTIMIZER for an optimizer whose steps differ from those of the first release.
REVISED_OPTIMIZER = "the optimizer's steps"
# Replaces both for an optimizer that holds `hybrid_newton`, whose start differs from 4e4f6e9's.
NEWTON_OPTIMIZER = "the optimizer's first steps"


def fingerprint(setup: Setup, params: optax.Params) -> dict[str, jax.Array]:
    """Returns measurements of the starting params, the problem and the optimizer, by name."""
    optimizer = setup.method.optimizer(params)
    norms = jnp.stack(_trajectory_norms(optimizer, jax.tree.map(_pattern, params)))
    name = REVISED_OPTIMIZER if optimizer.revised else OPTIMIZER
    if nodes_of_type(optimizer.init(params), HybridNewtonState):
        name = NEWTON_OPTIMIZER
    return problem_fingerprint(params, setup.problem.evaluate(probe(params))) | {name: norms}


def is_outdated(saved_name: str, names: Container[str]) -> bool:
    """Returns whether a saved measurement is of steps that have changed since its release.

    `names` are those of this job's measurements.
    """
    if NEWTON_OPTIMIZER in names:
        return saved_name in (OPTIMIZER, REVISED_OPTIMIZER)
    return REVISED_OPTIMIZER in names and saved_name == OPTIMIZER


def problem_fingerprint(params: optax.Params, at_probe: ValueAndGrad) -> dict[str, jax.Array]:
    """Returns the fingerprint of the starting params and of the problem.

    `at_probe` is the problem's loss and gradient at the probe point.
    """
    shifted = optax.tree.add(widen(params), jax.tree.map(_pattern, params))
    return {
        "the initial params": jnp.stack([_norm(params), _norm(shifted)]),
        PROBLEM: loss_and_norm(at_probe),
    }


def is_undefined_at_probe(measured: dict[str, jax.Array]) -> bool:
    """Returns whether the loss or gradient there is not finite, and so would match any data."""
    return not np.isfinite(np.asarray(measured[PROBLEM])).all()


def loss_and_norm(value_and_grad: ValueAndGrad) -> jax.Array:
    """Returns the loss and the gradient norm as one array."""
    return jnp.stack([value_and_grad[0], _norm(value_and_grad[1])])


def problem_contents(problem: Problem) -> Contents:
    """Returns the numbers that a problem holds, other than its smoothness.

    The smoothness matters only through the method that uses it, which is compared separately.
    """
    return contents_of(PROBLEM, dataclasses.replace(problem, smoothness=None))


def probe(params: optax.Params) -> optax.Params:
    """Returns the point at which the problem is fingerprinted: `params` plus a fixed offset."""
    return optax.tree.add(params, jax.tree.map(_pattern, params))


def _pattern(leaf: jax.Array) -> jax.Array:
    """Returns a fixed pattern of small nonzero numbers in the shape and dtype of `leaf`."""
    wave = (jnp.arange(leaf.size) % 7 - 2.5) / 16
    return wave.reshape(leaf.shape).astype(leaf.dtype)


def _norm(tree: optax.Params) -> jax.Array:
    return optax.tree.norm(widen(tree))


def _trajectory_norms(optimizer: TracedOptimizer, pattern: optax.Params) -> list[jax.Array]:
    """Returns the norm of the params after each of four steps on shifted quadratics.

    The first gradient is zero, so the second step is proportional to 1 − β and reveals that weight,
    however small it is.
    """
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
