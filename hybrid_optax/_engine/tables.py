"""Lays out the records of any number of runs as columns, in long form."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.types import Arrays


def long_table(
    shape: tuple[int, ...], settings: Arrays, records: Arrays, metrics: Arrays
) -> dict[str, np.ndarray]:
    """Returns a column for each number that is recorded, with a row for each entry of `shape`.

    Args:
        shape: The sizes of the axes of configurations and seeds, if any, and then of the records.
        settings: The settings by name, without the axis of records.
        records: The library's own columns by name. Each has some of the leading axes of `shape`.
        metrics: The user's metrics.
    """
    if len(shape) > 3:
        raise ValueError(
            f"A table has axes of configurations and seeds, and this result has {len(shape) - 1} "
            "leading axes. Take out one entry first, with jax.tree.map(lambda x: x[0], result)."
        )
    indices = zip(("config", "seed", "record")[-len(shape) :], np.indices(shape), strict=True)
    groups = [
        ("a setting", _numbers(settings, len(shape) - 1)),
        ("the table", [*indices, *records.items()]),
        ("a metric", _numbers(metrics, len(shape))),
    ]
    table: dict[str, np.ndarray] = {}
    sources: dict[str, str] = {}
    for source, columns in groups:
        for name, values in columns:
            if name in table:
                raise ValueError(
                    f"The column {name!r} would come from both {sources[name]} and {source}. "
                    "Give the setting or the metric another name."
                )
            column = np.asarray(values)
            if jnp.issubdtype(column.dtype, jnp.floating) and column.itemsize < 4:
                column = column.astype(np.float32)  # Data frames have no bfloat16.
            column = column.reshape(column.shape + (1,) * (len(shape) - column.ndim))
            table[name], sources[name] = np.broadcast_to(column, shape).flatten(), source
    return table


def _numbers(tree: Arrays, leading_axes: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each number of each leaf, under a name such as "error" or "params.w[2]"."""
    for key, branch in tree.items() if isinstance(tree, Mapping) else [("metrics", tree)]:
        for path, leaf in jax.tree.leaves_with_path(branch):
            parts = [str(key), *(jax.tree_util.keystr((part,), simple=True) for part in path)]
            leaf = np.asarray(leaf)
            for index in np.ndindex(leaf.shape[leading_axes:]):
                yield ".".join(parts) + (str(list(index)) if index else ""), leaf[..., *index]
