"""Lazy updates for the columns of a sparse problem, applied only when a column is read.

Each column has K numbers, such as x, v and the previous x. While no row touches a column, they go
through one linear map that all untouched columns share. It is therefore enough to know when each
column was last updated.

A map M is stored as its *change* M − I, since in float32 a slow decay would be lost in rounding M.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from hybrid_optax.problems._sampling import take

_NUM_PROBE_SCALES = 16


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
