"""Distinguishes a run that has diverged, though its numbers are finite, from a noisy one.

The records show cheaply whether a run ended well above its start. Only then does `blew_up` evaluate
more gradients, to see whether something harmless explains the rise. See docs/reference/runs.md.
"""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import copy_like, nodes_of_type, norm, select, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.kernel import take_step
from hybrid_optax._engine.records import objective
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._traced import Oracle, TracedOptimizer
from hybrid_optax.methods._wrappers import evaluation_params

_LOSS_RISE = 0.25  # A rise by this fraction of the initial loss is suspect.
_GRADIENT_GROWTH = 100  # So is any rise, if the gradient norm has grown by this factor.
_NOISE_DEVIATIONS = 2  # A change of gradient within this many standard deviations is noise.
_NEGLIGIBLE_RISE = 0.01  # A rise below this fraction of f(0) − f(start) is negligible.
_NOISE_BATCHES = 32
_NEAR_START = 1 / 16  # The fraction of the way from start to end where the gradient is also probed.
_PROJECTION_STEPS = 32


def ended_higher(first: Arrays, last: Arrays) -> jax.Array:
    """Returns whether a run ended well above its start, from two (loss, gradient norm) pairs.

    The gradient norm reveals a rise that looks small beside a large constant in the loss.
    """
    rise, steeper = last[0] - first[0], last[1] / _GRADIENT_GROWTH > first[1]
    return (rise > _LOSS_RISE * abs(first[0])) | (rise > 0) & steeper


def blew_up(setup: Setup, state: State, start: optax.Params, record: jax.Array) -> jax.Array:
    """Returns whether a run that began at `start` has diverged by the record numbered `record`.

    It has if it ended well above its start, unless the rise is negligible beside f(0) − f(start) or
    is explained by the noise of the batches.
    """
    params, opt_state, _ = state.iterate
    start, optimizer = copy_like(start, params), setup.method.optimizer(params)
    first, last = ((state.records.loss[i], state.records.grad_norm[i]) for i in (0, record))
    if nodes_of_type(opt_state, ProximalState):
        # A start outside a constraint can have a lower loss than any point inside.
        projected = _project(optimizer, start)
        at_projected = copy_like(objective(setup.problem, optimizer, projected, opt_state), first)
        start, first = select(at_projected[0] > first[0], (projected, at_projected), (start, first))
    # A start that fits exactly has neither a loss nor any noise to compare with.
    loss_at_zero = objective(setup.problem, optimizer, optax.tree.zeros_like(start), opt_state)[0]
    is_negligible = jnp.isfinite(loss_at_zero) & (
        last[0] - first[0] < _NEGLIGIBLE_RISE * (loss_at_zero - first[0])
    )
    noise, change = _noise_and_change(setup, start, evaluation_params(params, opt_state))
    within_noise = jnp.maximum(change, first[1]) <= _NOISE_DEVIATIONS * noise
    return ended_higher(first, last) & ~is_negligible & ~within_noise


def _project(optimizer: TracedOptimizer, start: optax.Params) -> optax.Params:
    """Moves `start` towards the feasible set, by proximal steps with a zero gradient."""
    zero_oracle = Oracle.of_one_batch(lambda point: (jnp.zeros([]), optax.tree.zeros_like(point)))
    return jax.lax.fori_loop(
        0,
        _PROJECTION_STEPS,
        lambda _, point: take_step(optimizer, zero_oracle, point[0], point[1], True)[:2],
        (start, optimizer.init(start)),
    )[0]


def _noise_and_change(
    setup: Setup, start: optax.Params, end: optax.Params
) -> tuple[jax.Array, jax.Array]:
    """Returns the standard deviation of the batch gradient at `start`, and its change by `end`.

    Both are root mean squares over fresh batches.
    """
    problem, sizes = setup.problem, setup.method.sizes
    # Gradients that saturate change little however far the run went, so also extrapolate the
    # change from a point near the start.
    near = optax.tree.add_scale(start, _NEAR_START, optax.tree.sub(end, start))
    points = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, copy_like(near, start), end)

    def on_batch(previous: optax.Updates, key: jax.Array) -> tuple[optax.Updates, jax.Array]:
        batch = problem.fetch(problem.draw(key, (sizes.batch_size,), sizes.replace))
        grads = widen(jax.vmap(lambda point: problem.value_and_grad(point, batch)[1])(points))
        at_start, *others = (jax.tree.map(lambda leaf, i=i: leaf[i], grads) for i in range(3))
        return at_start, jnp.stack([norm(optax.tree.sub(x, at_start)) for x in (previous, *others)])

    keys = jax.random.split(jax.random.fold_in(setup.key, MAX_STEPS), _NOISE_BATCHES + 1)
    # The first batch has no previous gradient to be compared with, so its row is dropped.
    distances = jax.lax.scan(on_batch, widen(start), keys)[1][1:]
    between_batches, to_near, to_end = jax.vmap(norm, 1)(distances) / _NOISE_BATCHES**0.5
    return between_batches / 2**0.5, jnp.maximum(to_near / _NEAR_START, to_end)
