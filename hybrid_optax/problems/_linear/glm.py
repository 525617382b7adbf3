"""Generalized linear models."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, private_copy, warn_if_integers_overflow, weights_of
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import Pure, as_pytree, pytree, real_dtype, static
from hybrid_optax._base.types import Matrix
from hybrid_optax._tracing.capture import capture_unless_pure
from hybrid_optax.problems._frames import Names, as_array, warn_of_reordered_rows
from hybrid_optax.problems._linear.centring import (
    Columns,
    Params,
    Standardization,
    measure_columns,
    scaled_ridge,
    typical_target,
)
from hybrid_optax.problems._linear.families import (
    CUSTOM_FAMILY,
    FAMILIES,
    Classes,
    Family,
    checked_classes,
    checked_offset,
    checked_signs,
    checked_targets,
    checked_weights,
    real_column,
    traced_classes,
)
from hybrid_optax.problems._linear.features import as_matrix, checked_features, require_few_params
from hybrid_optax.problems._linear.glm_loss import (
    GlmLoss,
    RidgeGlmLoss,
    RowLoss,
    Targets,
    predictions,
    weighted,
    with_slopes,
)
from hybrid_optax.problems._linear.model import LinearModel, linear_hints
from hybrid_optax.problems._linear.wide import Segments, may_be_narrowed
from hybrid_optax.problems._problem import BlockSizes, Hints, Request


@pytree
class Glm(LinearModel):
    """A generalized linear model with its data, as `glm` returns it.

    Attributes:
        loss: The loss of the family, with the ridge.
        _family_name: The name of the family, or None for a user's own loss.
        _has_intercept: Whether the params include an intercept.
        _outputs: The shape of one row's prediction.
        _classes: The sorted labels, or None for a regression.
        _columns: The names of the columns, or None if X was not a data frame.
        _survey: The centres and scales with which to standardize the columns.
        _level: A typical target, or None. It is set only where shifting the targets does no more
            than shift the intercept.
        _levelled: The targets minus `_level`, subtracted before they were rounded.
        _traced_classes: The two labels if `y` was traced, when `_classes` only stands in for them.
    """

    _: dataclasses.KW_ONLY
    loss: GlmLoss
    _family_name: str | None = static()
    _has_intercept: bool = static()
    _outputs: tuple[int, ...] = static()
    _classes: Classes | None = static()
    _columns: Names | None = static()
    _survey: Columns = Columns()
    _level: jax.Array | None = None
    _levelled: jax.Array | None = None
    _traced_classes: jax.Array | None = None

    @property
    def classes(self) -> np.ndarray | jax.Array | None:
        """The labels in the order of the outputs, or None for a regression.

        Of two labels, the second is the positive class.
        """
        if self._traced_classes is not None:
            return self._traced_classes
        return None if self._classes is None else np.array(self._classes)

    @property
    def slopes_shape(self) -> tuple[int, ...]:
        return self._outputs

    @property
    def hints(self) -> Hints:
        hints = linear_hints(self, has_ridge=True)
        return hints._replace(
            is_quadratic=self._family_name == "gaussian",
            is_convex=self._family_name is not None,
            # On targets far larger than 1, Huber's loss is nearly the absolute error.
            may_have_kinks=self._family_name in (None, "huber"),
            ridge_proves_gap=self._family_name is not None and not self._has_intercept,
            scales=self._scales if hints.scales and self.loss.l2.ndim == 0 else None,
            standardized=self._standardized,
            canonical=self._canonical if self._family_name == "multinomial" else None,
        )

    def init(self) -> Params:
        """Returns params to start from.

        Returns:
            A dict with "coef" and, if the model has one, "intercept". They are zero, except that in
            a named regression family the intercept fits the mean of the targets.

        Examples:
            >>> import numpy as np, hybrid_optax as hx
            >>> params = hx.problems.glm(np.eye(2), [1.0, 3.0], family="gaussian").init()
            >>> params["coef"].tolist(), float(params["intercept"])
            ([0.0, 0.0], 2.0)
        """
        y, weight, offset = self.data[1]
        params = {
            name: jnp.zeros(shape, self.data[0].dtype) for name, shape in self._shapes.items()
        }
        if self._has_intercept and (link := self._family.link) is not None:
            level = link(jnp.mean(weighted(weight, y), axis=0))
            level = level if offset is None else level - jnp.mean(weighted(weight, offset), axis=0)
            params["intercept"] = jnp.where(jnp.isfinite(level), level, 0).astype(
                self.data[0].dtype
            )
        return params

    def predict(
        self,
        params: Params,
        X: Matrix,
        offset: ArrayLike | None = None,
        *,
        kind: Literal["mean", "link", "class"] = "mean",
    ) -> jax.Array | np.ndarray:
        """Returns the model's predictions for the rows of X.

        Args:
            params: The params, shaped like those of `init()`.
            X: The features, in any form that `glm` takes. A data frame's columns are matched by
                name.
            offset: The offset of each of these rows. By default there is none.
            kind: What to predict. "mean" is the expected target: for "logistic" the probability of
                `classes[1]`, and for "multinomial" the probability of each class. "link" is X·coef
                + intercept + offset, which is also the mean for your own family. "class" is the
                most likely label.

        Returns:
            An array with one prediction per row along its first axis.

        Examples:
            >>> import numpy as np, hybrid_optax as hx
            >>> problem = hx.problems.glm(np.eye(2), [1.0, 3.0], family="gaussian")
            >>> params = {"coef": np.array([1.0, 2.0]), "intercept": 0.5}
            >>> problem.predict(params, [[1.0, 1.0]]).tolist()
            [3.5]
        """
        self.check_params(params)
        if kind not in ("mean", "link", *["class"] * (self._classes is not None)):
            raise ValueError(
                f'`kind` must be "mean", "link" or, where y holds classes, "class"; got {kind!r}.'
            )
        rows = checked_features(*as_matrix(X, self._columns))[0]
        warn_of_reordered_rows({"X": X, "offset": offset})
        if rows.shape[1] != self.num_features:
            raise ValueError(
                f"`X` must have the {self.num_features} columns that the problem was built with; "
                f"got {rows.shape[1]}. Prepare both in the same way."
            )
        shape = (rows.shape[0], *self._outputs)
        with full_precision():
            z = predictions(params, rows, checked_offset(offset, shape, rows.dtype))
        if kind == "class":
            return self._labels(z.argmax(axis=1) if self._outputs else (z > 0).astype(int))
        return z if kind == "link" else self._family.mean(z)

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        y = self.data[1].y
        row = (
            jax.ShapeDtypeStruct(self._outputs, real_dtype((y, params))),
            jax.ShapeDtypeStruct(y.shape[1:], y.dtype),
        )
        of_row = capture_unless_pure(self.loss.of_row, [row], with_slopes)
        is_ridge = may_be_narrowed(self.data[0], params) and self.loss.l2.ndim == 0
        loss = (RidgeGlmLoss if is_ridge else GlmLoss)(
            of_row, self.loss.l2, self.loss.centre, self.loss.scale
        )
        return dataclasses.replace(self, loss=loss)

    def segments(self, sizes: BlockSizes) -> Segments | None:
        return Segments.of(self, sizes)

    def check_params(self, params: optax.Params) -> None:
        if (shapes := jax.tree.map(jnp.shape, params)) != self._shapes:
            raise ValueError(
                f"`params` must have the shapes {self._shapes}; got {shapes}. Start from "
                "problem.init()."
            )

    @property
    def _family(self) -> Family:
        return CUSTOM_FAMILY if self._family_name is None else FAMILIES[self._family_name]

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {"coef": (self.num_features, *self._outputs)}
        return shapes | {"intercept": self._outputs} if self._has_intercept else shapes

    def _scales(self) -> optax.Updates:
        """Returns one scale per leaf, so the intercept and the largest column curve about alike."""
        scales = {"coef": 1 / (self.data[0].common_unit + self.loss.l2), "intercept": 1.0}
        return {name: scales[name] for name in self._shapes}

    def _standardized(
        self, is_penalized: Callable[[str], bool]
    ) -> tuple["Glm", Standardization | None]:
        """Returns the model with standardized columns and targets, and the map of the params.

        A penalized intercept rules out centring, and penalized coefficients rule out scaling. If
        nothing is left to do, the result is this model and None.
        """
        (rows, targets), l2, level = self.data, self.loss.l2, self._level
        centre, scale, centred = self._survey.centre, self._survey.scale, self._survey.centred
        if self._has_intercept and is_penalized("intercept"):
            centre = centred = level = None
        if scale is not None and is_penalized("coef"):
            scale = None
        if centre is None and scale is None and level is None:
            return self, None
        if scale is not None:
            scale, l2 = scaled_ridge(scale, l2)
        problem = dataclasses.replace(
            self,
            loss=GlmLoss(self.loss.of_row, l2, centre if centred is None else None, scale),
            data=(
                rows if centred is None else centred,
                targets if level is None else targets._replace(y=self._levelled),
            ),
            _survey=Columns(),
            _level=None,
            _levelled=None,
        )
        return problem, Standardization(centre, scale, level)

    def _canonical(self, params: optax.Params, penalized: bool) -> optax.Params:
        """Returns equivalent softmax params that sum to zero over the classes, as in scikit-learn.

        A softmax does not change when all classes get the same shift. The coefficients are left as
        they are if there is a penalty, or if the ridge can differ between classes.
        """
        free = ["intercept"] if penalized or self.loss.l2.ndim > 1 else ["coef", "intercept"]
        return {
            name: leaf - leaf.mean(axis=-1, keepdims=True) if name in free else leaf
            for name, leaf in params.items()
        }

    def _labels(self, indices: jax.Array) -> jax.Array | np.ndarray:
        """Returns the labels of the classes with these indices."""
        if self._traced_classes is not None:
            return self._traced_classes[indices]
        classes = np.array(self._classes)
        if not is_traced(indices):
            return classes[np.asarray(indices)]
        if classes.dtype.kind not in "biuf":
            raise ValueError(
                'Labels that are not numbers cannot be traced. Use kind="mean" inside jit or vmap, '
                "and look the labels up in `classes` afterwards."
            )
        warn_if_integers_overflow("classes", classes)
        return jnp.asarray(classes)[indices]


def glm(
    X: Matrix,
    y: ArrayLike,
    family: str | RowLoss = "logistic",
    l2: ArrayLike = 0.0,
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Glm:
    """Returns the problem of fitting a generalized linear model.

    The objective is the weighted mean of loss(aᵀcoef + intercept + offset, y) over the rows a of X,
    plus l2/2·‖coef‖². The params are `{"coef": ..., "intercept": ...}`.

    `l2`, the weights, the offset, a dense X and a regression's y may be traced, so you can sweep
    over them and differentiate with respect to them.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: Class labels of any kind, or n targets, or n × k targets for k outputs.
        family: "gaussian", "logistic", "multinomial", "poisson", "gamma" or "huber"; or your own
            `loss(prediction, target)` for one row. If that returns an array, its entries are
            summed.
        l2: The strength of the ridge: one number, or one per column of X. The intercept is not
            regularized.
        intercept: Whether the model has an intercept.
        sample_weight: One weight per row. Only their ratios matter, and a row with weight 0 is held
            out.
        offset: A known part of each prediction, such as the logarithm of an exposure.

    Returns:
        A `Problem` that also has `init`, `predict`, `classes` and `num_features`.

    Examples:
        >>> import jax, numpy as np, hybrid_optax as hx
        >>> X = np.linspace(0, 100, 200)[:, None]
        >>> problem = hx.problems.glm(X, np.where(X[:, 0] > 70, "warm", "cold"), l2=0.1)
        >>> params = hx.minimize(problem, problem.init(), jax.random.key(0)).params
        >>> problem.predict(params, [[60.0], [80.0]], kind="class").tolist()
        ['cold', 'warm']
    """
    name = None if callable(family) else family
    if not (callable(family) or isinstance(name, str) and name in FAMILIES):
        raise ValueError(
            f"`family` must be one of {', '.join(FAMILIES)}, or a function loss(prediction, "
            f"target); got {family!r}."
        )
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"`intercept` must be True or False; got {intercept!r}.")
    family_spec = CUSTOM_FAMILY if name is None else FAMILIES[name]
    matrix, frame = as_matrix(X)
    features, max_squared_norm = checked_features(matrix, frame)
    warn_of_reordered_rows({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
    (size, width), dtype, classes = features.shape, features.dtype, None
    if name == "logistic":
        targets, classes = checked_signs(y, size, dtype)
    elif name == "multinomial":
        targets, classes = checked_classes(y, size)
    else:
        exact_targets, targets = checked_targets(y, family_spec, size, dtype)
    outputs = (len(classes or ()),) if name == "multinomial" else targets.shape[1:]
    require_few_params(width, math.prod(outputs))
    strength = weights_of("l2", l2 if is_traced(l2) else as_array(l2))
    if strength.shape not in ((), (width,), (width, *outputs)):
        raise ValueError(
            f"`l2` must be one number, or one for each of the {width} columns of `X`; got shape "
            f"{strength.shape}. To fit at many strengths, use jax.vmap or hx.sweep."
        )
    weights, max_weight = checked_weights(sample_weight, size, dtype)
    has_known_weights = sample_weight is not None and not is_traced(sample_weight)
    weighted_rows = (
        np.flatnonzero(real_column("sample_weight", sample_weight)) if has_known_weights else None
    )
    level = levelled = None
    if intercept and family_spec.is_residual_loss and not is_traced(exact_targets):
        median = typical_target(exact_targets, dtype, weighted_rows)
        level = private_copy(np.asarray(median))
        levelled = private_copy(exact_targets - median, targets.dtype)
    smoothness = None
    if family_spec.curvature is not None:
        smoothness = (
            family_spec.curvature * max_weight * (max_squared_norm + intercept) + strength.max()
        )
    of_row = as_pytree("family", family) if callable(family) else Pure(family_spec.loss)
    return Glm(
        loss=GlmLoss(of_row, private_copy(strength, dtype)),
        data=(
            features,
            Targets(targets, weights, checked_offset(offset, (size, *outputs), dtype)),
        ),
        smoothness=smoothness if smoothness is None or is_traced(smoothness) else float(smoothness),
        size=size,
        _family_name=name,
        _has_intercept=bool(intercept),
        _outputs=outputs,
        _classes=classes,
        _columns=frame and frame.names,
        _survey=measure_columns(matrix, dtype, bool(intercept), weighted_rows),
        _level=level,
        _levelled=levelled,
        _traced_classes=traced_classes(y) if name == "logistic" else None,
    )
