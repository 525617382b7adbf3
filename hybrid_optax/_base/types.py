"""The package's version, and type aliases that Optax and JAX do not provide."""

import os
from typing import Any, TypeAlias, TypeVar

import chex
import jax
import numpy as np

VERSION = "0.4.0"

Scalar: TypeAlias = float | jax.Array
"""A Python number or a 0-d array, traced or not."""

Arrays: TypeAlias = chex.ArrayTree
"""A pytree of arrays that is neither params nor a state, such as a batch."""

Floats: TypeAlias = np.ndarray | jax.Array
"""A NumPy array, whose values can be checked, or a traced JAX array."""

Matrix: TypeAlias = Any
"""A dense or sparse matrix from NumPy, SciPy or JAX. These have no common base class."""

FilePath: TypeAlias = str | os.PathLike[str]

T = TypeVar("T")
