"""Converts between a pytree of params and one real vector, in JAX or in NumPy."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import PyTreeDef

from hybrid_optax._base.trees import abstract, epsilon, real_dtype
from hybrid_optax._newton.arrays import Array, namespace


class Coordinates(NamedTuple):
    """The layout of the params in one real vector.

    A complex leaf contributes its real parts, then its imaginary parts.

    Attributes:
        structure: The params' tree structure.
        leaves: The shape and dtype of each leaf.
        dtype: The vector's dtype.
        epsilon: The machine epsilon of the least precise leaf.
    """

    structure: PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype
    epsilon: float

    @classmethod
    def of(cls, params: optax.Params) -> "Coordinates":
        leaves, structure = jax.tree.flatten(abstract(params))
        return cls(structure, tuple(leaves), real_dtype(leaves), epsilon(leaves))

    @property
    def like(self) -> optax.Params:
        """A pytree of the params' shapes and dtypes."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def size(self) -> int:
        return sum(map(_real_size, self.leaves))

    @property
    def is_real(self) -> bool:
        return all(leaf.dtype.kind != "c" for leaf in self.leaves)

    def ravel(self, tree: optax.Params) -> Array:
        leaves, parts = jax.tree.leaves(tree), []
        xp = namespace(*leaves)
        for leaf, like in zip(leaves, self.leaves, strict=True):
            parts += [xp.real(leaf), xp.imag(leaf)] if like.dtype.kind == "c" else [leaf]
        return xp.concatenate([xp.ravel(part).astype(self.dtype) for part in parts])

    def unravel(self, vector: Array, *, rounded: bool = True) -> optax.Params:
        """Returns the vector as a pytree in the params' dtypes.

        With `rounded=False`, a leaf that is narrower than float32 is returned in float32.
        """
        bounds = itertools.pairwise(itertools.accumulate(map(_real_size, self.leaves), initial=0))
        leaves = []
        for like, (start, stop) in zip(self.leaves, bounds, strict=True):
            part, half = vector[start:stop], (stop - start) // 2
            if like.dtype.kind == "c":
                part = part[:half] + 1j * part[half:]
            is_narrow = like.dtype.itemsize < 4 and not rounded
            leaves.append(part.reshape(like.shape).astype("float32" if is_narrow else like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def round(self, vector: jax.Array) -> jax.Array:
        """Rounds the vector to values that the params' dtypes can represent.

        Casting there and back would not do, because XLA may keep the extra digits.
        """
        if all(leaf.dtype == self.dtype for leaf in self.leaves):
            return vector
        bounds = itertools.accumulate(map(_real_size, self.leaves[:-1]))
        parts = zip(jnp.split(vector, list(bounds)), self.leaves, strict=True)
        infos = ((part, jnp.finfo(like.dtype)) for part, like in parts)
        return jnp.concatenate([jax.lax.reduce_precision(x, i.nexp, i.nmant) for x, i in infos])


def _real_size(leaf: jax.ShapeDtypeStruct) -> int:
    return math.prod(leaf.shape) * (2 if leaf.dtype.kind == "c" else 1)
