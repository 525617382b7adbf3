"""Decides at each snapshot whether the solver has finished, and why."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, nodes_of_type, norm, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.acceleration import flatness
from hybrid_optax._stages.curvature import diagonal, gap_bound, metric
from hybrid_optax._stages.protocol import (
    Extras,
    Update,
    dot,
    epsilon,
    scalar,
    staged,
)
from hybrid_optax._stages.receding import (
    has_underflowed,
    in_tail,
    is_held_back,
    is_receding,
    staleness,
)
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._stages.steps import gradient_mapping, prox_steps, steps_within
from hybrid_optax._transforms.proximal import Penalty

# Stored results hold an index into this, so a new status goes last.
STATUSES = (
    "budget spent",
    "tolerance met",
    "limit of the dtype",
    "stalled",
    "non-finite at the start",
)
RUNNING, TOLERANCE, DTYPE, STALLED, NON_FINITE = range(len(STATUSES))

_PATIENCE = 24
_WINDOW_SHARE, _SHORTEST_WITHOUT_MATRIX = 5, 3
_UNSEEN_CURVATURE = 1e-6
_LOSS_ROUNDING, _PARAMS_ROUNDING = 4, 100


class StoppingState(NamedTuple):
    """`loss` and `grad_norm` are the best snapshot's.

    `past` has the least loss and the least bound on the gap up to each snapshot, newest first.
    """

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState


def stop_at(
    tol: Scalar,
    inner: optax.GradientTransformationExtraArgs,
    penalty: Penalty | None,
    convexity: Scalar | None,
) -> optax.GradientTransformationExtraArgs:
    """Sets `status` around a safeguarded solver. It is for the loop to heed it.

    `convexity` is a μ by which the loss is known to be strongly convex. Then ‖g‖²/2μ proves a gap.
    """

    def init(params: optax.Params) -> StoppingState:
        snapshots, status = (zero_beside(params, jnp.int32) for _ in range(2))
        past = jnp.full((_PATIENCE + 1, 2), scalar(params, jnp.inf))
        figures = scalar(params), scalar(params), past, scalar(params) != 0, scalar(params, 1)
        return StoppingState(snapshots, status, *figures, inner.init(params))

    def at_snapshot(
        grad: optax.Updates, state: StoppingState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, solver = inner.update(grad, state.inner, params, **extra_args)
        mapping = gradient_mapping(solver, penalty, solver.best_params, solver.best_grad)
        stale = staleness(state.staleness, solver, state.inner)
        gaps = _gaps(solver, mapping, stale)
        least = jnp.stack([solver.losses.least, jnp.fmin(gaps.bound, state.past[0, 1])])
        now = state._replace(
            snapshots=state.snapshots + 1,
            loss=solver.losses.kept,
            grad_norm=norm(mapping),
            past=jnp.roll(state.past, 1, axis=0).at[0].set(least),
            in_tail=in_tail(state.in_tail, solver, state.inner, penalty),
            staleness=stale,
            inner=solver,
        )
        status = _status(tol, now, state.inner, gaps, penalty)
        if convexity is not None:
            proved = now.grad_norm < jnp.sqrt(2 * convexity * tol) * jnp.sqrt(abs(now.loss))
            proved &= (status == RUNNING) & (tol >= _LOSS_ROUNDING * epsilon(params))
            status = jnp.where(proved, TOLERANCE, status)
        return updates, now._replace(status=status)

    def within_stage(
        grad: optax.Updates, state: StoppingState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, solver = inner.update(grad, state.inner, params, **extra_args)
        return updates, state._replace(inner=solver)

    return staged("minimize", init, at_snapshot, within_stage)


def stopping_state(state: optax.OptState) -> StoppingState:
    return nodes_of_type(state, StoppingState)[0]


class _Gaps(NamedTuple):
    """f − f* from all of C and from its diagonal, and the least that the dtype resolves."""

    bound: jax.Array
    diagonal: jax.Array
    resolution: jax.Array


def _gaps(solver: SafeguardState, mapping: optax.Updates, stale: jax.Array) -> _Gaps:
    steps, eps = steps_within(solver), epsilon(solver.best_params)
    seen = diagonal(steps.curvature, mapping)
    curvatures = jax.tree.map(
        lambda own, step: jnp.where(own > 0, own, _UNSEEN_CURVATURE / step),
        seen,
        jax.tree.broadcast(prox_steps(steps), mapping),
    )
    last_digits = optax.tree.scale(eps, widen(solver.best_params))
    nears_origin = dot(mapping, last_digits) >= 0
    return _Gaps(
        stale * gap_bound(steps.curvature, mapping, metric(steps.curvature, curvatures)),
        stale * dot(mapping, optax.tree.div(mapping, curvatures)) / 2,
        _LOSS_ROUNDING * eps * abs(solver.losses.kept)
        + _PARAMS_ROUNDING / stale * dot(last_digits, optax.tree.mul(seen, last_digits))
        + nears_origin * eps**3 * jnp.minimum(abs(solver.losses.start), 1),  # For f* = 0 there.
    )


def _status(
    tol: Scalar, state: StoppingState, before: SafeguardState, gaps: _Gaps, penalty: Penalty | None
) -> jax.Array:
    solver, allowed, resolution = state.inner, tol * abs(state.loss), gaps.resolution
    curvature = steps_within(solver).curvature
    shortest = 1 if curvature.is_matrix else _SHORTEST_WITHOUT_MATRIX
    window = jnp.clip(state.snapshots // _WINDOW_SHARE, shortest, _PATIENCE)
    losses, bounds = state.past.T
    fall = losses[window] - losses[0]
    flat = losses[-1] - losses[0] <= resolution
    stuck = flat & (bounds[-1] <= 2 * bounds[0])
    # Its bound shrinks only because the staleness fades, and would soon pass for convergence.
    frozen = flat & is_held_back(state.staleness, solver, penalty)
    bound = gaps.bound
    if not curvature.is_matrix:  # This passes over all pairs, so it waits until it could matter.
        own = metric(curvature, curvature.mean)
        bound *= jax.lax.cond(
            fall <= allowed + resolution,
            lambda: jnp.maximum(flatness(solver, own) / state.staleness, 1),
            lambda: jnp.ones_like(state.staleness),
        )
    # A stage that overshot has met steeper places than this one, and C is the larger for it.
    gap = bound / jnp.minimum(solver.reach, jnp.where(before.reach > 0, before.reach, 1)) ** 2
    receding = state.in_tail | is_receding(solver, penalty)
    cases = {
        NON_FINITE: ~all_finite((state.loss, solver.best_grad)),
        STALLED: receding & stuck | frozen | has_underflowed(solver, before, penalty),
        RUNNING: receding,
        TOLERANCE: (tol >= epsilon(solver.best_params))
        & (gap <= allowed)
        & (fall <= allowed + resolution),
        DTYPE: (bound <= resolution) & (fall <= resolution) | stuck & (gaps.diagonal <= resolution),
    }
    return jnp.select([*cases.values(), stuck], [*cases, STALLED], RUNNING)
