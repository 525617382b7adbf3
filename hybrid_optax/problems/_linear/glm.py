"""Generalized linear models."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from hybrid_optax._base.arrays import owned, real_array, warn_if_it_wraps, weights_of
from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.functions import Pure, as_pytree
from hybrid_optax._base.trees import pytree, real_dtype, static
from hybrid_optax._base.types import Matrix
from hybrid_optax._tracing.capture import capture_unless_pure
from hybrid_optax.problems._batches import Request
from hybrid_optax.problems._frames import Names, warn_of_reordered_rows
from hybrid_optax.problems._hints import Hints
from hybrid_optax.problems._linear.centring import (
    Columns,
    Params,
    Standardization,
    level_of,
    scaled_ridge,
    survey,
)
from hybrid_optax.problems._linear.families import FAMILIES, OWN, Family
from hybrid_optax.problems._linear.features import as_matrix, checked_features
from hybrid_optax.problems._linear.glm_loss import (
    GlmLoss,
    RidgeGlmLoss,
    RowLoss,
    Targets,
    predictions,
    weighted,
    with_slopes,
)
from hybrid_optax.problems._linear.hints import linear_hints
from hybrid_optax.problems._linear.model import (
    LinearModel,
)
from hybrid_optax.problems._linear.narrow import may_be_narrowed
from hybrid_optax.problems._linear.targets import (
    Classes,
    checked_classes,
    checked_offset,
    checked_signs,
    checked_targets,
    checked_weights,
)
from hybrid_optax.problems._linear.wide import BlockSizes, Segments


@pytree
class Glm(LinearModel):
    """What `glm` returns."""

    _: dataclasses.KW_ONLY
    loss: GlmLoss
    _family_name: str | None = static()
    _has_intercept: bool = static()
    _outputs: tuple[int, ...] = static()
    _classes: Classes | None = static()
    _columns: Names | None = static()
    _survey: Columns = Columns()
    # A typical target, and the targets less that, where shifting them only shifts the intercept.
    _level: jax.Array | None = None
    _levelled: jax.Array | None = None

    @property
    def classes(self) -> np.ndarray | None:
        """The labels, in the order of the outputs. Of two, the second is the positive one."""
        return None if self._classes is None else np.array(self._classes)

    @property
    def slopes_shape(self) -> tuple[int, ...]:
        return self._outputs

    @property
    def hints(self) -> Hints:
        hints = linear_hints(self, has_ridge=True)
        return hints._replace(
            is_quadratic=self._family_name == "gaussian",
            # On targets far larger than 1, Huber's loss is all but the absolute error.
            may_have_kinks=self._family_name in (None, "huber"),
            ridge_proves_gap=self._family_name is not None and not self._has_intercept,
            scales=self._scales if hints.scales and self.loss.l2.ndim == 0 else None,
            standardized=self._standardized,
            canonical=self._canonical if self._family_name == "multinomial" else None,
        )

    def init(self) -> Params:
        """Zeros, but that a regression's intercept fits the mean of the targets."""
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
        """Predictions for the rows of X. A frame's columns are matched by name.

        Args:
            params: Shaped like `init()`.
            X: As in `glm`.
            offset: One for each of these rows; by default none.
            kind: "mean" is the expected target: for "logistic" the probability of `classes[1]`,
                and for "multinomial" that of each class. "link" is X·coef + intercept + offset,
                which is also the mean of your own family. "class" is the likeliest label.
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
        return OWN if self._family_name is None else FAMILIES[self._family_name]

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {"coef": (self.num_features, *self._outputs)}
        return shapes | {"intercept": self._outputs} if self._has_intercept else shapes

    def _scales(self) -> optax.Updates:
        """The intercept is scaled to curve like the heaviest column."""
        scales = {"coef": 1 / (self.data[0].common_unit + self.loss.l2), "intercept": 1.0}
        return {name: scales[name] for name in self._shapes}

    def _standardized(
        self, is_penalized: Callable[[str], bool]
    ) -> tuple["Glm", Standardization | None]:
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
        """A softmax ignores what all classes share, so as in scikit-learn they share nothing."""
        free = ["intercept"] if penalized or self.loss.l2.ndim > 1 else ["coef", "intercept"]
        return {
            name: leaf - leaf.mean(axis=-1, keepdims=True) if name in free else leaf
            for name, leaf in params.items()
        }

    def _labels(self, places: jax.Array) -> jax.Array | np.ndarray:
        classes = np.array(self._classes)
        if not is_traced(places):
            return classes[np.asarray(places)]
        if classes.dtype.kind not in "biuf":
            raise ValueError(
                'Labels that are not numbers cannot be traced. Use kind="mean" inside jit or vmap, '
                "and look the labels up in `classes` afterwards."
            )
        warn_if_it_wraps("classes", classes)
        return jnp.asarray(classes)[places]


def glm(
    X: Matrix,
    y: ArrayLike,
    family: str | RowLoss = "logistic",
    l2: ArrayLike = 0.0,
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Glm:
    """The weighted mean of loss(aᵀcoef + intercept + offset, y) over the rows a, + l2/2·‖coef‖².

    The params are `{"coef": ..., "intercept": ...}`. `l2`, the weights, the offset, dense X and a
    regression's y can be traced, so swept and differentiated.

    Args:
        X: The n × p features: a NumPy or JAX array, a data frame, or a SciPy or JAX sparse matrix.
        y: Class labels of any kind, or n targets, or n × k targets for k outputs.
        family: "gaussian", "logistic", "multinomial", "poisson", "gamma" or "huber"; or your own
            `loss(prediction, target)` for one row. What it returns is summed.
        l2: One strength, or one a column of X. The intercept is spared.
        intercept: Whether to have one.
        sample_weight: One a row; only their ratios matter. With 0, a row is held out.
        offset: A known part of each prediction, such as the logarithm of an exposure.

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
    kind = OWN if name is None else FAMILIES[name]
    matrix, columns = as_matrix(X)
    features, largest_square = checked_features(matrix, columns)
    warn_of_reordered_rows({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
    (size, width), dtype, classes = features.shape, features.dtype, None
    if name == "logistic":
        targets, classes = checked_signs(y, size, dtype)
    elif name == "multinomial":
        targets, classes = checked_classes(y, size)
    else:
        exact, targets = checked_targets(y, kind, size, dtype)
    outputs = (len(classes or ()),) if name == "multinomial" else targets.shape[1:]
    strength = weights_of("l2", l2)
    if strength.shape not in ((), (width,), (width, *outputs)):
        raise ValueError(
            f"`l2` must be one number, or one for each of the {width} columns of `X`; got shape "
            f"{strength.shape}. To fit at many strengths, use jax.vmap or hx.sweep."
        )
    weights, heaviest = checked_weights(sample_weight, size, dtype)
    is_known = sample_weight is not None and not is_traced(sample_weight)
    counted = np.flatnonzero(real_array("sample_weight", sample_weight)) if is_known else None
    level = levelled = None
    if intercept and kind.is_of_residual and not is_traced(exact):
        middle = level_of(exact, dtype, counted)
        level, levelled = owned(np.asarray(middle)), owned(exact - middle, targets.dtype)
    smoothness = None
    if kind.curvature is not None:
        smoothness = kind.curvature * heaviest * (largest_square + intercept) + strength.max()
    of_row = as_pytree("family", family) if callable(family) else Pure(kind.loss)
    return Glm(
        loss=GlmLoss(of_row, owned(strength, dtype)),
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
        _columns=columns,
        _survey=survey(matrix, dtype, bool(intercept), counted),
        _level=level,
        _levelled=levelled,
    )
