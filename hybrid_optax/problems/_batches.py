"""Batches, and the batch sizes for which a loss must be captured."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import jax
import optax

from hybrid_optax._base.types import Arrays

CHUNK_SIZE = 1024
"""The number of rows that a snapshot evaluates at once."""

ValueAndGrad: TypeAlias = tuple[jax.Array, optax.Updates]


class Batch(NamedTuple):
    """A batch of samples with its random key.

    Attributes:
        samples: The samples. For a finite sum, `draw` returns row indices here, and `fetch`
            replaces them with the rows.
        key: The key that every gradient on these samples shares, or None if the loss takes none.
    """

    samples: Arrays
    key: Arrays


class Request(NamedTuple):
    """A number of samples that a run will ask a problem for.

    Attributes:
        size: The number of samples.
        key_dtype: The dtype of the random key that will draw them.
        is_snapshot: Whether they are evaluated in chunks, as a snapshot, rather than as one batch.
    """

    size: int
    key_dtype: object
    is_snapshot: bool = False


def chunk_lengths(count: int) -> list[int]:
    """Returns the lengths of a snapshot's chunks: that of a full one, and the remainder."""
    return [length for length in (min(count, CHUNK_SIZE), count % CHUNK_SIZE) if length]


def batch_shapes(
    requests: Collection[Request], lengths_of_snapshot: Callable[[int], list[int]] = chunk_lengths
) -> list[tuple[int, jax.ShapeDtypeStruct]]:
    """Returns the length and the abstract key of each kind of batch that the requests need."""
    return [
        (length, jax.ShapeDtypeStruct((), key_dtype))
        for size, key_dtype, is_snapshot in requests
        for length in (lengths_of_snapshot(size) if is_snapshot else [size])
    ]


def default_key_dtype() -> object:
    return _key_dtype(jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]


@functools.cache
def _key_dtype(generator: str) -> object:
    return jax.eval_shape(lambda: jax.random.key(0, impl=generator)).dtype
