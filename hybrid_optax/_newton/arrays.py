"""Array operations that let the same code run under a JAX trace and on the host in NumPy.

XLA takes about 10 ms to compile each small operation, and Newton's method has about a hundred of
those besides its three large ones. So outside a trace, only the large ones are compiled.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.types import T

Array = jax.Array
"""A JAX array under a trace. On the host, the same annotation covers NumPy arrays and scalars."""


def namespace(*arrays: object) -> ModuleType:
    """Returns `jax.numpy` if any argument is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def while_loop(cond_fun: Callable[[T], Array], body_fun: Callable[[T], T], carry: T) -> T:
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return jax.lax.while_loop(cond_fun, body_fun, carry)
    while cond_fun(carry):
        carry = body_fun(carry)
    return carry


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def unless(condition: Array, function: Callable[[], T], otherwise: T) -> T:
    """Returns `otherwise` if the condition holds, and `function()` if it does not.

    It is a loop of at most one iteration. Under `vmap`, a `cond` would always call the function,
    and would copy the data for each entry.
    """
    return while_loop(lambda c: ~c[0], lambda c: (~c[0], function()), (condition, otherwise))[1]


def select(condition: Array, if_true: T, if_false: T) -> T:
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def dot(first: Array, second: Array) -> Array:
    """Returns the inner product of two vectors.

    Unlike `@`, this form lets XLA fuse it with nearby operations, and wakes no threads in NumPy.
    """
    return (first * second).sum()


def length(vector: Array) -> Array:
    """Returns the Euclidean norm, even where the squares would overflow or underflow."""
    xp = namespace(vector)
    largest = abs(vector).max()
    relative = vector / xp.where((largest > 0) & (largest < xp.inf), largest, 1)
    return largest * xp.sqrt(dot(relative, relative))


def finite_or_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def random_words(seed: Array, count: int) -> Array:
    """Returns pseudo-random uint32 from a multiplicative hash, the same in NumPy and in JAX."""
    xp = namespace(seed)
    bits = xp.arange(count, dtype="uint32") + seed.astype("uint32") * xp.uint32(count)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * xp.uint32(2654435761)
    return bits


def random_vector(like: Array) -> Array:
    """Returns fixed pseudo-random entries of either sign, with magnitudes between 0.5 and 1.5."""
    xp = namespace(like)
    uniform = random_words(xp.ones([], "uint32"), len(like)).astype(like.dtype) / 2.0**31 - 1
    return xp.where(uniform < 0, uniform - 0.5, uniform + 0.5)  # A TPU has no 64-bit `copysign`.


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Returns the eigenvalues of a symmetric matrix in ascending order, and its eigenvectors."""
    if isinstance(matrix, jax.Array):
        return jnp.linalg.eigh(matrix, symmetrize_input=False)
    return np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """Returns the lower Cholesky factor, and whether the factorization succeeded."""
    if isinstance(matrix, jax.Array):
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return factor, jnp.isfinite(factor[-1, -1])
    from scipy.linalg import get_lapack_funcs  # SciPy comes with JAX.

    factor, failure = get_lapack_funcs("potrf", (matrix,))(matrix.T, lower=True, clean=False)
    return factor, np.isfinite(factor[-1, -1]) & (failure == 0)


def cho_solve(factor: Array, vector: Array) -> Array:
    if isinstance(factor, jax.Array):
        return jax.scipy.linalg.cho_solve((factor, True), vector)
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs("potrs", (factor,))(factor, vector, lower=True)[0]
