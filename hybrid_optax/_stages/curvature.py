"""Estimates the curvature from mini-batch secants, and builds a preconditioner P from it.

A secant is a move s from the snapshot, with the change d in a batch's gradient along it. The
estimate C is the mean of d·dᵀ/⟨d, s⟩. Sampling noise spreads d over all directions in proportion to
the Hessian H, so C has the shape of H and costs no extra gradients.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.sharding import ravel
from hybrid_optax._base.trees import copy_like, real_dot, real_dtype, select, widen
from hybrid_optax._stages.protocol import scalar
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

_MAX_PARAMS_FOR_MATRIX = 256
# C averages over about this many stages, and a matrix over at least this many secants per param.
_STAGES_REMEMBERED, _MIN_SECANTS_PER_PARAM = 3.3, 5
_MAX_OLD_TO_NEW_RATIO = 100
# A diagonal P is switched on once a feature's curvature is `_STEEP_RATIO` times the typical one, or
# a feature that is in most batches has less than `_FLAT_RATIO` times the typical one.
_STEEP_RATIO, _FLAT_RATIO, _COMMON_FEATURE_RATE = 300, 1e-4, 0.8


class Activity(NamedTuple):
    """Counts how often each coordinate's gradient changes, which is seldom for a rare feature.

    The counts serve to learn `Curvature.scales`. If no scales are learnt, `changes` and `last_grad`
    are None.

    Attributes:
        batches: The number of batches counted.
        changes: For each coordinate, the number of batches whose gradient at the snapshot differed
            from that of the batch before.
        last_grad: The last batch's gradient at the snapshot.
        scaling: Whether diagonal scaling has been switched on. Once on, it stays on.
    """

    batches: jax.Array
    changes: optax.Updates
    last_grad: optax.Updates
    scaling: jax.Array


class Curvature(NamedTuple):
    """The curvature estimate C and the preconditioner P.

    P is `unit` times `inverse` if there is one, or else times `scales`, or else times the identity.

    Attributes:
        mean: C, as a matrix or as a diagonal that is shaped like the params.
        recent: The sum of this stage's terms d·dᵀ/⟨d, s⟩, in the same form as `mean`.
        seen: The number of secants from earlier stages that have gone into `mean`.
        fresh: The number of secants in `recent`.
        unit: The factor that normalizes P to tr(PC) = 1.
        inverse: The damped inverse of C, or None if P is not a full matrix.
        scales: The diagonal of P up to `unit`, or None if P is a full matrix or a number.
        activity: How often each feature is present, or None if C is a matrix.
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
    def has_fixed_scales(self) -> bool:
        """Whether `scales` was given in advance rather than learnt."""
        return (
            self.activity is not None and self.activity.changes is None and self.scales is not None
        )


def init_curvature(
    params: optax.Params, penalty: Penalty | None, fixed_scales: optax.Updates | None
) -> Curvature:
    """Returns an empty estimate, with the richest form of P that the size and the penalty allow.

    A prox can be combined with a diagonal P only if the penalty is separable, and never with a full
    matrix. `fixed_scales` gives one scale per leaf, if those are known and need not be learnt.
    """
    size, dtype = optax.tree.size(params), real_dtype(params)

    def zeros() -> optax.Updates:
        return jax.tree.map(lambda x: jnp.zeros_like(x, real_dtype(x)), params)

    is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(params)))
    is_matrix = size <= _MAX_PARAMS_FOR_MATRIX and is_real and fixed_scales is None
    inverse = scales = activity = None
    if is_matrix:
        mean, recent = (jnp.zeros((size, size), dtype) + scalar(params) for _ in range(2))
        inverse = mean + jnp.eye(size, dtype=dtype) if penalty is None else None
    else:
        mean, recent = zeros(), zeros()
    if fixed_scales is not None:
        scales = jax.tree.map(
            lambda scale: scalar(params) + jnp.asarray(scale, dtype), fixed_scales
        )
    elif inverse is None and (penalty is None or penalty.separable):
        scales = optax.tree.ones_like(zeros())
    if not is_matrix:
        learns_scales = fixed_scales is None and scales is not None
        changes, last_grad = optax.tree.zeros_like(
            (scales, widen(params)) if learns_scales else (None, None)
        )
        activity = Activity(scalar(params), changes, last_grad, scalar(params) != 0)
    seen, fresh, unit = (scalar(params, value) for value in (0, 0, 1))
    return Curvature(mean, recent, seen, fresh, unit, inverse, scales, activity)


def precondition(curvature: Curvature, vector: optax.Updates) -> optax.Updates:
    """Returns P·vector."""
    if curvature.inverse is not None:
        flat, unravel = ravel(vector)
        return unravel((curvature.inverse @ (curvature.unit * flat)).astype(flat.dtype))
    if curvature.scales is not None:
        vector = optax.tree.mul(curvature.scales, vector)
    return optax.tree.scale(curvature.unit, vector)


def observe(
    curvature: Curvature,
    change: optax.Updates,
    slope_change: jax.Array,
    snapshot_grad: optax.Updates,
    stage_grad: optax.Updates,
) -> Curvature:
    """Adds one batch's secant to the sums of this stage.

    Args:
        curvature: The estimate so far.
        change: The change d in the batch's gradient.
        slope_change: |⟨d, s⟩|, or zero for a secant that should be ignored.
        snapshot_grad: The batch's gradient at the snapshot.
        stage_grad: The gradient that the stage follows.
    """
    scaled_change = optax.tree.scale(ratio(1, jnp.sqrt(slope_change), 0), change)
    activity, term = curvature.activity, _outer_product(curvature, scaled_change)
    if not curvature.has_fixed_scales:
        absent = _floor_for_absent_features(curvature, scaled_change, snapshot_grad, stage_grad)
        term = optax.tree.add(term, _outer_product(curvature, absent))
    if activity is not None and activity.changes is not None:
        comparable = activity.batches > 0
        changes = jax.tree.map(
            lambda count, new, old: count + ((new != old) & comparable),
            activity.changes,
            snapshot_grad,
            activity.last_grad,
        )
        activity = Activity(activity.batches + 1, changes, snapshot_grad, activity.scaling)
    return curvature._replace(
        recent=optax.tree.add(curvature.recent, term),
        fresh=curvature.fresh + (slope_change > 0),
        activity=activity,
    )


def _outer_product(curvature: Curvature, vector: optax.Updates) -> optax.Updates:
    """Returns vector·vectorᵀ, or only its diagonal if C is diagonal."""
    if not curvature.is_matrix:
        return jax.tree.map(lambda x: jnp.abs(x) ** 2, vector)
    flat = ravel(vector)[0]
    return jnp.outer(flat, flat)


def _floor_for_absent_features(
    curvature: Curvature,
    scaled_change: optax.Updates,
    snapshot_grad: optax.Updates,
    stage_grad: optax.Updates,
) -> optax.Updates:
    """Returns a vector whose outer product is a floor for C in the coordinates where d is zero.

    The few secants of a rare feature can understate its curvature by any factor. The stage then
    overshoots along that feature until a batch contains it again. The floor comes from least
    squares, where H ≥ g·gᵀ/σ², and the residual variance σ² is about a batch's squared gradient
    divided by its curvature.
    """
    batch_curvature, noise, signal = (
        real_dot(x, precondition(curvature, x)) for x in (scaled_change, snapshot_grad, stage_grad)
    )
    factor = ratio(jnp.sqrt(batch_curvature), jnp.sqrt(noise + signal), 0)
    return jax.tree.map(lambda d, g: jnp.where(d == 0, factor * g, 0), scaled_change, stage_grad)


def refresh(curvature: Curvature) -> Curvature:
    """Merges the secants of the last stage into C, and recomputes P.

    P is normalized to tr(PC) = 1, at which a step size of 1 is stable.
    """
    old, fresh, seen = curvature.mean, curvature.fresh, curvature.seen + curvature.fresh
    new = optax.tree.scale(ratio(1, fresh, 0), curvature.recent)
    memory = _STAGES_REMEMBERED * fresh
    if curvature.is_matrix:
        memory = jnp.maximum(memory, _MIN_SECANTS_PER_PARAM * len(old))
    new_weight = ratio(fresh, jnp.minimum(seen, memory), 0)
    # The old C is scaled down if it is far above the new one. Otherwise a huge curvature, as after
    # an overshoot into an exponential, would take many stages to fade.
    old_weight = (1 - new_weight) * jnp.minimum(1, _MAX_OLD_TO_NEW_RATIO * _trace(curvature, new))
    mean = optax.tree.add_scale(optax.tree.scale(old_weight, old), new_weight, new)
    renewed = _with_new_preconditioner(
        curvature._replace(mean=mean, seen=seen, unit=jnp.ones_like(seen))
    )
    unit = 1 / _trace(renewed, mean)
    usable = (unit > 0) & jnp.isfinite(unit) & (fresh > 0)
    renewed = select(usable, copy_like(renewed._replace(unit=unit), curvature), curvature)
    return renewed._replace(recent=optax.tree.zeros_like(old), fresh=0 * fresh)


def _diagonal(curvature: Curvature, like: optax.Updates) -> optax.Updates:
    """Returns the diagonal of C as a pytree shaped like `like`."""
    if not curvature.is_matrix:
        return curvature.mean
    flat, unravel = ravel(widen(like))
    return unravel(jnp.diag(curvature.mean).astype(flat.dtype))


def _trace(curvature: Curvature, mean: optax.Updates) -> jax.Array:
    """Returns tr(P·mean)."""
    if curvature.inverse is not None:
        return curvature.unit * jnp.sum(curvature.inverse * mean)
    if curvature.scales is None:
        return curvature.unit * (jnp.trace(mean) if curvature.is_matrix else optax.tree.sum(mean))
    diagonal = _diagonal(curvature._replace(mean=mean), curvature.scales)
    return curvature.unit * real_dot(curvature.scales, diagonal)


def _with_new_preconditioner(curvature: Curvature) -> Curvature:
    """Recomputes `inverse` or `scales` from C."""
    if curvature.inverse is not None:
        root = _damped_inverse_root(curvature.mean, curvature.seen)
        return curvature._replace(inverse=root.T @ root)
    if curvature.scales is None or curvature.has_fixed_scales:
        return curvature
    if curvature.activity is not None:
        scales, scaling = _diagonal_scales(curvature.mean, curvature.activity)
        return curvature._replace(
            scales=scales, activity=curvature.activity._replace(scaling=scaling)
        )
    reciprocal = curvature._replace(mean=jnp.diag(1 / _positive_diagonal(curvature.mean)))
    return curvature._replace(scales=_diagonal(reciprocal, curvature.scales))


def _positive_diagonal(matrix: jax.Array) -> jax.Array:
    """Returns the diagonal, with its largest entry in place of any that is not positive."""
    diagonal = jnp.diag(matrix)
    return jnp.where(diagonal > 0, diagonal, diagonal.max())


def _correlations(matrix: jax.Array, damping: jax.Array | float) -> jax.Array:
    """Returns the matrix scaled to a unit diagonal, plus damping·I."""
    scale = ratio(1, jnp.sqrt(jnp.diag(matrix)), 0)
    eye = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(eye, 1 + damping, scale[:, None] * matrix * scale[None]).astype(matrix.dtype)


def _damped_inverse_root(matrix: jax.Array, seen: jax.Array) -> jax.Array:
    """Returns R such that RᵀR is the inverse of the damped matrix.

    The damping pulls the matrix towards its diagonal, and fades as more secants are `seen`. With
    fewer secants than params, some directions would seem flat only because none has probed them.
    """
    size = len(matrix)
    damping = jnp.maximum(jnp.exp(-((seen / size) ** 2)), jnp.finfo(matrix.dtype).eps ** (2 / 3))
    scale = jnp.diag(_positive_diagonal(matrix) ** -0.5)
    return whitened(_correlations(matrix, damping), scale)


def whitened(symmetric: jax.Array, columns: jax.Array) -> jax.Array:
    """Returns L⁻¹·columns for the Cholesky factor L of `symmetric`, or NaN if there is none."""
    factor = jax.lax.linalg.cholesky(symmetric, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, columns, lower=True)


def _diagonal_scales(mean: optax.Updates, activity: Activity) -> tuple[optax.Updates, jax.Array]:
    """Returns the scales of a diagonal P, and whether scaling is switched on.

    A coordinate's scale is inversely proportional to its curvature in the batches where its feature
    is present. All scales are 1 until the features' units clearly differ. On data in one unit,
    scaling does harm, because it takes the params out of the span of the rows.
    """
    rates = jax.tree.map(lambda n, c: (c > 0) * n / activity.batches, activity.changes, mean)
    logs = jax.tree.map(lambda c, rate: jnp.log(ratio(c, rate, 1)), mean, rates)
    weights = optax.tree.mul(rates, rates)
    typical = ratio(real_dot(weights, logs), optax.tree.sum(weights), 0)
    scales = jax.tree.map(lambda log, rate: jnp.exp((rate > 0) * (typical - log)), logs, rates)
    units_differ = jax.tree.map(
        lambda scale, rate: jnp.any(
            (rate > _STEEP_RATIO * scale)
            | (rate > _COMMON_FEATURE_RATE) & (scale * _FLAT_RATIO > 1)
        ),
        scales,
        rates,
    )
    scaling = functools.reduce(jnp.logical_or, jax.tree.leaves(units_differ), activity.scaling)
    return select(scaling, scales, optax.tree.ones_like(scales)), scaling
