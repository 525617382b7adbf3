"""The paper's three objectives."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative
from hybrid_optax._base.functions import Pure
from hybrid_optax._base.types import Matrix, Scalar
from hybrid_optax.problems._linear.families import softplus_of_minus
from hybrid_optax.problems._linear.margins import LinearProblem, linear, ridge


# The hand-written slope costs one division, and stays finite where the automatic one would divide
# infinity by infinity.
@jax.custom_jvp
def _saturating_square(x: jax.Array) -> jax.Array:
    square = jnp.minimum(x * x, 1e30)
    return square / (1 + square)


_saturating_square.defjvps(lambda tangent, _, x: tangent * (2 * x / (1 + x * x) ** 2))


def _logistic(margin: jax.Array) -> jax.Array:
    return softplus_of_minus(margin)  # A plain function can be pickled, a custom_jvp cannot.


def _nonconvex_regularizer(lam: Scalar, params: jax.Array) -> jax.Array:
    return lam * jnp.sum(_saturating_square(params))


_ridge = ridge  # Pickled problems know it by this name.


def _two_layer(margin: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(-margin) ** 2


def _logistic_difference(margin: jax.Array) -> jax.Array:
    # The two logarithms as one, since at large margins their difference cancels.
    return jnp.log1p((math.e - 1) * jax.nn.sigmoid(-margin - 1))


def nonconvex_logistic(
    X: Matrix, y: ArrayLike | Sequence[float], lam: ArrayLike = 0.1
) -> LinearProblem:
    """log(1 + exp(−y·aᵀx)) + λ·Σ_j x_j²/(1 + x_j²), with L = max‖a‖²/4 + 2λ.

    Args:
        X: The n × p features: a NumPy or JAX array, or a SciPy or JAX sparse matrix.
        y: The n labels, each +1 or −1.
        lam: λ.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(2), np.array([1, -1]))
        >>> problem.smoothness, float(problem.accuracy(np.array([1.0, 1.0])))
        (0.45, 0.5)
    """
    lam = non_negative("lam", lam)
    regularizer = Pure(_nonconvex_regularizer, (lam,))
    return linear(
        X, y, Pure(_logistic), regularizer, curvature=0.25, regularizer_smoothness=2 * lam
    )


def two_layer(X: Matrix, y: ArrayLike | Sequence[float], lam: ArrayLike = 0.01) -> LinearProblem:
    """(1 − sigmoid(y·aᵀx))² + λ/2·‖x‖², with L = 0.15406·max‖a‖² + λ.

    The arguments are those of `nonconvex_logistic`.
    """
    return _with_ridge(X, y, _two_layer, 0.15406, lam)


def logistic_difference(
    X: Matrix, y: ArrayLike | Sequence[float], lam: ArrayLike = 0.01
) -> LinearProblem:
    """log(1 + exp(−y·aᵀx)) − log(1 + exp(−y·aᵀx − 1)) + λ/2·‖x‖², with L = 0.092372·max‖a‖² + λ.

    The arguments are those of `nonconvex_logistic`.
    """
    return _with_ridge(X, y, _logistic_difference, 0.092372, lam)


def _with_ridge(
    X: Matrix,
    y: ArrayLike | Sequence[float],
    loss: Callable[[jax.Array], jax.Array],
    curvature: float,
    lam: ArrayLike,
) -> LinearProblem:
    lam = non_negative("lam", lam)
    regularizer = Pure(ridge, (lam,))
    return linear(X, y, Pure(loss), regularizer, curvature=curvature, regularizer_smoothness=lam)
