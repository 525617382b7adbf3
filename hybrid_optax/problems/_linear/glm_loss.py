"""The loss of `glm`, with its first and second derivatives in the prediction."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import broadcast_over_rows, pytree
from hybrid_optax._tracing.capture import derived
from hybrid_optax.problems._linear.centring import Params
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearLoss, Rows, add_weighted
from hybrid_optax.problems._linear.wide import RidgeLoss
from hybrid_optax.problems._problem import ValueAndGrad

RowLoss: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Targets(NamedTuple):
    """The data of each row other than its features.

    Attributes:
        y: The targets, signs or class indices, depending on the family.
        weight: The sample weights, scaled to a mean of 1, or None for equal weights.
        offset: The known part of each prediction, or None.
    """

    y: jax.Array
    weight: jax.Array | None
    offset: jax.Array | None


def with_slopes(of_row: RowLoss) -> Callable[..., ValueAndGrad]:
    """Returns a function for one row's loss and its derivative in the prediction."""
    return jax.value_and_grad(lambda z, y: jnp.sum(of_row(z, y)))


def predictions(params: Params, rows: Features, offset: jax.Array | None) -> jax.Array:
    """Returns the linear predictor z = rows·coef + intercept + offset."""
    z = rows @ params["coef"]
    z = z + jnp.asarray(params["intercept"])[None] if "intercept" in params else z
    return z if offset is None else z + broadcast_over_rows(offset, z)


def weighted(weight: jax.Array | None, terms: jax.Array) -> jax.Array:
    """Multiplies each row's terms by its weight, giving 0 for a row of weight 0."""
    if weight is None:
        return terms
    weight = broadcast_over_rows(weight, terms)
    # The terms of a held-out row may overflow, since nothing keeps its prediction in range.
    return weight * jnp.where((weight == 0) & ~jnp.isfinite(terms), 0, terms)


@pytree
class GlmLoss(LinearLoss):
    """The loss of a generalized linear model, with its ridge.

    Attributes:
        of_row: The loss of one row, `of_row(prediction, target)`.
        l2: The strength of the ridge: one number, or one per column or coefficient.
        centre: The value to subtract from each column of dense rows as they are read, or None.
        scale: The value to divide each column by after that, or None.
    """

    of_row: RowLoss
    l2: jax.Array
    centre: jax.Array | None = None
    scale: jax.Array | None = None

    def __call__(self, params: Params, batch: Rows) -> jax.Array:
        return jnp.mean(self.terms(params, *batch)[0]) + self.regularizer_terms(params)[0]

    def terms(
        self, params: Params, rows: Features, targets: Targets
    ) -> tuple[jax.Array, jax.Array]:
        z = predictions(params, self.standardize_rows(rows, params), targets.offset)
        return self._terms_at(z, targets)

    def curvatures(self, params: Params, rows: Features, targets: Targets) -> jax.Array:
        z = predictions(params, self.standardize_rows(rows, params), targets.offset)
        return jax.jvp(lambda z: self._terms_at(z, targets)[1], (z,), (jnp.ones_like(z),))[1]

    def regularizer_terms(self, params: Params) -> ValueAndGrad:
        coef = jnp.asarray(params["coef"])
        gradient = (broadcast_over_rows(self.l2, coef) * coef).astype(coef.dtype)
        return jnp.sum(gradient * coef) / 2, optax.tree.zeros_like(params) | {"coef": gradient}

    def add_rows(self, total: Params, rows: Features, slopes: jax.Array) -> Params:
        added = {"coef": add_weighted(total["coef"], self.standardize_rows(rows, total), slopes)}
        if "intercept" in total:
            intercept = total["intercept"]
            added["intercept"] = intercept + slopes.sum(axis=0).astype(intercept.dtype)
        return added

    def standardize_rows(self, rows: Features, params: Params) -> Features:
        if self.centre is not None:
            rows = rows - self.centre[None].astype(jnp.result_type(self.centre, params["coef"]))  # type: ignore[operator]
        return rows if self.scale is None else rows / self.scale[None]  # type: ignore[operator]

    def _terms_at(self, z: jax.Array, targets: Targets) -> tuple[jax.Array, jax.Array]:
        losses, slopes = jax.vmap(derived(self.of_row, with_slopes))(z, targets.y)
        return weighted(targets.weight, losses), weighted(targets.weight, slopes)


@pytree
class RidgeGlmLoss(GlmLoss, RidgeLoss):
    """A `GlmLoss` whose `l2` is one number, which allows the fast path for wide sparse rows."""
