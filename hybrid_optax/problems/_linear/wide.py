"""Takes steps on wide sparse rows, at a cost that hardly depends on the number of columns.

Each column has K numbers, such as x, v and the previous x. While no row touches a column, they go
through one linear map that all untouched columns share. It is therefore enough to know when each
column was last updated.

A map M is stored as its *change* M − I, since in float32 a slow decay would be lost in rounding M.

A *segment* is a run of as many steps as have rows that fit in a fixed number of tiles. It applies
the unchanged optimizer to the columns of those tiles and to a few extra columns, the *probes*. No
row touches the probes, so they measure the linear map that all other columns have gone through.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.sharing import min_over_vmap
from hybrid_optax.problems._linear.features import Features, SparseRows
from hybrid_optax.problems._linear.model import LinearLoss, LinearModel, gather
from hybrid_optax.problems._problem import Batch, BlockSizes, Problem
from hybrid_optax.problems._sampling import take

_MIN_WIDTH_TO_NARROW = 2**14

_NUM_PROBE_SCALES = 16

_TILES_PER_SEGMENT = 2**7
_MAX_SEGMENTS = 2**10
# Below these limits, gathering and scattering the columns costs about as much as it saves.
_MIN_COLUMNS_PER_TILE_OF_SEGMENT = 2**7
_MIN_COLUMNS_PER_TILE_OF_STEP = 2**10
_MIN_CONSECUTIVE_STEPS = 32

Carried: TypeAlias = Arrays
"""The state that one step passes to the next, such as the params and the optimizer's state."""

TakeSteps: TypeAlias = Callable[[Problem, list[Batch], jax.Array, jax.Array, Carried], Carried]
"""`steps(problem, batches, begin, end, point)` takes steps. `batches` start at step `begin`."""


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


class Deferred(NamedTuple):
    """K arrays with one row per column of the problem, whose rows are updated lazily.

    Attributes:
        stored: For each column, its numbers at its last update, followed by the number of segments
            that they include. They are adjacent, so reading them costs one cache miss.
        changes: An array of shape K × K × (max_segments + 1). `changes[..., i]` is the change that
            brings a column up to date from its state after i segments.
        segments: The number of calls of `after_segment` so far.
    """

    stored: jax.Array
    changes: jax.Array
    segments: jax.Array

    @classmethod
    def of(cls, arrays: list[jax.Array], max_segments: int) -> Self:
        """Returns the arrays in lazy form, with room for `max_segments` segments."""
        changes = jnp.zeros((len(arrays), len(arrays), max_segments + 1), arrays[0].dtype)
        return cls(_side_by_side(arrays, 0), changes, jnp.int32(0))

    def read(self, shape: tuple[int, ...], columns: jax.Array | None = None) -> list[jax.Array]:
        """Returns the up-to-date arrays at `columns`, or at all columns by default.

        `shape` is the shape of one column's entry in each array.
        """
        stored = self.stored if columns is None else take(self.stored, columns)
        old = jnp.split(stored[:, :-1], len(self.changes), axis=1)
        segments = stored[:, -1].astype(jnp.int32)
        return [
            (array + _dot([take(factors, segments)[:, None] for factors in row], old)).reshape(
                -1, *shape
            )
            for array, row in zip(old, self.changes, strict=True)
        ]

    def after_segment(self, columns: jax.Array, arrays: list[jax.Array], change: jax.Array) -> Self:
        """Sets `columns` to `arrays`, and records `change` for all other columns.

        Columns that are out of range are ignored.
        """
        segments = self.segments + 1
        stored = self.stored.at[columns].set(
            _side_by_side(arrays, segments), mode="drop", wrap_negative_indices=False
        )
        product = _dot(list(change.T[..., None, None]), list(self.changes[:, None]))
        begun = jnp.arange(self.changes.shape[-1]) < segments
        changes = jnp.where(begun, self.changes + (change[..., None] + product), 0)
        return type(self)(stored, changes, segments)


def probes_like(arrays: list[jax.Array], seed: jax.Array) -> jax.Array:
    """Returns extra rows for each array, from which a segment's linear map can be measured.

    The rows are the columns of the K × K identity, at several scales that vary with `seed`. A
    single scale of 1 would be rounded the same way in every segment, and those errors would add up.
    """
    count, entry, dtype = len(arrays), arrays[0].shape[1:], arrays[0].dtype
    # 20,251/2**15 is the inverse of the golden ratio, whose multiples spread evenly modulo 1.
    spread = (seed * _NUM_PROBE_SCALES + jnp.arange(_NUM_PROBE_SCALES)) % 2**15 * 20_251 % 2**15
    probes = jnp.eye(count, dtype=dtype)[..., None] * (1 + spread.astype(dtype) / 2**15)[None, None]
    probes = probes.reshape(count, -1, *[1] * len(entry))
    return jnp.broadcast_to(probes, (*probes.shape[:2], *entry))


def change_between(probes: jax.Array, moved: jax.Array) -> jax.Array:
    """Returns the K × K change M − I of the linear map M that took `probes` to `moved`."""
    shape = (len(probes), len(probes), -1)
    return (moved - probes).reshape(shape).sum(axis=-1) / probes.reshape(shape)[0, 0].sum()


def _side_by_side(arrays: list[jax.Array], segments: int | jax.Array) -> jax.Array:
    """Returns the arrays and the number of segments in the layout of `Deferred.stored`."""
    flat = [array.reshape(len(array), -1) for array in arrays]
    return jnp.concatenate([*flat, jnp.full((len(flat[0]), 1), segments, flat[0].dtype)], axis=1)


