"""Columns whose updates wait until they are read.

Where no row touches it, a column's K numbers, such as x, v and the previous x, go through one
linear map that all such columns share. So it is enough to know how long each has waited.
A map is held as its *change*, the map less the identity, since float32 cannot hold a slow decay.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from hybrid_optax.problems._sampling import take

_SCALES = 16


class Deferred(NamedTuple):
    """K arrays with a row a column, as they are after `segments` calls of `after_segment`.

    Attributes:
        stored: For each column its numbers, then the segments that they have been through. Lying
            side by side, they cost one cache miss.
        changes: K × K × segments. `changes[..., i]` leads from after i segments to now.
        segments: The segments so far.
    """

    stored: jax.Array
    changes: jax.Array
    segments: jax.Array

    @classmethod
    def of(cls, arrays: list[jax.Array], most_segments: int) -> Self:
        changes = jnp.zeros((len(arrays), len(arrays), most_segments + 1), arrays[0].dtype)
        return cls(_side_by_side(arrays, 0), changes, jnp.int32(0))

    def read(self, shape: tuple[int, ...], columns: jax.Array | None = None) -> list[jax.Array]:
        """The arrays now, at these columns or at all. `shape` is that of one column's entry."""
        stored = self.stored if columns is None else take(self.stored, columns)
        old = jnp.split(stored[:, :-1], len(self.changes), axis=1)
        segments = stored[:, -1].astype(jnp.int32)
        return [
            (own + _dot([take(factors, segments)[:, None] for factors in row], old)).reshape(
                -1, *shape
            )
            for own, row in zip(old, self.changes, strict=True)
        ]

    def after_segment(self, columns: jax.Array, arrays: list[jax.Array], change: jax.Array) -> Self:
        """Sets `columns`, ignoring any out of range. All others undergo `change`."""
        segments = self.segments + 1
        stored = self.stored.at[columns].set(
            _side_by_side(arrays, segments), mode="drop", wrap_negative_indices=False
        )
        product = _dot(list(change.T[..., None, None]), list(self.changes[:, None]))
        begun = jnp.arange(self.changes.shape[-1]) < segments
        changes = jnp.where(begun, self.changes + (change[..., None] + product), 0)
        return type(self)(stored, changes, segments)


def probes_like(arrays: list[jax.Array], seed: jax.Array) -> jax.Array:
    """Extra rows for each array: the identity, at several scales that vary with `seed`.

    A lone 1 would be rounded the same way in every segment, and those errors would add up.
    """
    count, entry, dtype = len(arrays), arrays[0].shape[1:], arrays[0].dtype
    spread = (seed * _SCALES + jnp.arange(_SCALES)) % 2**15 * 20_251 % 2**15  # The golden ratio.
    probes = jnp.eye(count, dtype=dtype)[..., None] * (1 + spread.astype(dtype) / 2**15)[None, None]
    probes = probes.reshape(count, -1, *[1] * len(entry))
    return jnp.broadcast_to(probes, (*probes.shape[:2], *entry))


def change_between(probes: jax.Array, moved: jax.Array) -> jax.Array:
    """The K × K change that has taken the one to the other."""
    shape = (len(probes), len(probes), -1)
    return (moved - probes).reshape(shape).sum(axis=-1) / probes.reshape(shape)[0, 0].sum()


def _side_by_side(arrays: list[jax.Array], segments: int | jax.Array) -> jax.Array:
    flat = [array.reshape(len(array), -1) for array in arrays]
    return jnp.concatenate([*flat, jnp.full((len(flat[0]), 1), segments, flat[0].dtype)], axis=1)


def _dot(left: list[jax.Array], right: list[jax.Array]) -> jax.Array:
    """Written out, it fuses with the look-ups, and no matrix a column is ever stored."""
    first, *rest = (a * b for a, b in zip(left, right, strict=True))
    return sum(rest, first)
