"""A preconditioner P = QᵀQ, learnt by whitening Hessian-vector products and gradient noise.

Q moves so that Q·H·Qᵀz, for random signs z, is equally long in all directions. At that point P is
a multiple of H⁻¹. Its determinant stays 1, so lengths in its metric compare across steps.
Compare Li's PSGD, arXiv:1512.04202.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import real_dtype, widen, zero_beside
from hybrid_optax._base.types import Arrays
from hybrid_optax._transforms.newton.averages import Clock, truncation
from hybrid_optax._transforms.step_rule import length_of, ratio, running_mean, running_rms

MOST_PARAMS_FOR_A_MATRIX = 512
_SHARE_OF_NOISE = 0.3
_SAME_UNITS = jnp.e
_JITTER = 16
_FASTEST_ROTATION = 0.05

_times = functools.partial(jnp.matmul, precision="highest")


class PreconditionerState(NamedTuple):
    """Q, and what the probes have shown.

    Attributes:
        matrix: Q for the raveled params, or the scalar 1 if there are too many.
        diagonal: Each param's scale if there is no matrix, and otherwise ones.
        response: The root mean square of ‖QHQᵀz‖.
        mean_eigenvalue: That of QHQᵀ.
    """

    matrix: jax.Array
    diagonal: optax.Params
    response: jax.Array
    mean_eigenvalue: jax.Array


def init(params: optax.Params) -> PreconditionerState:
    dtype = real_dtype(params)
    size = sum(part.size for part in jax.tree.leaves(jax.eval_shape(_real_parts, params)))
    matrix = jnp.eye(size, dtype=dtype) if 0 < size <= MOST_PARAMS_FOR_A_MATRIX else 1
    ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf, real_dtype(leaf)), widen(params))
    zeros = (zero_beside(params, dtype) for _ in range(2))
    return PreconditionerState(zero_beside(params, dtype) + matrix, ones, *zeros)


class Metric(NamedTuple):
    """Q on the params that are free to move. A whitened vector is one array if Q is a matrix."""

    state: PreconditionerState
    is_free: Arrays

    def whiten(self, gradient: optax.Updates) -> Arrays:
        """Q·gradient."""
        gradient = self._free_part(gradient)
        if self.state.matrix.ndim:
            return _times(self.state.matrix, ravel_pytree(_real_parts(gradient))[0])
        return optax.tree.mul(self._scales(), gradient)

    def to_move(self, whitened: Arrays, like: optax.Params) -> optax.Params:
        """Qᵀ·whitened."""
        if not self.state.matrix.ndim:
            return self._free_part(optax.tree.mul(self._scales(), whitened))
        parts = ravel_pytree(_real_parts(like))[1](_times(whitened, self.state.matrix))
        return self._free_part(jax.tree.map(_joined, like, parts))

    def length(self, gradient: optax.Updates) -> jax.Array:
        return length_of(self.whiten(gradient))

    def _free_part(self, tree: Arrays) -> Arrays:
        return jax.tree.map(lambda is_free, leaf: jnp.where(is_free, leaf, 0), self.is_free, tree)

    def _scales(self) -> optax.Params:
        """Scales near the typical one count as equal, which keeps a model's symmetries."""
        return jax.tree.map(
            lambda own: own / jnp.clip(own, 1 / _SAME_UNITS, _SAME_UNITS), self.state.diagonal
        )


def probe(state: PreconditionerState, count: jax.Array) -> Arrays:
    """Random signs z, shaped like a whitened vector. They depend on the count alone."""
    like = state.matrix[0] if state.matrix.ndim else state.diagonal
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), count)
    return optax.tree.random_like(key, like, jax.random.rademacher)


