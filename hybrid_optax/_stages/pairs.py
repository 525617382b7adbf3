"""The memory of L-BFGS and its two-loop recursion.

The loops work on the inner products between the pairs. So they pass over the params in four matrix
products in all, rather than four times for each pair.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.sharding import replicated_sharding
from hybrid_optax._base.trees import copy_like, real_dot, zero_on_devices_of
from hybrid_optax._stages.protocol import Evaluated
from hybrid_optax._stages.vectors import between, scalar
from hybrid_optax._transforms.step_rule import ratio

_MIN_PAIRS, _MAX_PAIRS = 2, 16
_MAX_STEP_RATIO = 4.0


class StageSecant(NamedTuple):
    """The move between two snapshots, and the change in the gradient along it.

    Attributes:
        move: The move s.
        change: The change y in the gradient.
        slope: The directional derivative ⟨g, s⟩ at the start.
        slope_change: The change ⟨s, y⟩ in that derivative.
    """

    move: optax.Updates
    change: optax.Updates
    slope: jax.Array
    slope_change: jax.Array

    @classmethod
    def of(cls, start: Evaluated, end: Evaluated) -> "StageSecant":
        move, change = between(start.params, end.params), between(start.grad, end.grad)
        return cls(move, change, real_dot(start.grad, move), real_dot(move, change))

    @property
    def is_convex(self) -> jax.Array:
        """Whether ⟨s, y⟩ is positive, and both it and its reciprocal are finite."""
        return (self.slope_change > 0) & jnp.isfinite(self.slope_change + 1 / self.slope_change)

    def step_factor(self, step_fraction: jax.Array) -> jax.Array:
        """Returns the factor by which to scale the next step.

        It is the ratio of the best step along this secant to the proposed step, clipped and then
        damped by a square root. `step_fraction` is the fraction of the proposed step that was
        taken.
        """
        step_ratio = step_fraction * -self.slope / self.slope_change
        return jnp.sqrt(jnp.clip(step_ratio, 1 / _MAX_STEP_RATIO, _MAX_STEP_RATIO))


class Pairs(NamedTuple):
    """A ring buffer of curvature pairs (s, y), stacked along a leading axis.

    Attributes:
        added: The number of pairs added so far. Modulo the length, it is the next slot to write.
        moves: The moves s.
        changes: The changes y in the gradient.
        weights: ρ = 1/⟨s, y⟩ for each pair, or 0 for a slot that is not in use.
        crossed: Entry (i, j) is ⟨s_i, y_j⟩ if pair i is older than pair j, and otherwise 0.
    """

    added: jax.Array
    moves: optax.Updates
    changes: optax.Updates
    weights: jax.Array
    crossed: jax.Array


def pairs_that_fit(like: optax.Updates, max_entries: int) -> int:
    """Returns how many moves fit in `max_entries` numbers, clipped to the allowed range."""
    return min(max(max_entries // max(1, optax.tree.size(like)), _MIN_PAIRS), _MAX_PAIRS)


def init_pairs(like: optax.Updates, length: int) -> Pairs:
    """Returns an empty buffer with room for `length` pairs."""

    def ring(entry: optax.Updates) -> optax.Updates:
        return jax.tree.map(lambda x: jnp.repeat(jnp.zeros_like(x)[None], length, 0), entry)

    weights = ring(scalar(like))
    return Pairs(
        zero_on_devices_of(like, jnp.int32), ring(like), ring(like), weights, ring(weights)
    )


def with_pair(pairs: Pairs, secant: StageSecant, should_add: jax.Array) -> Pairs:
    """Returns the buffer with the secant in place of its oldest pair, if `should_add` is true."""
    slot = pairs.added % len(pairs.weights)

    def put(ring: jax.Array, new: jax.Array) -> jax.Array:
        old = jax.lax.dynamic_index_in_dim(ring, slot, 0, False, allow_negative_indices=False)
        new = jnp.where(should_add, new, old).astype(ring.dtype)
        return jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0, allow_negative_indices=False)

    moves, changes, weights = jax.tree.map(
        put, tuple(pairs[1:4]), (secant.move, secant.change, ratio(1, secant.slope_change, 0))
    )
    is_written = should_add & (jnp.arange(len(pairs.weights)) == slot)
    column = _inner_products(moves, secant.change)[:, None].astype(pairs.crossed.dtype)
    crossed = jnp.where(is_written[:, None], 0, jnp.where(is_written[None], column, pairs.crossed))
    return Pairs(pairs.added + should_add, moves, changes, weights, crossed)


def first_loop(pairs: Pairs, grad: optax.Updates) -> tuple[optax.Updates, jax.Array]:
    """Returns Σ α_i·y_i, the part of `grad` that the pairs explain, and the coefficients α."""
    uncoupled = pairs.weights * _inner_products(pairs.moves, grad)
    alphas = _solve_triangular(pairs, uncoupled, pairs.crossed, newest_first=True)
    return copy_like(_linear_combination(pairs.changes, alphas), grad), alphas


def second_loop(pairs: Pairs, alphas: jax.Array, initial_move: optax.Updates) -> optax.Updates:
    """Returns the L-BFGS move, given the coefficients α from the first loop.

    `initial_move` stands for −H₀q, where H₀ is the initial inverse Hessian and q is the part of the
    gradient that the pairs do not explain.
    """
    uncoupled = alphas + pairs.weights * _inner_products(pairs.changes, initial_move)
    coefficients = _solve_triangular(pairs, uncoupled, pairs.crossed.T, newest_first=False)
    return copy_like(
        between(_linear_combination(pairs.moves, coefficients), initial_move), initial_move
    )


def _solve_triangular(
    pairs: Pairs, uncoupled: jax.Array, crossed: jax.Array, newest_first: bool
) -> jax.Array:
    """Solves c = uncoupled − weights·(crossed @ c) for c by substitution, one pair at a time."""
    length, used = len(pairs.weights), pairs.weights > 0
    ages = (pairs.added - 1 - jnp.arange(length)) % length
    coupling = jnp.where(used[:, None] & used[None], pairs.weights[:, None] * crossed, 0)
    order = ages if newest_first else length - 1 - ages

    def substitute(position: jax.Array, coefficients: jax.Array) -> jax.Array:
        solved = uncoupled - jnp.sum(coupling * coefficients[None], axis=1)
        return jnp.where(used & (order == position), solved, coefficients).astype(
            coefficients.dtype
        )

    return jax.lax.fori_loop(0, length, substitute, jnp.zeros_like(pairs.weights))


def _inner_products(ring: optax.Updates, vector: optax.Updates) -> jax.Array:
    def of_leaf(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        whole, axes = replicated_sharding(leaf), jnp.ndim(leaf)
        return jnp.tensordot(
            rows, jnp.conj(leaf), axes, precision="highest", out_sharding=whole
        ).real

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(of_leaf, ring, vector)))


def _linear_combination(ring: optax.Updates, coefficients: jax.Array) -> optax.Updates:
    return jax.tree.map(
        lambda rows: jnp.tensordot(coefficients.astype(rows.dtype), rows, 1, precision="highest"),
        ring,
    )
