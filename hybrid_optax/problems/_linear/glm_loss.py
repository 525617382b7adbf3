"""The loss of `glm`, with its slopes and its curvature."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import by_row, pytree
from hybrid_optax._tracing.capture import derived
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._linear.centring import Params
from hybrid_optax.problems._linear.features import Features
from hybrid_optax.problems._linear.model import LinearLoss, Rows, add_weighted
from hybrid_optax.problems._linear.narrow import RidgeLoss

RowLoss: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Targets(NamedTuple):
    y: jax.Array
    weight: jax.Array | None
    offset: jax.Array | None


def with_slopes(of_row: RowLoss) -> Callable[..., ValueAndGrad]:
    return jax.value_and_grad(lambda z, y: jnp.sum(of_row(z, y)))


def predictions(params: Params, rows: Features, offset: jax.Array | None) -> jax.Array:
    z = rows @ params["coef"]
    z = z + jnp.asarray(params["intercept"])[None] if "intercept" in params else z
    return z if offset is None else z + by_row(offset, z)


def weighted(weight: jax.Array | None, terms: jax.Array) -> jax.Array:
    if weight is None:
        return terms
    weight = by_row(weight, terms)
    # A row that is held out may overflow, since nothing keeps its prediction in range.
    return weight * jnp.where((weight == 0) & ~jnp.isfinite(terms), 0, terms)


@pytree
class GlmLoss(LinearLoss):
    """With `centre` or `scale`, dense rows are read as (rows − centre)/scale."""

    of_row: RowLoss
    l2: jax.Array
    centre: jax.Array | None = None
    scale: jax.Array | None = None

    def __call__(self, params: Params, batch: Rows) -> jax.Array:
        return jnp.mean(self.terms(params, *batch)[0]) + self.regularizer_terms(params)[0]

    def terms(
        self, params: Params, rows: Features, targets: Targets
    ) -> tuple[jax.Array, jax.Array]:
        z = predictions(params, self.standard(rows, params), targets.offset)
        return self._terms_at(z, targets)

    def curvatures(self, params: Params, rows: Features, targets: Targets) -> jax.Array:
        z = predictions(params, self.standard(rows, params), targets.offset)
        return jax.jvp(lambda z: self._terms_at(z, targets)[1], (z,), (jnp.ones_like(z),))[1]

    def regularizer_terms(self, params: Params) -> ValueAndGrad:
        coef = jnp.asarray(params["coef"])
        gradient = (by_row(self.l2, coef) * coef).astype(coef.dtype)
        return jnp.sum(gradient * coef) / 2, optax.tree.zeros_like(params) | {"coef": gradient}

    def add_rows(self, total: Params, rows: Features, slopes: jax.Array) -> Params:
        added = {"coef": add_weighted(total["coef"], self.standard(rows, total), slopes)}
        if "intercept" in total:
            own = total["intercept"]
            added["intercept"] = own + slopes.sum(axis=0).astype(own.dtype)
        return added

    def standard(self, rows: Features, params: Params) -> Features:
        if self.centre is not None:
            rows = rows - self.centre[None].astype(jnp.result_type(self.centre, params["coef"]))  # type: ignore[operator]
        return rows if self.scale is None else rows / self.scale[None]  # type: ignore[operator]

    def _terms_at(self, z: jax.Array, targets: Targets) -> tuple[jax.Array, jax.Array]:
        losses, slopes = jax.vmap(derived(self.of_row, with_slopes))(z, targets.y)
        return weighted(targets.weight, losses), weighted(targets.weight, slopes)


@pytree
class RidgeGlmLoss(GlmLoss, RidgeLoss):
    """`l2` is one number."""
