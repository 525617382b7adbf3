"""L-BFGS's memory and its two loops.

The loops run on the pairs' products with one another, so that the params are passed over by four
matrix products, and not four times a pair.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import copy_like, zero_beside
from hybrid_optax._stages.protocol import Evaluated
from hybrid_optax._stages.vectors import between, dot, scalar
from hybrid_optax._transforms.step_rule import ratio

_FEWEST_PAIRS, _MOST_PAIRS = 2, 16
_MOST_MISFIT = 4.0


class Secant(NamedTuple):
    """The move s between two snapshots, and the change y of the gradient along it.

    Attributes:
        move: s.
        change: y.
        slope: ⟨g, s⟩ at the start.
        slope_change: ⟨s, y⟩.
    """

    move: optax.Updates
    change: optax.Updates
    slope: jax.Array
    slope_change: jax.Array

    @classmethod
    def of(cls, start: Evaluated, end: Evaluated) -> "Secant":
        move, change = between(start.params, end.params), between(start.grad, end.grad)
        return cls(move, change, dot(start.grad, move), dot(move, change))

    @property
    def is_convex(self) -> jax.Array:
        """Whether the curvature is positive, and it and its inverse are finite."""
        return (self.slope_change > 0) & jnp.isfinite(self.slope_change + 1 / self.slope_change)

    def step_factor(self, step_fraction: jax.Array) -> jax.Array:
        """Returns a factor for the next step, from where along this one the least loss lay.

        `step_fraction` is how much of the proposed step this move was. The root damps the factor.
        """
        misfit = step_fraction * -self.slope / self.slope_change
        return jnp.sqrt(jnp.clip(misfit, 1 / _MOST_MISFIT, _MOST_MISFIT))


class Pairs(NamedTuple):
    """A ring of moves s and changes y of the gradient. `weights` is 1/⟨s, y⟩, or 0 if unused.

    `crossed[i, j]` is ⟨s_i, y_j⟩ where pair i is the older, and else 0.
    """

    added: jax.Array
    moves: optax.Updates
    changes: optax.Updates
    weights: jax.Array
    crossed: jax.Array


def affordable_pairs(like: optax.Updates, numbers: int) -> int:
    """As many as have `numbers` numbers in their moves, within limits."""
    return min(max(numbers // max(1, optax.tree.size(like)), _FEWEST_PAIRS), _MOST_PAIRS)


def no_pairs(like: optax.Updates, length: int) -> Pairs:
    def ring(entry: optax.Updates) -> optax.Updates:
        return jax.tree.map(lambda x: jnp.repeat(jnp.zeros_like(x)[None], length, 0), entry)

    weights = ring(scalar(like))
    return Pairs(zero_beside(like, jnp.int32), ring(like), ring(like), weights, ring(weights))


def with_pair(pairs: Pairs, secant: Secant, wanted: jax.Array) -> Pairs:
    """If `wanted`, puts the secant in the place of the oldest pair."""
    slot = pairs.added % len(pairs.weights)

    def put(ring: jax.Array, new: jax.Array) -> jax.Array:
        old = jax.lax.dynamic_index_in_dim(ring, slot, 0, False, allow_negative_indices=False)
        new = jnp.where(wanted, new, old).astype(ring.dtype)
        return jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0, allow_negative_indices=False)

    moves, changes, weights = jax.tree.map(
        put, tuple(pairs[1:4]), (secant.move, secant.change, ratio(1, secant.slope_change, 0))
    )
    own = wanted & (jnp.arange(len(pairs.weights)) == slot)
    column = _products(moves, secant.change)[:, None].astype(pairs.crossed.dtype)
    crossed = jnp.where(own[:, None], 0, jnp.where(own[None], column, pairs.crossed))
    return Pairs(pairs.added + wanted, moves, changes, weights, crossed)


def first_loop(pairs: Pairs, grad: optax.Updates) -> tuple[optax.Updates, jax.Array]:
    """The part of `grad` that the pairs explain, and each pair's share in it."""
    alone = pairs.weights * _products(pairs.moves, grad)
    shares = _substituted(pairs, alone, pairs.crossed, newest_first=True)
    return copy_like(_combined(pairs.changes, shares), grad), shares


def second_loop(pairs: Pairs, shares: jax.Array, own: optax.Updates) -> optax.Updates:
    alone = shares + pairs.weights * _products(pairs.changes, own)
    shares = _substituted(pairs, alone, pairs.crossed.T, newest_first=False)
    return copy_like(between(_combined(pairs.moves, shares), own), own)


def _substituted(
    pairs: Pairs, alone: jax.Array, crossed: jax.Array, newest_first: bool
) -> jax.Array:
    """The shares with shares = alone − weights·(crossed @ shares), found a pair at a time."""
    length, used = len(pairs.weights), pairs.weights > 0
    ages = (pairs.added - 1 - jnp.arange(length)) % length
    coupling = jnp.where(used[:, None] & used[None], pairs.weights[:, None] * crossed, 0)
    turns = ages if newest_first else length - 1 - ages

    def settle(turn: jax.Array, shares: jax.Array) -> jax.Array:
        own = alone - jnp.sum(coupling * shares[None], axis=1)
        return jnp.where(used & (turns == turn), own, shares).astype(shares.dtype)

    return jax.lax.fori_loop(0, length, settle, jnp.zeros_like(pairs.weights))


def _products(ring: optax.Updates, vector: optax.Updates) -> jax.Array:
    def of_leaf(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.real(jnp.tensordot(rows, jnp.conj(leaf), jnp.ndim(leaf), precision="highest"))

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(of_leaf, ring, vector)))


def _combined(ring: optax.Updates, shares: jax.Array) -> optax.Updates:
    return jax.tree.map(
        lambda rows: jnp.tensordot(shares.astype(rows.dtype), rows, 1, precision="highest"), ring
    )