def learn(
    metric: Metric,
    signs: Arrays,
    product: optax.Updates,
    innovation: optax.Updates,
    noise: jax.Array,
    clock: Clock,
) -> PreconditionerState:
    """`product` is HQᵀ·signs, and `noise` the usual length of the whitened `innovation`.

    The noise stands in for the curvature where the Hessian shows none, as with an absolute loss.
    """
    state = metric.state
    if state.matrix.ndim:
        product, innovation = (_jittered(tree, signs[::-1]) for tree in (product, innovation))
    response = metric.whiten(product)
    length = length_of(response)
    kept = truncation(length, state.response, clock)
    usual = running_rms(state.response, kept * length, jnp.where(clock.is_early, 1, clock.share))
    eigenvalue = kept * jnp.real(optax.tree.vdot(signs, response)) / optax.tree.size(signs)
    state = state._replace(
        response=usual, mean_eigenvalue=running_mean(state.mean_eigenvalue, eigenvalue, clock.share)
    )
    samples = (
        optax.tree.scale((1 - _SHARE_OF_NOISE) ** 0.5 * ratio(kept, usual, 0), response),
        optax.tree.scale(_SHARE_OF_NOISE**0.5 * ratio(1, noise, 0), metric.whiten(innovation)),
    )
    if state.matrix.ndim:
        return state._replace(matrix=_whitened(state.matrix, jnp.stack(samples), clock))
    return state._replace(diagonal=_equilibrated(state.diagonal, samples, clock))


def _whitened(matrix: jax.Array, samples: jax.Array, clock: Clock) -> jax.Array:
    """Each row is scaled quickly, and each sample then adds a slower update of rank one."""
    is_seen = (samples != 0).any(axis=0)
    samples *= jnp.sqrt(is_seen.sum().astype(samples.dtype))
    scales = jnp.where(is_seen, running_mean(1, (samples**2).sum(axis=0), clock.share) ** -0.25, 1)
    samples *= scales[None]

    fastest = jnp.minimum(1 / (3 * len(matrix)), _FASTEST_ROTATION)
    share = jnp.where(clock.is_early, 0, jnp.minimum(fastest, 3 * clock.share))
    matrix, log_determinant = scales[:, None] * matrix, jnp.log(scales).sum()
    for sample in samples:
        square = _times(sample, sample)
        shrink = (1 + share * square) ** -0.5
        matrix -= jnp.outer(ratio(1 - shrink, square, 0) * sample, _times(sample, matrix))
        log_determinant += jnp.log(shrink)
    restored = jnp.where(is_seen, jnp.exp(-ratio(log_determinant, is_seen.sum(), 0)), 1)
    return restored[:, None] * matrix


def _equilibrated(diagonal: Arrays, samples: tuple[Arrays, Arrays], clock: Clock) -> Arrays:
    """A zero says nothing of a param's units, so a rare feature is scaled by its non-zeros."""

    def square(own: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
        ignored = jnp.clip(own, 1 / _SAME_UNITS, _SAME_UNITS)
        return ignored**2 * (abs(first) ** 2 + abs(second) ** 2)

    squares = jax.tree.map(square, diagonal, *samples)
    seen = optax.tree.sum(jax.tree.map(lambda own: (own > 0).sum(dtype=own.dtype), squares))
    unit = ratio(seen, optax.tree.sum(squares), 0)
    changes = jax.tree.map(
        lambda own: (own > 0) * jnp.log(running_mean(1, unit * own, clock.share)) / -4, squares
    )
    mean = ratio(optax.tree.sum(changes), seen, 0)
    return jax.tree.map(
        lambda own, change, square: own * jnp.exp(change - (square > 0) * mean),
        diagonal,
        changes,
        squares,
    )


def _jittered(tree: optax.Updates, signs: jax.Array) -> optax.Updates:
    """Without this, Q would grow along a flat direction until it amplified rounding errors."""
    flat, unravel = ravel_pytree(_real_parts(tree))
    factors = 1 + _JITTER * jnp.finfo(flat.dtype).eps ** 0.5 * signs
    return jax.tree.map(_joined, tree, unravel(flat * factors))


def _real_parts(tree: Arrays) -> Arrays:
    return jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x, widen(tree))


def _joined(like: jax.Array, parts: Arrays) -> jax.Array:
    return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts
