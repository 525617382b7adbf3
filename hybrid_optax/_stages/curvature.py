"""Learns C, the mean of d·dᵀ/⟨d, s⟩ over secants of mini-batches, and a preconditioner from it.

A batch's sampling noise spreads d over all directions in proportion to the Hessian H, so C has
the shape of H at no cost in gradients.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import copy_like, real_dtype, select, widen
from hybrid_optax._stages.vectors import dot, scalar
from hybrid_optax._stages.whitening import whitened
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

_MOST_FOR_MATRIX = 256
_STAGES_REMEMBERED, _SECANTS_A_PARAM = 3.3, 5
_MOST_STALENESS = 100
_STEEP, _FLAT, _OFTEN = 300, 1e-4, 0.8


class Activity(NamedTuple):
    """In how many batches each coordinate's gradient changed: in few, for a rare feature.

    It serves to learn `scales`. Where none are learnt, `changes` and `last_grad` are None.
    """

    batches: jax.Array
    changes: optax.Updates
    last_grad: optax.Updates
    scaling: jax.Array


class Curvature(NamedTuple):
    """C is a matrix, or else its diagonal, shaped like the params.

    The preconditioner P is `unit` times `inverse`, or else `scales`, or else the identity.
    `recent` is the sum of this stage's `fresh` terms.
    """

    mean: optax.Updates
    recent: optax.Updates
    seen: jax.Array
    fresh: jax.Array
    unit: jax.Array
    inverse: jax.Array | None
    scales: optax.Updates | None
    activity: Activity | None

    @property
    def is_matrix(self) -> bool:
        return self.activity is None

    @property
    def has_given_units(self) -> bool:
        return (
            self.activity is not None and self.activity.changes is None and self.scales is not None
        )


def init_curvature(
    params: optax.Params, penalty: Penalty | None, units: optax.Updates | None
) -> Curvature:
    """A prox commutes with a diagonal P only if it is separable, and never with a matrix.

    `units` gives P's scales, a number a leaf, where they are known and need not be learnt.
    """
    size, dtype = optax.tree.size(params), real_dtype(params)

    def zeros() -> optax.Updates:
        return jax.tree.map(lambda x: jnp.zeros_like(x, real_dtype(x)), params)

    is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(params)))
    is_matrix = size <= _MOST_FOR_MATRIX and is_real and units is None
    inverse = scales = activity = None
    if is_matrix:
        mean, recent = (jnp.zeros((size, size), dtype) + scalar(params) for _ in range(2))
        inverse = mean + jnp.eye(size, dtype=dtype) if penalty is None else None
    else:
        mean, recent = zeros(), zeros()
    if units is not None:
        scales = jax.tree.map(lambda unit: scalar(params) + jnp.asarray(unit, dtype), units)
    elif inverse is None and (penalty is None or penalty.separable):
        scales = optax.tree.ones_like(zeros())
    if not is_matrix:
        learns = units is None and scales is not None
        changes, last_grad = optax.tree.zeros_like(
            (scales, widen(params)) if learns else (None, None)
        )
        activity = Activity(scalar(params), changes, last_grad, scalar(params) != 0)
    seen, fresh, unit = (scalar(params, value) for value in (0, 0, 1))
    return Curvature(mean, recent, seen, fresh, unit, inverse, scales, activity)


def precondition(curvature: Curvature, vector: optax.Updates) -> optax.Updates:
    if curvature.inverse is not None:
        flat, unravel = ravel_pytree(vector)
        return unravel((curvature.inverse @ (curvature.unit * flat)).astype(flat.dtype))
    if curvature.scales is not None:
        vector = optax.tree.mul(curvature.scales, vector)
    return optax.tree.scale(curvature.unit, vector)


def observe(
    curvature: Curvature,
    change: optax.Updates,
    product: jax.Array,
    anchor_grad: optax.Updates,
    slope: optax.Updates,
) -> Curvature:
    """`change` is d, and `product` is |⟨d, s⟩|, or zero for a secant that says nothing.

    `anchor_grad` is the batch's gradient at the snapshot, and `slope` the one the stage follows.
    """
    root = optax.tree.scale(ratio(1, jnp.sqrt(product), 0), change)
    activity, term = curvature.activity, _squared(curvature, root)
    if not curvature.has_given_units:
        absent = _for_absent_features(curvature, root, anchor_grad, slope)
        term = optax.tree.add(term, _squared(curvature, absent))
    if activity is not None and activity.changes is not None:
        comparable = activity.batches > 0
        changes = jax.tree.map(
            lambda count, new, old: count + ((new != old) & comparable),
            activity.changes,
            anchor_grad,
            activity.last_grad,
        )
        activity = Activity(activity.batches + 1, changes, anchor_grad, activity.scaling)
    return curvature._replace(
        recent=optax.tree.add(curvature.recent, term),
        fresh=curvature.fresh + (product > 0),
        activity=activity,
    )


def _squared(curvature: Curvature, root: optax.Updates) -> optax.Updates:
    if not curvature.is_matrix:
        return jax.tree.map(lambda x: jnp.abs(x) ** 2, root)
    flat = ravel_pytree(root)[0]
    return jnp.outer(flat, flat)


def _for_absent_features(
    curvature: Curvature, root: optax.Updates, anchor_grad: optax.Updates, slope: optax.Updates
) -> optax.Updates:
    """The root of a floor under C, in the coordinates that a secant leaves out.

    A rare feature's few secants can understate its curvature by any factor, and the stage then
    overshoots along it until a batch holds it again. But in least squares H ≥ g·gᵀ/σ², and the
    residuals' σ² is about a batch's squared gradient over its curvature.
    """
    curved, noise, signal = (dot(x, precondition(curvature, x)) for x in (root, anchor_grad, slope))
    factor = ratio(jnp.sqrt(curved), jnp.sqrt(noise + signal), 0)
    return jax.tree.map(lambda own, g: jnp.where(own == 0, factor * g, 0), root, slope)


def refresh(curvature: Curvature) -> Curvature:
    """Takes in a stage's secants. P is scaled to tr(PC) = 1, at which a step of 1 is stable."""
    old, fresh, seen = curvature.mean, curvature.fresh, curvature.seen + curvature.fresh
    new = optax.tree.scale(ratio(1, fresh, 0), curvature.recent)
    memory = _STAGES_REMEMBERED * fresh
    if curvature.is_matrix:
        memory = jnp.maximum(memory, _SECANTS_A_PARAM * len(old))
    share = ratio(fresh, jnp.minimum(seen, memory), 0)
    # Curvature that has long gone, as after an overshoot into exp, would take ages to fade.
    kept = (1 - share) * jnp.minimum(1, _MOST_STALENESS * _trace(curvature, new))
    mean = optax.tree.add_scale(optax.tree.scale(kept, old), share, new)
    renewed = _shaped(curvature._replace(mean=mean, seen=seen, unit=jnp.ones_like(seen)))
    unit = 1 / _trace(renewed, mean)
    usable = (unit > 0) & jnp.isfinite(unit) & (fresh > 0)
    renewed = select(usable, copy_like(renewed._replace(unit=unit), curvature), curvature)
    return renewed._replace(recent=optax.tree.zeros_like(old), fresh=0 * fresh)


def _diagonal(curvature: Curvature, like: optax.Updates) -> optax.Updates:
    if not curvature.is_matrix:
        return curvature.mean
    flat, unravel = ravel_pytree(widen(like))
    return unravel(jnp.diag(curvature.mean).astype(flat.dtype))


def _trace(curvature: Curvature, mean: optax.Updates) -> jax.Array:
    """tr(P·mean)."""
    if curvature.inverse is not None:
        return curvature.unit * jnp.sum(curvature.inverse * mean)
    if curvature.scales is None:
        return curvature.unit * (jnp.trace(mean) if curvature.is_matrix else optax.tree.sum(mean))
    own = _diagonal(curvature._replace(mean=mean), curvature.scales)
    return curvature.unit * dot(curvature.scales, own)


def _shaped(curvature: Curvature) -> Curvature:
    """With the `inverse` or the `scales` that its mean calls for."""
    if curvature.inverse is not None:
        root = _damped_root(curvature.mean, curvature.seen)
        return curvature._replace(inverse=root.T @ root)
    if curvature.scales is None or curvature.has_given_units:
        return curvature
    if curvature.activity is not None:
        scales, scaling = _wary_scales(curvature.mean, curvature.activity)
        return curvature._replace(
            scales=scales, activity=curvature.activity._replace(scaling=scaling)
        )
    filled = curvature._replace(mean=jnp.diag(1 / _positive_diagonal(curvature.mean)))
    return curvature._replace(scales=_diagonal(filled, curvature.scales))


def _positive_diagonal(matrix: jax.Array) -> jax.Array:
    own = jnp.diag(matrix)
    return jnp.where(own > 0, own, own.max())


def _correlations(matrix: jax.Array, damping: jax.Array | float) -> jax.Array:
    scale = ratio(1, jnp.sqrt(jnp.diag(matrix)), 0)
    eye = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(eye, 1 + damping, scale[:, None] * matrix * scale[None]).astype(matrix.dtype)


def _damped_root(matrix: jax.Array, seen: jax.Array) -> jax.Array:
    """Diagonal at first: fewer secants than params leave directions that only seem flat."""
    size = len(matrix)
    damping = jnp.maximum(jnp.exp(-((seen / size) ** 2)), jnp.finfo(matrix.dtype).eps ** (2 / 3))
    scale = jnp.diag(_positive_diagonal(matrix) ** -0.5)
    return whitened(_correlations(matrix, damping), scale)


def _wary_scales(mean: optax.Updates, activity: Activity) -> tuple[optax.Updates, jax.Array]:
    """One over the curvature where a feature is present, but only once units clearly differ.

    On data in one unit, scaling does harm: it takes the params out of the span of the rows.
    """
    rates = jax.tree.map(lambda n, c: (c > 0) * n / activity.batches, activity.changes, mean)
    logs = jax.tree.map(lambda c, rate: jnp.log(ratio(c, rate, 1)), mean, rates)
    weights = optax.tree.mul(rates, rates)
    typical = ratio(dot(weights, logs), optax.tree.sum(weights), 0)
    scales = jax.tree.map(lambda own, rate: jnp.exp((rate > 0) * (typical - own)), logs, rates)
    apart = jax.tree.map(
        lambda scale, rate: jnp.any(
            (rate > _STEEP * scale) | (rate > _OFTEN) & (scale * _FLAT > 1)
        ),
        scales,
        rates,
    )
    scaling = functools.reduce(jnp.logical_or, jax.tree.leaves(apart), activity.scaling)
    return select(scaling, scales, optax.tree.ones_like(scales)), scaling