def _dot(left: list[jax.Array], right: list[jax.Array]) -> jax.Array:
    """Returns Σ_i left_i·right_i.

    The explicit sum fuses with the gathers, so a K × K matrix per column is never stored.
    """
    first, *rest = (a * b for a, b in zip(left, right, strict=True))
    return sum(rest, first)


class _SegmentCarry(NamedTuple):
    """The state of the loop over segments.

    Attributes:
        step: The next step, counted from the start of the block.
        point: The leaves of the `Carried`, with None for those that have one row per column.
        deferred: The leaves that have one row per column.
        slots: Scratch space for `narrowed`.
    """

    step: jax.Array
    point: list[jax.Array | None]
    deferred: Deferred
    slots: jax.Array


class Segments(NamedTuple):
    """The plan for taking the steps of a block in segments.

    Attributes:
        problem: The linear model.
        rows: Its sparse features.
        num_tiles: The maximum number of tiles in a segment.
        num_steps: The maximum number of steps in a segment.
        max_segments: The maximum number of segments in one call of `take`.
    """

    problem: LinearModel
    rows: SparseRows
    num_tiles: int
    num_steps: int
    max_segments: int

    @classmethod
    def of(cls, problem: LinearModel, sizes: BlockSizes) -> Self | None:
        """Returns the plan, or None if segments would be incorrect or no faster than plain steps.

        It must not read an array, since the problem of a sweep may lack its arrays.
        """
        rows, loss = problem.data[0], problem.loss
        if not (isinstance(rows, SparseRows) and isinstance(loss, RidgeLoss)):
            return None
        num_tiles = max(_TILES_PER_SEGMENT, sizes.samples_per_step * rows.largest_count)
        tiles_per_step = sizes.samples_per_step * max(rows.mean_count, 1)
        min_width = max(
            _MIN_COLUMNS_PER_TILE_OF_SEGMENT * num_tiles,
            _MIN_COLUMNS_PER_TILE_OF_STEP * tiles_per_step,
        )
        consecutive_steps = min(sizes.block_length, sizes.steps_per_record)
        if (
            rows.width < min_width
            or consecutive_steps < _MIN_CONSECUTIVE_STEPS
            or problem.batch_sharding
        ):
            return None
        typical_steps = num_tiles / tiles_per_step
        # The factors 1.25 and 1.5 leave room for rows that are longer or shorter than average.
        max_segments = min(math.ceil(1.25 * sizes.block_length / typical_steps), _MAX_SEGMENTS)
        return cls(problem, rows, num_tiles, math.ceil(1.5 * typical_steps), max_segments)

    def take(
        self, steps: TakeSteps, drawn: list[Batch], begin: jax.Array, end: jax.Array, point: Carried
    ) -> tuple[jax.Array, Carried]:
        """Takes a block's steps from `begin` towards `end`. `drawn` holds the block's row indices.

        Returns the step that was reached, and the point there. It stops before `end` if it has used
        `max_segments` segments.
        """
        leaves, structure = jax.tree.flatten(point)
        entry_shape = self.problem.slopes_shape or ()
        is_wide = [leaf.shape == (self.rows.width, *entry_shape) for leaf in leaves]

        def split(leaves: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array | None]]:
            pairs = list(zip(leaves, is_wide, strict=True))
            return [x for x, wide in pairs if wide], [None if wide else x for x, wide in pairs]

        def join(wide: list[jax.Array], rest: list[jax.Array | None]) -> Carried:
            fill = iter(wide)
            return jax.tree.unflatten(structure, [next(fill) if x is None else x for x in rest])

        wide, rest = split(leaves)

        indices = jnp.concatenate([batch.samples for batch in drawn], axis=1)
        indices = jnp.pad(indices, ((0, self.num_steps), (0, 0)))
        positions = jnp.arange(self.num_steps * indices.shape[1], dtype=jnp.int32)
        positions = positions.reshape(self.num_steps, -1)
        batches = [
            Batch(part, None) for part in jnp.split(positions, drawn[0].samples.shape[1:], axis=1)
        ]

        def segment(carry: _SegmentCarry) -> _SegmentCarry:
            next_rows = jax.lax.dynamic_slice_in_dim(indices, carry.step, self.num_steps)
            needed = jnp.cumsum(take(self.rows.counts, next_rows).sum(axis=1))
            stop = jnp.minimum(carry.step + jnp.sum(needed <= self.num_tiles, dtype="int32"), end)
            stop = min_over_vmap(stop)
            probes = probes_like(wide, carry.step)
            narrow, columns, slots = narrowed(
                self.problem, next_rows.ravel(), self.num_tiles, carry.slots, probes.shape[1]
            )
            touched = carry.deferred.read(entry_shape, columns)
            start = [jnp.concatenate(pair) for pair in zip(touched, probes, strict=True)]
            moved = steps(narrow, batches, carry.step, stop, join(start, carry.point))
            arrays, rest = split(jax.tree.leaves(moved))
            in_use = take(slots, columns) == jnp.arange(len(columns))
            deferred = carry.deferred.after_segment(
                jnp.where(in_use, columns, self.rows.width),
                [array[: len(columns)] for array in arrays],
                change_between(probes, jnp.stack([array[len(columns) :] for array in arrays])),
            )
            return _SegmentCarry(stop, rest, deferred, slots)

        done = jax.lax.while_loop(
            lambda carry: (carry.step < end) & (carry.deferred.segments < self.max_segments),
            segment,
            _SegmentCarry(
                begin,
                rest,
                Deferred.of(wide, self.max_segments),
                jnp.zeros(self.rows.width, "int32"),
            ),
        )
        return done.step, join(done.deferred.read(entry_shape), done.point)
