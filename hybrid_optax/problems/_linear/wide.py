"""Steps on wide sparse rows, at a cost that hardly depends on the number of columns.

A *segment* is as many steps as fit a fixed number of tiles. It runs the unchanged optimizer on the
columns of those tiles and on a few probes, which no row touches and which so show what has happened
to all other columns.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.lockstep import earliest
from hybrid_optax.problems._batches import Batch
from hybrid_optax.problems._linear.deferred import Deferred, change_between, probes_like
from hybrid_optax.problems._linear.model import LinearModel
from hybrid_optax.problems._linear.narrow import RidgeLoss, narrowed
from hybrid_optax.problems._linear.sparse import SparseRows
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._sampling import take

_TILES_PER_SEGMENT = 2**7
_MOST_SEGMENTS = 2**10
# With less than these, moving the columns in and out costs about what it saves.
_COLUMNS_PER_TILE_OF_SEGMENT = 2**7
_COLUMNS_PER_TILE_OF_STEP = 2**10
_UNBROKEN_STEPS = 32

Point: TypeAlias = Arrays
"""All that one step hands to the next, such as the params and the optimizer's state."""

Steps: TypeAlias = Callable[[Problem, list[Batch], jax.Array, jax.Array, Point], Point]
"""`steps(problem, batches, begin, end, point)`, where `batches` start at the step `begin`."""


class BlockSizes(NamedTuple):
    """The sizes of a run that decide whether segments pay.

    Attributes:
        samples_per_step: Those of both batches.
        block_length: The steps whose samples are drawn at once.
        steps_per_record: The steps between two records.
    """

    samples_per_step: int
    block_length: int
    steps_per_record: int


class _Carry(NamedTuple):
    """`point` lacks the leaves that have a row a column, which `deferred` holds."""

    step: jax.Array
    point: list[jax.Array | None]
    deferred: Deferred
    slots: jax.Array


class Segments(NamedTuple):
    """How a block is cut: the most tiles and steps of a segment, and the most in one go."""

    problem: LinearModel
    rows: SparseRows
    loss: RidgeLoss
    num_tiles: int
    num_steps: int
    most: int

    @classmethod
    def of(cls, problem: LinearModel, sizes: BlockSizes) -> Self | None:
        """None unless they are right and pay. It reads no leaf, as a sweep's setup may lack any."""
        rows, loss = problem.data[0], problem.loss
        if not (isinstance(rows, SparseRows) and isinstance(loss, RidgeLoss)):
            return None
        num_tiles = max(_TILES_PER_SEGMENT, sizes.samples_per_step * rows.largest_count)
        per_step = sizes.samples_per_step * max(rows.mean_count, 1)
        narrowest = max(
            _COLUMNS_PER_TILE_OF_SEGMENT * num_tiles, _COLUMNS_PER_TILE_OF_STEP * per_step
        )
        unbroken = min(sizes.block_length, sizes.steps_per_record)
        if rows.width < narrowest or unbroken < _UNBROKEN_STEPS or problem.batch_sharding:
            return None
        typical = num_tiles / per_step
        most = min(math.ceil(1.25 * sizes.block_length / typical), _MOST_SEGMENTS)
        return cls(problem, rows, loss, num_tiles, math.ceil(1.5 * typical), most)

    def take(
        self, steps: Steps, both: list[Batch], begin: jax.Array, end: jax.Array, point: Point
    ) -> tuple[jax.Array, Point]:
        """A block's steps from `begin` towards `end`. Returns how far they got, and the point."""
        leaves, structure = jax.tree.flatten(point)
        entry = self.problem.slopes_shape or ()
        is_wide = [leaf.shape == (self.rows.width, *entry) for leaf in leaves]

        def split(leaves: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array | None]]:
            pairs = list(zip(leaves, is_wide, strict=True))
            return [x for x, wide in pairs if wide], [None if wide else x for x, wide in pairs]

        def join(wide: list[jax.Array], rest: list[jax.Array | None]) -> Point:
            fill = iter(wide)
            return jax.tree.unflatten(structure, [next(fill) if x is None else x for x in rest])

        wide, rest = split(leaves)
        problem = dataclasses.replace(self.problem, loss=self.loss.for_any_width(wide[0]))

        indices = jnp.concatenate([batch.samples for batch in both], axis=1)
        indices = jnp.pad(indices, ((0, self.num_steps), (0, 0)))
        places = jnp.arange(self.num_steps * indices.shape[1], dtype=jnp.int32)
        places = places.reshape(self.num_steps, -1)
        batches = [Batch(own, None) for own in jnp.split(places, both[0].samples.shape[1:], axis=1)]

        def segment(carry: _Carry) -> _Carry:
            ahead = jax.lax.dynamic_slice_in_dim(indices, carry.step, self.num_steps)
            needed = jnp.cumsum(take(self.rows.counts, ahead).sum(axis=1))
            stop = jnp.minimum(carry.step + jnp.sum(needed <= self.num_tiles, dtype="int32"), end)
            stop = earliest(stop)
            probes = probes_like(wide, carry.step)
            narrow, columns, slots = narrowed(
                problem, ahead.ravel(), self.num_tiles, carry.slots, probes.shape[1]
            )
            touched = carry.deferred.read(entry, columns)
            start = [jnp.concatenate(pair) for pair in zip(touched, probes, strict=True)]
            moved = steps(narrow, batches, carry.step, stop, join(start, carry.point))
            arrays, rest = split(jax.tree.leaves(moved))
            in_use = take(slots, columns) == jnp.arange(len(columns))
            deferred = carry.deferred.after_segment(
                jnp.where(in_use, columns, self.rows.width),
                [array[: len(columns)] for array in arrays],
                change_between(probes, jnp.stack([array[len(columns) :] for array in arrays])),
            )
            return _Carry(stop, rest, deferred, slots)

        done = jax.lax.while_loop(
            lambda carry: (carry.step < end) & (carry.deferred.segments < self.most),
            segment,
            _Carry(begin, rest, Deferred.of(wide, self.most), jnp.zeros(self.rows.width, "int32")),
        )
        return done.step, join(done.deferred.read(entry), done.point)
