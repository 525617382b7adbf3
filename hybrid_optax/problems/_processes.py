"""Collective operations among the processes of a `jax.distributed` job."""

from collections.abc import Callable

import jax
import numpy as np

from hybrid_optax._base.types import T
from hybrid_optax._tracing.experimental import gather_from_processes


def from_each_process(number: int) -> list[int]:
    """Returns the `number` that each process passed. Every process must call it."""
    if jax.process_count() == 1:
        return [number]
    words = np.array(divmod(number, 2**30), np.int32)  # JAX has no int64 unless x64 is on.
    return [high * 2**30 + low for high, low in gather_from_processes(words).tolist()]


def call_on_all_processes(read: Callable[[], T], purpose: str = "read its rows") -> T:
    """Returns `read()`, and raises in every process if it raises in any.

    Otherwise the remaining processes would wait for the one that failed. `purpose` completes their
    error message.
    """
    try:
        result = read()
    except Exception:
        from_each_process(1)
        raise
    failed = np.flatnonzero(from_each_process(0))
    if failed.size:
        raise RuntimeError(f"Process {failed[0]} could not {purpose}; see its error.")
    return result


def on_this_process(tree: T) -> T:
    """Returns `tree` with each array gathered whole onto this process's first device."""

    def local(leaf: jax.Array | np.ndarray) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.is_fully_replicated:
            leaf = leaf.addressable_data(0)
        elif isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = gather_from_processes(leaf, tiled=True)
        return jax.device_put(leaf, jax.local_devices()[0])

    return jax.tree.map(local, tree)
