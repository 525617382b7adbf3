"""A preconditioner P = QᵀQ, learnt by whitening Hessian-vector products and gradient noise.

Each step probes the Hessian H with a vector z of random signs. Q is updated so that the response
QHQᵀz becomes equally long in all directions, at which point P is a multiple of H⁻¹. The determinant
of Q stays 1, so that lengths in its metric are comparable across steps.
Compare Li's PSGD, arXiv:1512.04202. The `Schedule` of its running means serves the other parts too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.sharding import ravel
from hybrid_optax._base.trees import real_dot, real_dtype, select, widen, zero_on_devices_of
from hybrid_optax._base.types import Arrays
from hybrid_optax._transforms.packing import Packing, computed_once, map_stacked
from hybrid_optax._transforms.step_rule import (
    MEDIUM_MEAN_RATE,
    capped_ratio,
    constant_norm,
    long_mean_rate,
    ratio,
    running_mean,
    running_rms,
)

_MAX_STANDARD_ERRORS = 3  # The furthest that one sample may shift the mean of the whole run.

MAX_DENSE_SIZE = 512  # With more real params than this, Q is diagonal.
_NOISE_WEIGHT = 0.3  # The gradient noise's part in what is whitened. The responses are the rest.
_EQUAL_SCALE_RATIO = jnp.e  # Diagonal scales within this factor of 1 are applied as 1.
_JITTER = 16  # The relative size of the jitter, in multiples of √ε.
_MAX_RANK_ONE_RATE = 0.05

_matmul = functools.partial(jnp.matmul, precision="highest")


class Schedule(NamedTuple):
    """The values of the averaging schedule at one step.

    Attributes:
        count: The number of earlier steps, as a float.
        in_warm_up: Whether this step belongs to the start, in which the preconditioner changes too
            fast for lengths in its metric to be reliable.
        rate: The weight of the newest value in a long-term running mean.
    """

    count: jax.Array  # type: ignore[assignment]
    in_warm_up: jax.Array
    rate: jax.Array


def schedule_at(
    count: jax.Array, gain: jax.Array, in_warm_up: jax.Array, warm_up_rate: jax.Array
) -> Schedule:
    """Returns the schedule after `count` steps, given the Kalman gain 1 − β of the estimate v.

    After the warm-up, a long-term mean spans the last third of the run. If v forgets sooner than
    that, so does the mean, down to the span of a medium-term mean.
    """
    rate = jnp.maximum(long_mean_rate(count), jnp.minimum(gain, MEDIUM_MEAN_RATE))
    rate = jnp.where(in_warm_up, warm_up_rate, rate)
    return Schedule(count.astype(gain.dtype), in_warm_up, rate.astype(gain.dtype))


def truncation_factor(length: jax.Array, typical: jax.Array, schedule: Schedule) -> jax.Array:
    """Returns the factor that shortens a sample to at most 3√count times the `typical` length.

    One sample then cannot shift the mean of the run by over three standard errors. The factor is 1
    while no typical length is known.
    """
    return jnp.where(
        typical > 0, capped_ratio(_MAX_STANDARD_ERRORS * schedule.count**0.5 * typical, length), 1
    )


class PreconditionerState(NamedTuple):
    """The factor Q, and running statistics of the Hessian probes.

    Attributes:
        matrix: The dense Q for the raveled params, or the scalar 1 if Q is diagonal.
        diagonal: Each param's scale if Q is diagonal, and otherwise ones.
        response: The root mean square of ‖QHQᵀz‖.
        mean_eigenvalue: An estimate of the mean eigenvalue of QHQᵀ.
    """

    matrix: jax.Array
    diagonal: optax.Params
    response: jax.Array
    mean_eigenvalue: jax.Array

    @property
    def is_dense(self) -> bool:
        return self.matrix.ndim > 0

    def scales(self, like: optax.Params) -> optax.Params:
        """Returns the length of each column of Q, shaped as the params `like` are.

        In a diagonal Q each is shrunk towards the typical value 1. Those near it become exactly 1,
        which preserves a model's symmetries.
        """
        if self.is_dense:
            return jax.tree.map(abs, _unravel(_column_lengths(self.matrix), like))
        return jax.tree.map(
            lambda scale: scale / jnp.clip(scale, 1 / _EQUAL_SCALE_RATIO, _EQUAL_SCALE_RATIO),
            self.diagonal,
        )


def init(params: optax.Params) -> PreconditionerState:
    dtype = real_dtype(params)
    size = sum(part.size for part in jax.tree.leaves(jax.eval_shape(_split_complex, params)))
    matrix = jnp.eye(size, dtype=dtype) if 0 < size <= MAX_DENSE_SIZE else 1
    ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf, real_dtype(leaf)), widen(params))
    zeros = (zero_on_devices_of(params, dtype) for _ in range(2))
    return PreconditionerState(zero_on_devices_of(params, dtype) + matrix, ones, *zeros)


class Metric(NamedTuple):
    """Applies Q and Qᵀ, restricted to the params that are free to move.

    A whitened vector is one flat array if Q is dense, and a pytree like the params otherwise.

    Attributes:
        state: The state that holds Q.
        is_free: For each entry of the params, whether it is free to move.
    """

    state: PreconditionerState
    is_free: Arrays

    def whiten(self, gradient: optax.Updates) -> Arrays:
        """Returns Q·gradient."""
        gradient = self.free_part(gradient)
        if self.state.is_dense:
            # For a stack of gradients, XLA would otherwise transpose Q, which is far slower.
            return computed_once(_matmul(self.state.matrix, _ravel(gradient)))
        return optax.tree.mul(self.state.scales(gradient), gradient)

    def to_move(self, whitened: Arrays, like: optax.Params) -> optax.Params:
        """Returns Qᵀ·whitened, a direction in the space of the params, shaped as `like` is."""
        if not self.state.is_dense:
            return self.free_part(optax.tree.mul(self.state.scales(like), whitened))
        return self.free_part(_unravel(_matmul(whitened, self.state.matrix), like))

    def length(self, gradient: optax.Updates) -> jax.Array:
        """Returns ‖Q·gradient‖."""
        return constant_norm(self.whiten(gradient))

    def lengths(self, *gradients: optax.Updates) -> list[jax.Array]:
        """Returns the length of each of `gradients`, with one product by a dense Q."""
        if self.state.is_dense:
            return map_stacked(self.length, *gradients)
        # No length is negative. The select makes XLA take them in turn, in one buffer.
        lengths = [self.length(gradients[0])]
        for gradient in gradients[1:]:
            zeros = optax.tree.zeros_like(gradient)
            lengths.append(self.length(select(lengths[-1] < 0, zeros, gradient)))
        return lengths

    def free_part(self, tree: Arrays) -> Arrays:
        return jax.tree.map(lambda is_free, leaf: jnp.where(is_free, leaf, 0), self.is_free, tree)


def probe(state: PreconditionerState, count: jax.Array, packing: Packing) -> Arrays:
    """Returns random signs z, shaped like a whitened vector. They depend on `count` alone."""
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), count)
    if state.is_dense:
        return optax.tree.random_like(key, state.matrix[0], jax.random.rademacher)
    flips = packing.coin_flips(key)
    return jax.tree.map(lambda flip, x: 2 * flip.astype(x.dtype) - 1, flips, state.diagonal)


def learn(
    metric: Metric,
    is_flat: Arrays,
    signs: Arrays,
    hvp: optax.Updates,
    innovation: optax.Updates,
    innovation_rms: jax.Array,
    schedule: Schedule,
) -> PreconditionerState:
    """Updates Q from one Hessian-vector product and one sample of the gradient noise.

    `hvp` is HQᵀ·signs. `innovation` is the noise sample, and `innovation_rms` is its typical length
    after whitening. The noise supplies the scale where the Hessian is zero, as with an absolute
    loss. A param whose gradient `is_flat` keeps its scale.
    """
    state = metric.state
    if state.is_dense:
        hvp, innovation = (_add_jitter(tree, signs[::-1]) for tree in (hvp, innovation))
    response, noise = map_stacked(metric.whiten, hvp, innovation)
    length = constant_norm(response)
    factor = truncation_factor(length, state.response, schedule)
    response_rms = running_rms(
        state.response, factor * length, jnp.where(schedule.in_warm_up, 1, schedule.rate)
    )
    eigenvalue = factor * real_dot(signs, response) / optax.tree.size(signs)
    state = state._replace(
        response=response_rms,
        mean_eigenvalue=running_mean(state.mean_eigenvalue, eigenvalue, schedule.rate),
    )
    samples = (
        optax.tree.scale((1 - _NOISE_WEIGHT) ** 0.5 * ratio(factor, response_rms, 0), response),
        optax.tree.scale(_NOISE_WEIGHT**0.5 * ratio(1, innovation_rms, 0), noise),
    )
    if state.is_dense:
        matrix = _update_dense(
            state.matrix, jnp.stack(samples), _ravel_mask(is_flat, hvp), schedule
        )
        return state._replace(matrix=matrix)
    return state._replace(diagonal=_update_diagonal(state.diagonal, samples, is_flat, schedule))


def decouple(
    state: PreconditionerState, previous: PreconditionerState, is_chosen: Arrays, like: optax.Params
) -> PreconditionerState:
    """Gives the chosen params one common scale, and no correlation with any param.

    A dense Q takes that scale from the `previous` state, whose columns are measured anyway.
    """
    if not state.is_dense:
        return state._replace(diagonal=_with_common_scale(state.diagonal, is_chosen))
    is_chosen = _ravel_mask(is_chosen, like)
    scales = computed_once(_with_common_scale(_column_lengths(previous.matrix), is_chosen))
    is_replaced = is_chosen[:, None] | is_chosen[None]
    diagonal = jnp.where(jnp.eye(len(scales), dtype=bool), scales[None], 0)
    return state._replace(matrix=jnp.where(is_replaced, diagonal, state.matrix))


def _column_lengths(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.norm(jax.lax.stop_gradient(matrix), axis=0)


def _with_common_scale(scales: Arrays, is_chosen: Arrays) -> Arrays:
    """Replaces the chosen scales by their geometric mean."""
    logs = jax.tree.map(lambda scale, mask: jnp.log(jnp.where(mask, scale, 1)), scales, is_chosen)
    ones = jax.tree.map(lambda x, mask: mask.astype(x.dtype), scales, is_chosen)
    total, number = map_stacked(optax.tree.sum, logs, ones)
    common = jnp.exp(ratio(total, number, 0))
    return jax.tree.map(lambda scale, mask: jnp.where(mask, common, scale), scales, is_chosen)


def _update_dense(
    matrix: jax.Array, samples: jax.Array, is_flat: jax.Array, schedule: Schedule
) -> jax.Array:
    """Returns the dense Q after one step towards whitening `samples`, with its determinant kept.

    Each row of Q is first rescaled, at a fast rate. Then each sample r makes the rank-one update
    Q ← (I + rate·rrᵀ)^(−1/2)·Q, at a slower rate.
    """
    is_observed = ~is_flat & (samples != 0).any(axis=0)
    samples *= jnp.sqrt(is_observed.sum().astype(samples.dtype))
    scales = jnp.where(
        is_observed, running_mean(1, (samples**2).sum(axis=0), schedule.rate) ** -0.25, 1
    )
    samples *= scales[None]

    max_rate = jnp.minimum(1 / (3 * len(matrix)), _MAX_RANK_ONE_RATE)
    rate = jnp.where(schedule.in_warm_up, 0, jnp.minimum(max_rate, 3 * schedule.rate))
    overlaps, rows = _matmul(samples, samples.T), _matmul(samples * scales[None], matrix)
    squares = jnp.diagonal(overlaps)
    shrinks = (1 + rate * squares) ** -0.5
    weights = ratio(1 - shrinks, squares, 0)
    # The second update acts on the result of the first. In this form Q is written only once.
    rows = jnp.stack([rows[0], rows[1] - weights[0] * overlaps[0, 1] * rows[0]])
    log_determinant = jnp.log(scales).sum() + jnp.log(shrinks).sum()
    normalizer = jnp.where(is_observed, jnp.exp(-ratio(log_determinant, is_observed.sum(), 0)), 1)
    normalizer, columns, rows = computed_once((normalizer, weights[:, None] * samples, rows))
    removed = jnp.outer(columns[0], rows[0]) + jnp.outer(columns[1], rows[1])
    return normalizer[:, None] * (scales[:, None] * matrix - removed)


def _update_diagonal(
    diagonal: Arrays, samples: tuple[Arrays, Arrays], is_flat: Arrays, schedule: Schedule
) -> Arrays:
    """Returns the diagonal scales after one step of equilibration, with their product kept.

    A zero in the samples says nothing about a param's units, so it leaves that scale unchanged. A
    rare feature is thus scaled by its non-zero values.
    """

    def sum_of_squares(scale: jax.Array, response: jax.Array, noise: jax.Array) -> jax.Array:
        # The samples were whitened by `scales`, which leaves out this part of the scale.
        omitted = jnp.clip(scale, 1 / _EQUAL_SCALE_RATIO, _EQUAL_SCALE_RATIO)
        return omitted**2 * (abs(response) ** 2 + abs(noise) ** 2)

    squares = jax.tree.map(sum_of_squares, diagonal, *samples)
    squares = jax.tree.map(lambda square, flat: jnp.where(flat, 0, square), squares, is_flat)
    observed = jax.tree.map(lambda square: (square > 0).astype(square.dtype), squares)
    num_observed, total = map_stacked(optax.tree.sum, observed, squares)
    normalizer = ratio(num_observed, total, 0)
    log_changes = jax.tree.map(
        lambda square: (
            (square > 0) * jnp.log(running_mean(1, normalizer * square, schedule.rate)) / -4
        ),
        squares,
    )
    mean_change = ratio(optax.tree.sum(log_changes), num_observed, 0)
    return jax.tree.map(
        lambda scale, change, square: scale * jnp.exp(change - (square > 0) * mean_change),
        diagonal,
        log_changes,
        squares,
    )


def _add_jitter(tree: optax.Updates, signs: jax.Array) -> optax.Updates:
    """Perturbs each entry by a small relative amount, in the direction of `signs`.

    Without jitter, Q would grow along a flat direction until it amplified rounding errors.
    """
    flat = _ravel(tree)
    return _unravel(flat * (1 + _JITTER * jnp.finfo(flat.dtype).eps ** 0.5 * signs), tree)


def _ravel(tree: Arrays) -> jax.Array:
    return ravel(_split_complex(tree))[0]


def _unravel(flat: jax.Array, like: Arrays) -> Arrays:
    parts = ravel(_split_complex(like))[1](flat)
    return jax.tree.map(_join_complex, like, parts)


def _ravel_mask(mask: Arrays, like: Arrays) -> jax.Array:
    """Ravels a mask of the entries of `like`, in which a complex entry takes two places."""
    parts = jax.tree.map(lambda flag, x: (flag, flag) if jnp.iscomplexobj(x) else flag, mask, like)
    return ravel(parts)[0]


def _split_complex(tree: Arrays) -> Arrays:
    """Returns `tree` in at least float32, with each complex leaf as a (real, imaginary) pair."""
    return jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x, widen(tree))


def _join_complex(like: jax.Array, parts: Arrays) -> jax.Array:
    return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts
