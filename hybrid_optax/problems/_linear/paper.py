"""The three nonconvex classification objectives from the paper on hybrid SGD."""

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


# The hand-written derivative costs one division, and stays finite where the automatic one would
# divide infinity by infinity.
@jax.custom_jvp
def _saturating_square(x: jax.Array) -> jax.Array:
    square = jnp.minimum(x * x, 1e30)
    return square / (1 + square)


_saturating_square.defjvps(lambda tangent, _, x: tangent * (2 * x / (1 + x * x) ** 2))


def _logistic(margin: jax.Array) -> jax.Array:
    return softplus_of_minus(margin)  # A plain function can be pickled, a custom_jvp cannot.


def _nonconvex_regularizer(lam: Scalar, params: jax.Array) -> jax.Array:
    return lam * jnp.sum(_saturating_square(params))


def _two_layer(margin: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(-margin) ** 2


def _logistic_difference(margin: jax.Array) -> jax.Array:
    # The two logarithms are combined, since subtracting them loses precision at large margins.
    return jnp.log1p((math.e - 1) * jax.nn.sigmoid(-margin - 1))


def nonconvex_logistic(
    X: Matrix, y: ArrayLike | Sequence[float], lam: ArrayLike = 0.1
) -> LinearProblem:
    """Returns the problem of logistic regression with a nonconvex regularizer.

    The objective is the mean of log(1 + exp(−y·aᵀx)) over the rows a of X, plus λ·Σ_j x_j²/(1 +
    x_j²). Its smoothness is L = max‖a‖²/4 + 2λ.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: The n labels, each +1 or −1.
        lam: The strength λ of the regularizer.

    Returns:
        A `Problem` on a vector of p params, which also has `accuracy` and `num_features`.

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
    """Returns the problem of binary classification with the squared error of a sigmoid.

    The objective is the mean of (1 − sigmoid(y·aᵀx))² over the rows a of X, plus λ/2·‖x‖². Its
    smoothness is L = 0.15406·max‖a‖² + λ.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: The n labels, each +1 or −1.
        lam: The strength λ of the ridge.

    Returns:
        A `Problem` on a vector of p params, which also has `accuracy` and `num_features`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> round(hx.problems.two_layer(np.eye(2), [1, -1], lam=0.01).smoothness, 5)
        0.16406
    """
    return _with_ridge(X, y, _two_layer, 0.15406, lam)


def logistic_difference(
    X: Matrix, y: ArrayLike | Sequence[float], lam: ArrayLike = 0.01
) -> LinearProblem:
    """Returns the problem of binary classification with a difference of two logistic losses.

    The objective is the mean of log(1 + exp(−y·aᵀx)) − log(1 + exp(−y·aᵀx − 1)) over the rows a of
    X, plus λ/2·‖x‖². Its smoothness is L = 0.092372·max‖a‖² + λ.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: The n labels, each +1 or −1.
        lam: The strength λ of the ridge.

    Returns:
        A `Problem` on a vector of p params, which also has `accuracy` and `num_features`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> round(hx.problems.logistic_difference(np.eye(2), [1, -1], lam=0.01).smoothness, 6)
        0.102372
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
