"""Decides at each snapshot whether the solver has finished, and why."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, nodes_of_type, norm, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.curvature import Curvature, curvature_within, diagonal, gap_bound, metric
from hybrid_optax._stages.pairs import flatness
from hybrid_optax._stages.protocol import (
    Extras,
    Update,
    dot,
    epsilon,
    scalar,
    square,
    staged,
)
from hybrid_optax._stages.receding import (
    Standing,
    has_underflowed,
    in_tail,
    is_held_back,
    is_receding,
    staleness,
)
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._stages.steps import gradient_mapping, prox_steps, steps_within
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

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
    pull: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState

    @property
    def standing(self) -> Standing:
        return Standing(self.inner, self.pull)


def stop_at(
    tol: Scalar,
    inner: optax.GradientTransformationExtraArgs,
    penalty: Penalty | None,
    convexity: Scalar | None,
    ridge: Scalar | None,
) -> optax.GradientTransformationExtraArgs:
    """Sets `status` around a safeguarded solver. It is for the loop to heed it.

    `convexity` is a μ by which the loss is known to be strongly convex. Then ‖g‖²/2μ proves a gap.
    `ridge` is the curvature of the flattest directions, in the units that `inner` was given.
    """

    def init(params: optax.Params) -> StoppingState:
        snapshots, status = (zero_beside(params, jnp.int32) for _ in range(2))
        past = jnp.full((_PATIENCE + 1, 2), scalar(params, jnp.inf))
        loss, grad_norm, pull = (scalar(params) for _ in range(3))
        figures = loss, grad_norm, past, pull, scalar(params) != 0, scalar(params, 1)
        return StoppingState(snapshots, status, *figures, inner.init(params))

    def at_snapshot(
        grad: optax.Updates, state: StoppingState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, solver = inner.update(grad, state.inner, params, **extra_args)
        mapping = gradient_mapping(solver, penalty, solver.best_params, solver.best_grad)
        stale = staleness(state.staleness, solver, state.inner)
        standing = Standing(solver, -dot(mapping, widen(solver.best_params)))
        gaps = _gaps(standing, mapping, stale, ridge)
        least = jnp.stack([solver.losses.least, jnp.fmin(gaps.bound, state.past[0, 1])])
        now = state._replace(
            snapshots=state.snapshots + 1,
            loss=solver.losses.kept,
            grad_norm=norm(mapping),
            past=jnp.concatenate([least[None], state.past[:-1]]),
            pull=standing.pull,
            in_tail=in_tail(state.in_tail, standing, state.standing),
            staleness=stale,
            inner=solver,
        )
        status = _status(tol, now, state.standing, gaps)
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
    """f − f* by all of C, by its diagonal and by a ridge, and the least that the dtype resolves."""

    bound: jax.Array
    diagonal: jax.Array
    ridge: Scalar
    resolution: jax.Array


def _gaps(now: Standing, mapping: optax.Updates, stale: jax.Array, ridge: Scalar | None) -> _Gaps:
    solver = now.solver
    curvature, eps = curvature_within(solver), epsilon(solver.best_params)
    seen = diagonal(curvature, mapping)
    if curvature.is_learnt:
        curvatures = jax.tree.map(
            lambda own, step: jnp.where(own > 0, own, _UNSEEN_CURVATURE / step),
            seen,
            jax.tree.broadcast(prox_steps(steps_within(solver)), mapping),
        )
        bound = gap_bound(curvature, mapping, metric(curvature, curvatures))
        by_diagonal = dot(mapping, optax.tree.div(mapping, curvatures)) / 2
        last_digits = square(optax.tree.scale(eps, widen(solver.best_params)), seen)
    else:
        bound = by_diagonal = _gap_in_units(curvature, mapping)
        last_digits = eps**2 * square(widen(solver.best_params), seen)
    by_ridge: Scalar = 0.0
    if ridge is not None:  # Wide rows leave directions that it alone curves, and no move has tried.
        by_ridge = ratio(_gap_in_units(curvature, mapping), curvature.unit * ridge, 0)
        by_diagonal = jnp.maximum(by_diagonal, by_ridge)
    nears_origin = now.pull <= 0
    return _Gaps(
        stale * bound,
        stale * by_diagonal,
        by_ridge,
        _LOSS_ROUNDING * eps * abs(now.loss)
        + _PARAMS_ROUNDING / stale * last_digits
        + nears_origin * eps**3 * jnp.minimum(abs(solver.losses.start), 1),  # For f* = 0 there.
    )


def _gap_in_units(curvature: Curvature, grad: optax.Updates) -> jax.Array:
    """⟨g, Pg⟩/2. Scaled first, the squares are of the loss's size, and so do not underflow."""
    return square(optax.tree.scale(jnp.sqrt(curvature.unit), grad), curvature.scales) / 2


def _status(tol: Scalar, state: StoppingState, before: Standing, gaps: _Gaps) -> jax.Array:
    solver, allowed, resolution = state.inner, tol * abs(state.loss), gaps.resolution
    curvature = curvature_within(solver)
    shortest = 1 if curvature.is_matrix else _SHORTEST_WITHOUT_MATRIX
    window = jnp.clip(state.snapshots // _WINDOW_SHARE, shortest, _PATIENCE)
    (least_loss, least_bound), (oldest_loss, oldest_bound) = state.past[0], state.past[-1]
    fall = state.past[window, 0] - least_loss
    flat = oldest_loss - least_loss <= resolution
    stuck = flat & (oldest_bound <= 2 * least_bound)
    # Its bound shrinks only because the staleness fades, and would soon pass for convergence.
    frozen = flat & is_held_back(state.staleness, state.standing)
    bound = gaps.bound
    if not curvature.is_matrix:  # This passes over all pairs, so it waits until it could matter.
        own = metric(curvature, curvature.mean)
        bound *= jax.lax.cond(
            jnp.maximum(fall, gaps.ridge) <= allowed + resolution,
            lambda: jnp.maximum(flatness(solver, own) / state.staleness, 1),
            lambda: jnp.ones_like(state.staleness),
        )
        bound = jnp.maximum(bound, gaps.ridge)
    # A stage that overshot has met steeper places than this one, and C is the larger for it.
    reach = before.solver.reach
    gap = bound / jnp.minimum(solver.reach, jnp.where(reach > 0, reach, 1)) ** 2
    receding = state.in_tail | is_receding(state.standing)
    # Farther down a tail the gradient is flushed to zero, and would pass for that of a minimum.
    info = jnp.finfo(state.loss.dtype)
    spent = state.in_tail & (abs(state.loss) < info.tiny / info.eps)
    cases = {
        NON_FINITE: ~all_finite((state.loss, solver.best_grad)),
        STALLED: receding & stuck | frozen | spent | has_underflowed(state.standing, before),
        RUNNING: receding,
        TOLERANCE: (tol >= epsilon(solver.best_params))
        & (gap <= allowed)
        & (fall <= allowed + resolution),
        DTYPE: (bound <= resolution) & (fall <= resolution) | stuck & (gaps.diagonal <= resolution),
    }
    status = jnp.where(stuck, STALLED, RUNNING)
    for case, holds in reversed(cases.items()):  # `jnp.select` takes far longer to compile.
        status = jnp.where(holds, case, status)
    return status
