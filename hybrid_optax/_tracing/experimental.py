"""Wrappers around `jax.experimental`, whose modules are imported only when they are needed."""

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.types import Matrix


def gather_from_processes(array: np.ndarray | jax.Array, *, tiled: bool = False) -> np.ndarray:
    """Stacks the arrays of all processes, or with `tiled` joins their parts of one array."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array, tiled=tiled)


def from_jax_sparse(X: Matrix) -> Matrix:
    """Converts a JAX sparse matrix to SciPy's form, and returns anything else as it is."""
    if not type(X).__module__.startswith("jax.experimental.sparse"):
        return X
    from jax.experimental import sparse
    from scipy.sparse import coo_array  # SciPy comes with JAX.

    if is_traced(X):
        raise ValueError(
            "A sparse `X` cannot be traced. Build the problem outside jit, and pass that in."
        )
    if X.ndim != 2:
        return X
    if isinstance(X, sparse.COO):
        values, coordinates = X.data, np.stack([X.row, X.col], axis=1)
    elif isinstance(X, sparse.CSR | sparse.CSC):
        starts = np.asarray(X.indptr)
        major_indices = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        pair = [major_indices, np.asarray(X.indices)[: len(major_indices)]]
        values = X.data[: len(major_indices)]
        coordinates = np.stack(pair if isinstance(X, sparse.CSR) else pair[::-1], axis=1)
    else:
        X = X.to_bcoo() if isinstance(X, sparse.BCSR) else X
        X = X.update_layout(n_batch=0, n_dense=0)
        values, coordinates = X.data, np.asarray(X.indices)
    is_entry = np.all(coordinates < X.shape, axis=1)  # Padding has indices that are out of range.
    # SciPy's sparse arrays have no 16-bit floats.
    dtype = np.float32 if values.dtype in (jnp.bfloat16, jnp.float16) else None
    return coo_array((np.asarray(values, dtype)[is_entry], coordinates[is_entry].T), shape=X.shape)
