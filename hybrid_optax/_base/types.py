"""Type aliases that Optax and JAX do not provide."""

import os
from typing import Any, TypeAlias, TypeVar

import chex
import jax
import numpy as np

Scalar: TypeAlias = float | jax.Array
"""A Python number or a 0-d array, traced or not."""

Arrays: TypeAlias = chex.ArrayTree
"""A pytree of arrays that is neither params nor a state, such as a batch."""

Floats: TypeAlias = np.ndarray | jax.Array
"""An array on the host, where it can be checked, or else a traced one."""

Matrix: TypeAlias = Any
"""A dense or sparse matrix of NumPy, SciPy or JAX, which share no type."""

FilePath: TypeAlias = str | os.PathLike[str]

T = TypeVar("T")
