"""Batches, and the sizes of batch that a loss must be captured for."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import jax
import optax

from hybrid_optax._base.types import Arrays

CHUNK_SIZE = 1024
"""The rows of a snapshot that are evaluated at once."""

ValueAndGrad: TypeAlias = tuple[jax.Array, optax.Updates]


class Batch(NamedTuple):
    """Samples, and the key that every gradient on them shares.

    As `draw` returns it, a finite sum's batch holds row indices; `fetch` gathers the rows.
    """

    samples: Arrays
    key: Arrays


class Request(NamedTuple):
    """A size that a run will ask a problem for, as one batch or as a snapshot."""

    size: int
    key_dtype: object
    is_snapshot: bool = False


def chunk_lengths(count: int) -> list[int]:
    """The lengths of a snapshot's full chunks, and of the rest."""
    return [length for length in (min(count, CHUNK_SIZE), count % CHUNK_SIZE) if length]


def batch_shapes(
    requests: Collection[Request], lengths_of_snapshot: Callable[[int], list[int]] = chunk_lengths
) -> list[tuple[int, jax.ShapeDtypeStruct]]:
    """The length and the key of each kind of batch that the requests come to."""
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
