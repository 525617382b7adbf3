"""Takes steps on wide sparse rows, at a cost that hardly depends on the number of columns.

A *segment* is a run of as many steps as have rows that fit in a fixed number of tiles. It applies
the unchanged optimizer to the columns of those tiles and to a few extra columns, the *probes*. No
row touches the probes, so they measure the linear map that all other columns have gone through.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.lockstep import min_over_vmap
from hybrid_optax.problems._batches import Batch
from hybrid_optax.problems._linear.deferred import Deferred, change_between, probes_like
from hybrid_optax.problems._linear.model import LinearModel
from hybrid_optax.problems._linear.narrow import RidgeLoss, narrowed
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._sampling import take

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


class BlockSizes(NamedTuple):
    """The sizes of a run that decide whether segments are faster than plain steps.

    Attributes:
        samples_per_step: The number of samples in both batches of a step.
        block_length: The number of steps in a block, whose samples are drawn at once.
        steps_per_record: The number of steps between two records.
    """

    samples_per_step: int
    block_length: int
    steps_per_record: int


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
