"""Tells a run that has blown up, with finite numbers, from one that is only noisy.

The records say cheaply whether a run ended well above its start. Only then is more computed, to
see whether anything ordinary explains that. docs/runs.md states the rule.
"""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import copy_like, nodes_of_type, norm, select, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.records import objective
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._engine.step import take_step
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.methods._wrappers import evaluation_params

_LOSS_RISE = 0.25
_GRADIENT_GROWTH = 100
_NOISE_WIDTHS = 2
_SHARE_OF_FIT = 0.01
_NOISE_BATCHES = 32
_NEAR_START = 1 / 16
_PULLS = 32


def ended_higher(first: Arrays, last: Arrays) -> jax.Array:
    """From two pairs of loss and gradient norm. The norm tells where a constant hides the rise."""
    rise, steeper = last[0] - first[0], last[1] / _GRADIENT_GROWTH > first[1]
    return (rise > _LOSS_RISE * abs(first[0])) | (rise > 0) & steeper


def blew_up(setup: Setup, state: State, start: optax.Params, record: jax.Array) -> jax.Array:
    """Whether a state that is at `record` has blown up since `start`."""
    params, opt_state, _ = state.iterate
    start, optimizer = copy_like(start, params), setup.method.optimizer(params)
    first, last = ((state.records.loss[i], state.records.grad_norm[i]) for i in (0, record))
    if nodes_of_type(opt_state, ProximalState):
        # A start outside a constraint can have a lower loss than any point inside.
        pulled = _without_gradients(optimizer, start)
        there = copy_like(objective(setup.problem, optimizer, pulled, opt_state), first)
        start, first = select(there[0] > first[0], (pulled, there), (start, first))
    # A start that fits exactly has neither a loss nor any noise to compare with.
    at_zero = objective(setup.problem, optimizer, optax.tree.zeros_like(start), opt_state)[0]
    kept_the_fit = jnp.isfinite(at_zero) & (
        last[0] - first[0] < _SHARE_OF_FIT * (at_zero - first[0])
    )
    noise, change = _noise_and_change(setup, start, evaluation_params(params, opt_state))
    within_noise = jnp.maximum(change, first[1]) <= _NOISE_WIDTHS * noise
    return ended_higher(first, last) & ~kept_the_fit & ~within_noise


def _without_gradients(optimizer: TracedOptimizer, start: optax.Params) -> optax.Params:
    flat = Oracle.of_one_batch(lambda point: (jnp.zeros([]), optax.tree.zeros_like(point)))
    return jax.lax.fori_loop(
        0,
        _PULLS,
        lambda _, point: take_step(optimizer, flat, point[0], point[1], True)[:2],
        (start, optimizer.init(start)),
    )[0]


def _noise_and_change(
    setup: Setup, start: optax.Params, end: optax.Params
) -> tuple[jax.Array, jax.Array]:
    """How far the batches' gradients scatter at `start`, and how far the run has moved them."""
    problem, sizes = setup.problem, setup.method.sizes
    # Where gradients level off, the end understates the move. A point near the start does not.
    near = optax.tree.add_scale(start, _NEAR_START, optax.tree.sub(end, start))
    points = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, copy_like(near, start), end)

    def on_batch(previous: optax.Updates, key: jax.Array) -> tuple[optax.Updates, jax.Array]:
        batch = problem.fetch(problem.draw(key, (sizes.batch_size,), sizes.replace))
        grads = widen(jax.vmap(lambda point: problem.value_and_grad(point, batch)[1])(points))
        here, *others = (jax.tree.map(lambda leaf, i=i: leaf[i], grads) for i in range(3))
        return here, jnp.stack([norm(optax.tree.sub(x, here)) for x in (previous, *others)])

    keys = jax.random.split(jax.random.fold_in(setup.key, MAX_STEPS), _NOISE_BATCHES + 1)
    distances = jax.lax.scan(on_batch, widen(start), keys)[1][1:]
    between, to_near, to_end = jax.vmap(norm, 1)(distances) / _NOISE_BATCHES**0.5
    return between / 2**0.5, jnp.maximum(to_near / _NEAR_START, to_end)
