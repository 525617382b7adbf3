"""The params as one real vector, in JAX or on the host."""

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
    """A complex leaf gives its real parts, then its imaginary parts.

    `dtype` is the vector's, and `epsilon` is that of the coarsest leaf.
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
        """The params' shapes and dtypes."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def size(self) -> int:
        return sum(map(_numbers_in, self.leaves))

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
        """In the params' dtypes, or unless `rounded` in at least float32."""
        bounds = itertools.pairwise(itertools.accumulate(map(_numbers_in, self.leaves), initial=0))
        leaves = []
        for like, (start, stop) in zip(self.leaves, bounds, strict=True):
            part, half = vector[start:stop], (stop - start) // 2
            if like.dtype.kind == "c":
                part = part[:half] + 1j * part[half:]
            is_narrow = like.dtype.itemsize < 4 and not rounded
            leaves.append(part.reshape(like.shape).astype("float32" if is_narrow else like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def round(self, vector: jax.Array) -> jax.Array:
        """To what the params can hold. A cast would not do, as XLA may keep the extra digits."""
        if all(leaf.dtype == self.dtype for leaf in self.leaves):
            return vector
        bounds = itertools.accumulate(map(_numbers_in, self.leaves[:-1]))
        parts = zip(jnp.split(vector, list(bounds)), self.leaves, strict=True)
        infos = ((part, jnp.finfo(like.dtype)) for part, like in parts)
        return jnp.concatenate([jax.lax.reduce_precision(x, i.nexp, i.nmant) for x, i in infos])


def _numbers_in(leaf: jax.ShapeDtypeStruct) -> int:
    return math.prod(leaf.shape) * (2 if leaf.dtype.kind == "c" else 1)
