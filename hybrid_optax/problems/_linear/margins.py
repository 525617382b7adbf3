"""Linear classifiers with a loss of the margin y·aᵀx, among them the paper's three."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, non_negative
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import Pure, as_pytree, pytree, static
from hybrid_optax._base.types import Matrix, Scalar
from hybrid_optax._tracing.capture import capture_unless_pure, derived
from hybrid_optax.problems._frames import warn_of_reordered_rows
from hybrid_optax.problems._linear.families import softplus_of_minus
from hybrid_optax.problems._linear.features import (
    Features,
    SparseRows,
    as_matrix,
    checked_features,
    checked_labels,
)
from hybrid_optax.problems._linear.model import (
    LinearLoss,
    LinearModel,
    add_weighted,
    chunk_length,
    fold,
    linear_hints,
    span,
)
from hybrid_optax.problems._linear.wide import RidgeLoss, Segments, may_be_narrowed
from hybrid_optax.problems._problem import BlockSizes, Hints, Request, ValueAndGrad, batch_shapes


def _with_slopes(of_margin: Callable[[jax.Array], jax.Array]) -> Callable[..., ValueAndGrad]:
    """Returns a function for the losses and their derivatives at an array of margins."""

    def losses_and_slopes(margins: jax.Array) -> ValueAndGrad:
        losses, vjp = jax.vjp(of_margin, margins)  # Forward mode would fail on a `custom_vjp`.
        return losses, vjp(jnp.ones_like(losses))[0]

    return losses_and_slopes


@pytree
class _MarginLoss(LinearLoss):
    """A loss of the margin plus a regularizer.

    Attributes:
        of_margin: The function that maps an array of margins to their losses.
        regularizer: The regularizer, a function of the params.
    """

    of_margin: Callable[[jax.Array], jax.Array]
    regularizer: Callable[[jax.Array], Scalar]

    def __call__(self, params: jax.Array, batch: tuple[Features, jax.Array]) -> jax.Array:
        rows, labels = batch
        return jnp.mean(self.of_margin(labels * (rows @ params))) + self.regularizer(params)

    def terms(
        self, params: jax.Array, rows: Features, labels: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        margins = labels * (rows @ params)
        losses, slopes = derived(self.of_margin, _with_slopes)(margins)
        if jnp.shape(losses) != margins.shape:
            raise ValueError(
                f"`loss` must return one value a margin; for shape {margins.shape} it returned "
                f"{jnp.shape(losses)}. Leave out the mean."
            )
        return losses, labels * slopes

    def curvatures(self, params: jax.Array, rows: Features, labels: jax.Array) -> jax.Array:
        margins, terms = labels * (rows @ params), derived(self.of_margin, _with_slopes)
        return jax.jvp(terms, (margins,), (jnp.ones_like(margins),))[1][1]

    def regularizer_terms(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        return derived(self.regularizer, jax.value_and_grad)(params)

    def add_rows(self, total: jax.Array, rows: Features, slopes: jax.Array) -> jax.Array:
        return add_weighted(total, rows, slopes)


@pytree
class _RidgeMarginLoss(_MarginLoss, RidgeLoss):
    """A `_MarginLoss` whose regularizer is a ridge, which allows the fast path for wide rows."""


@pytree
class LinearProblem(LinearModel):
    """A linear classifier with one weight per column and no intercept, as `linear` returns it.

    Attributes:
        loss: The loss of the margin, with the regularizer.
        _has_ridge: Whether the regularizer may be a ridge. This is set when the problem is
            captured, and only for sparse rows.
    """

    _: dataclasses.KW_ONLY
    loss: _MarginLoss
    _has_ridge: bool = static(default=False)

    @property
    def hints(self) -> Hints:
        return linear_hints(self, self._has_ridge)

    @property
    def slopes_shape(self) -> tuple[int, ...]:
        return ()

    def accuracy(self, params: jax.Array) -> jax.Array:
        """Returns the fraction of rows that are classified correctly.

        A score aᵀx of exactly 0 predicts −1. For a test accuracy, build the same problem on the
        test data.

        Args:
            params: The vector x, with one weight per column.

        Returns:
            A scalar between 0 and 1, or NaN if any score is NaN.

        Examples:
            >>> import numpy as np, hybrid_optax as hx
            >>> problem = hx.problems.two_layer(np.eye(2), [1, -1])
            >>> float(problem.accuracy(np.array([1.0, -1.0])))
            1.0
        """
        self.check_params(params)
        with full_precision():
            return _accuracy(self.data, jnp.asarray(params))

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        dtype = jnp.result_type(self.data[1].dtype, params.dtype)
        shapes = batch_shapes(requests, lambda count: [chunk_length(self.data[0], count)])
        margins = [(jax.ShapeDtypeStruct((length,), dtype),) for length, _ in shapes]
        of_margin = capture_unless_pure(self.loss.of_margin, margins, _with_slopes)
        regularizer = capture_unless_pure(self.loss.regularizer, [(params,)], jax.value_and_grad)
        # Lazy updates of sparse columns are exact only if the regularizer is a ridge at every
        # point. That is known only of the built-in ones.
        is_built_in = isinstance(regularizer, Pure)
        is_ridge = is_built_in and cast(Pure, regularizer).function in (ridge, _no_regularizer)
        is_lazy = is_ridge and may_be_narrowed(self.data[0], params)
        loss = (_RidgeMarginLoss if is_lazy else _MarginLoss)(of_margin, regularizer)
        has_ridge = isinstance(self.data[0], SparseRows) and (is_ridge or not is_built_in)
        return dataclasses.replace(self, loss=loss, _has_ridge=has_ridge)

    def segments(self, sizes: BlockSizes) -> Segments | None:
        return Segments.of(self, sizes)

    def check_params(self, params: optax.Params) -> None:
        shapes = jax.tree.map(jnp.shape, params)
        if shapes != (self.num_features,):
            raise ValueError(
                f"`params` must be one vector with an entry a column of X; got shape {shapes}. "
                f"Start from jnp.zeros({self.num_features})."
            )


@jax.jit  # As a metric it is captured at every run, and `jit` caches the trace.
def _accuracy(data: tuple[Features, jax.Array], params: jax.Array) -> jax.Array:
    def count(total: jax.Array, rows: Features, labels: jax.Array, is_new: jax.Array) -> jax.Array:
        scores = rows @ params
        hits = jnp.where(jnp.isnan(scores), jnp.nan, (scores > 0) == (labels > 0))
        return total + jnp.sum(hits * is_new, dtype=total.dtype)

    size, chunks = len(data[1]), functools.partial(span, data)
    return fold(count, jnp.zeros([]), chunks, size, chunk_length(data[0], size)) / size


def _no_regularizer(params: jax.Array) -> jax.Array:
    return jnp.zeros([], params.dtype)


def ridge(strength: Scalar, params: jax.Array) -> jax.Array:
    return strength / 2 * jnp.sum(params * params)


def linear(
    X: Matrix,
    y: ArrayLike | Sequence[float],
    loss: Callable[[jax.Array], jax.Array],
    regularizer: Callable[[jax.Array], Scalar] | None = None,
    *,
    curvature: ArrayLike | None = None,
    regularizer_smoothness: ArrayLike | None = None,
) -> LinearProblem:
    """Returns the problem of fitting a linear classifier with your own loss of the margin.

    The objective is the mean of `loss(y·aᵀx)` over the rows a of X, plus `regularizer(x)`. A sparse
    X stays sparse. Given both bounds below, the smoothness is L = curvature·max‖a‖² +
    regularizer_smoothness. Otherwise the named methods estimate L.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: The n labels, each +1 or −1.
        loss: A function that maps an array of margins to their losses, element by element.
        regularizer: A smooth function of the params. For ℓ₁, see `hx.prox`. On wide sparse rows, a
            ridge is faster as the `l2` of `glm`, which takes your own loss too.
        curvature: A bound on the absolute second derivative of `loss`.
        regularizer_smoothness: The Lipschitz constant of the regularizer's gradient. It is 0 if
            there is no regularizer.

    Returns:
        A `Problem` on a vector of p params, which also has `accuracy` and `num_features`.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, hybrid_optax as hx
        >>> def squared_hinge(margin):
        ...     return jnp.maximum(1 - margin, 0) ** 2
        >>> hx.problems.linear(3 * np.eye(2), [1, -1], squared_hinge, curvature=2).smoothness
        18.0
    """
    features, max_squared_norm = checked_features(*as_matrix(X))
    warn_of_reordered_rows({"X": X, "y": y})
    size = features.shape[0]
    if regularizer is None:
        regularizer, regularizer_smoothness = Pure(_no_regularizer), 0.0
    smoothness = None
    if curvature is not None and regularizer_smoothness is not None:
        smoothness = non_negative("curvature", curvature) * max_squared_norm + non_negative(
            "regularizer_smoothness", regularizer_smoothness
        )
        if not is_traced(smoothness) and smoothness == 0:
            raise ValueError("The objective has no curvature. Check that X is not all zeros.")
    return LinearProblem(
        loss=_MarginLoss(as_pytree("loss", loss), as_pytree("regularizer", regularizer)),
        data=(features, checked_labels(y, size, features.dtype)),
        smoothness=smoothness,
        size=size,
    )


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
