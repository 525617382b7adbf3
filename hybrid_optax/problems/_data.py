"""Checks a data set that is in memory, and builds a finite sum from it."""

import jax
import numpy as np
from jax.typing import ArrayLike

from hybrid_optax._base.arrays import numeric, private_copy, warn_if_integers_overflow
from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._frames import as_array, frame_of, is_series, warn_of_reordered_rows
from hybrid_optax.problems._layout import Layout
from hybrid_optax.problems._loss import Loss
from hybrid_optax.problems._problem import Problem, checked_smoothness
from hybrid_optax.problems._processes import call_on_all_processes
from hybrid_optax.problems._rows import abstract_batch
from hybrid_optax.problems._shares import Shares


def finite_sum(
    loss: Loss,
    data: Arrays,
    smoothness: ArrayLike | None = None,
    *,
    needs_key: bool = False,
    per_process: bool = False,
) -> Problem:
    """Returns the problem of minimizing the mean of a loss over a data set.

    Args:
        loss: `loss(params, batch)`, the mean loss over a batch of rows of `data`.
        data: A pytree of arrays with a common leading axis of length n. A data frame becomes a
            matrix, and a series becomes a vector.
        smoothness: The Lipschitz constant L of the gradient. Without it, the named methods estimate
            it at the starting params.
        needs_key: Whether to call `loss(params, batch, key)`. All gradients on one batch share one
            key.
        per_process: Whether, under `jax.distributed`, `data` holds only this process's rows. The
            objective is then the mean over the rows of all processes, and every process must make
            this call.

    Returns:
        A `Problem` for `minimize`, `run` or `sweep`.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, batch: jnp.mean((x - batch) ** 2), jnp.arange(4.0))
        >>> problem.size, float(problem.evaluate(0.0)[0])
        (4, 3.5)
    """
    fields: Arrays = {"loss": as_pytree("loss", loss), "needs_key": needs_key}
    fields["smoothness"] = checked_smoothness(smoothness)
    if not per_process:
        data, size = _checked(data)
        return FiniteSum(**fields, data=jax.tree.map(private_copy, data), size=size)
    data, size = call_on_all_processes(lambda: _checked(data))
    layout = Layout.across_processes(abstract_batch(data, 1), size, size)
    return Shares(**fields, data=layout.shard_rows(data), size=sum(layout.counts), layout=layout)


def _checked(data: Arrays) -> tuple[Arrays, int]:
    """Returns `data` with every leaf as an array, and the number of rows."""
    # A JAX sparse matrix is a pytree, whose internal arrays would be mistaken for data.
    leaves = jax.tree.leaves_with_path(data, lambda node: hasattr(node, "todense"))
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = [_array(name, leaf) for name, leaf in named.items()]
    lengths = dict(zip(named, map(len, arrays), strict=True))
    warn_of_reordered_rows(named)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"All arrays in `data` must have the same length; got {lengths}.")
    size = max(lengths.values(), default=0)
    if size == 0:
        raise ValueError("`data` is empty. Pass arrays with at least one row.")
    return jax.tree.unflatten(jax.tree.structure(data), arrays), size


def _array(name: str, leaf: object) -> np.ndarray | jax.Array:
    if (frame := frame_of(name, leaf)) is not None:
        leaf = frame.matrix(name)
    elif is_series(leaf):
        leaf = as_array(leaf)
    if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
        raise ValueError(
            f"`{name}` must be an array with a row a sample; got {type(leaf).__name__}. "
            "Convert it with np.asarray, or for a sparse matrix use hx.problems.linear or glm."
        )
    if isinstance(leaf, np.ndarray):
        leaf = numeric(name, leaf)
        warn_if_integers_overflow(name, leaf)
    return leaf
