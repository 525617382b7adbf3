"""A few sparse rows of a linear model, as a problem on the columns that they touch."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearLoss, LinearModel, gather
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._sampling import take

_NARROWEST = 2**14


class RidgeLoss(LinearLoss):
    """The gradient of its regularizer is one number, perhaps 0, times the coefficients."""

    def for_any_width(self, coef: jax.Array) -> LinearLoss:
        """The same loss, for other numbers of columns than `coef` has."""
        return self


def may_be_narrowed(features: Features, params: optax.Params) -> bool:
    """Half precision is left out, since it could not hold what many steps do to a column."""
    precise = all(leaf.dtype in (jnp.float32, jnp.float64) for leaf in jax.tree.leaves(params))
    return precise and isinstance(features, SparseRows) and features.width >= _NARROWEST


def narrowed(
    problem: LinearModel, indices: jax.Array, num_tiles: int, slots: jax.Array, spare: int
) -> tuple[LinearModel, jax.Array, jax.Array]:
    """The rows `indices`, as far as they fit `num_tiles`, with their columns renumbered.

    Args:
        problem: A linear model on sparse rows.
        indices: The rows, which become rows 0, 1 and so on.
        num_tiles: Each entry of these tiles gets a column, and of equal ones only one is used.
        slots: Scratch space, with an integer a column of `problem`.
        spare: How many columns to add at the end, which no row touches.

    Returns:
        The narrow problem, the old number of each column but the spare ones, and `slots`, which
        now maps those to the new numbers in use.
    """
    rows, targets = gather(problem.data, indices)
    assert isinstance(rows, SparseRows)
    rows = rows.packed(num_tiles)
    columns = rows.columns[:num_tiles].ravel()
    slots = slots.at[columns].set(
        jnp.arange(len(columns), dtype=slots.dtype),
        mode="promise_in_bounds",
        wrap_negative_indices=False,
    )
    renumbered = rows.columns.at[:num_tiles].set(take(slots, columns).reshape(num_tiles, -1))
    rows = dataclasses.replace(rows, columns=renumbered, width=len(columns) + spare)
    return dataclasses.replace(problem, data=(rows, targets), size=len(indices)), columns, slots
