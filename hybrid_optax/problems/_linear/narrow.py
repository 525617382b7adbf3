"""Restricts a few sparse rows of a linear model to the columns that they touch."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearLoss, LinearModel, gather
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._sampling import take

_MIN_WIDTH_TO_NARROW = 2**14


class RidgeLoss(LinearLoss):
    """A loss whose regularizer has the gradient λ·coef, for one number λ that may be 0."""


def may_be_narrowed(features: Features, params: optax.Params) -> bool:
    """Returns whether the rows are sparse and wide enough to step on the touched columns alone.

    Half precision is excluded, since it cannot represent the combined effect of many steps on a
    column.
    """
    precise = all(leaf.dtype in (jnp.float32, jnp.float64) for leaf in jax.tree.leaves(params))
    return precise and isinstance(features, SparseRows) and features.width >= _MIN_WIDTH_TO_NARROW


def narrowed(
    problem: LinearModel, indices: jax.Array, num_tiles: int, slots: jax.Array, num_spare: int
) -> tuple[LinearModel, jax.Array, jax.Array]:
    """Returns the problem on the rows `indices` and on only the columns that they touch.

    Args:
        problem: A linear model on sparse rows.
        indices: The rows to keep, which become rows 0, 1 and so on.
        num_tiles: The number of tiles to keep. Rows that do not fit must not be read. Each entry of
            these tiles gets a new column, but entries of the same old column all use just one of
            theirs.
        slots: Scratch space, with one integer per column of `problem`.
        num_spare: The number of columns to add at the end, which no row touches.

    Returns:
        The narrow problem, the old index of each new column except the spare ones, and `slots`,
        which maps those old indices to the new ones in use.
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
    rows = dataclasses.replace(rows, columns=renumbered, width=len(columns) + num_spare)
    return dataclasses.replace(problem, data=(rows, targets), size=len(indices)), columns, slots
