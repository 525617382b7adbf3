"""Keeps the best snapshot, and goes back to it when a stage ends higher."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, copy_like, norm, select, widen
from hybrid_optax._stages.protocol import (
    Extras,
    Trial,
    Update,
    after,
    between,
    dot,
    ends_stage,
    epsilon,
    scalar,
    staged,
)
from hybrid_optax._transforms.proximal import Penalty

_LOSS_ROUNDING = 1024
_MOST_OVERSHOOT = 10
_LEAST_CUT, _MOST_CUT, _RECOVERY = 0.5, 0.1, 4.0


class Losses(NamedTuple):
    """f + ψ at the first snapshot, at the one that is kept, and the least of any."""

    start: jax.Array
    kept: jax.Array
    least: jax.Array


class SafeguardState(NamedTuple):
    """`reach` is the share of a stage's move that is taken; it is 0 before the first snapshot."""

    best_params: optax.Params
    best_grad: optax.Updates
    losses: Losses
    reach: jax.Array
    inner: optax.OptState


def safeguard(
    inner: optax.GradientTransformationExtraArgs, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Starts every stage from the best snapshot so far.

    After a snapshot that is higher or not finite, the next stages take only a share of their
    move. Two losses that differ by rounding alone are ranked by the gradients at both ends.
    `optax.tree.get(state, "best_params")` is the answer. `update` needs `params` and `restart`;
    with a restart also `value`, the whole loss f, and otherwise `ends_stage`.

    Args:
        inner: The part that takes the steps.
        penalty: The ψ of `inner`.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> tx = hx.stages.safeguard(optax.chain(optax.sgd(5.0)))  # Far too long for x².
        >>> _, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True, value=1.0)
        >>> _, state = tx.update(-18.0, state, -9.0, restart=True, value=81.0)
        >>> float(optax.tree.get(state, "best_params"))
        1.0
    """

    def init(params: optax.Params) -> SafeguardState:
        losses = Losses(*(scalar(params) for _ in range(3)))
        grad = optax.tree.zeros_like(widen(params))
        return SafeguardState(
            copy_like(params, params), grad, losses, scalar(params), inner.init(params)
        )

    def psi(params: optax.Params) -> jax.Array:
        return jnp.asarray(0.0 if penalty is None else penalty.value(widen(params)))

    def at_snapshot(
        grad: optax.Updates, state: SafeguardState, params: optax.Params, extra_args: Extras
    ) -> Update:
        if "value" not in extra_args:
            raise ValueError("safeguard needs `value`, the whole loss, with every restart.")
        here, grad, eps = feasible(penalty, params), widen(grad), epsilon(params)
        loss = (cast(jax.Array, extra_args["value"]) + psi(here)).astype(state.reach.dtype)
        if penalty is not None:  # The loss outside a constraint is no mark for the points inside.
            outside = norm(between(here, params)) > eps**0.5 * norm(widen(params))
            loss = jnp.where(outside, jnp.inf, loss)
        first, (start, kept, least) = state.reach == 0, state.losses

        move, psi_rise = between(state.best_params, here), psi(here) - psi(state.best_params)
        slope = dot(state.best_grad, move) + psi_rise
        downhill = slope + dot(grad, move) + psi_rise < 0
        rounding = eps * (_LOSS_ROUNDING * abs(least) + start - least)
        finite = all_finite((loss, grad))
        better = finite & (
            (loss <= kept) | downhill & (loss <= jnp.minimum(start, least + rounding))
        )

        to_lowest = jnp.nan_to_num(-slope / (loss - kept - slope))  # Twice a parabola's.
        reach = state.reach * jnp.where(
            better, _RECOVERY, jnp.clip(to_lowest, _MOST_CUT, _LEAST_CUT)
        )
        reach = jnp.where(first, 1, jnp.clip(reach, eps**2, 1))
        losses = select(better, Losses(start, loss, jnp.minimum(least, loss)), state.losses)
        losses = select(first | better & jnp.isinf(start), Losses(loss, loss, loss), losses)

        old = state.best_params, state.best_grad
        best, best_grad = select(first | better, (here, grad), old)
        telling = finite & (loss - kept < _MOST_OVERSHOOT * abs(slope))
        trial = Trial(*select(first | better | telling, (here, grad), old), state.reach)
        passed_on = {**extra_args, "grad": best_grad, "trial": trial, "reach": reach}
        passed_on["origin"] = old
        updates, inner_state = inner.update(best_grad, state.inner, best, **passed_on)
        state = SafeguardState(best, best_grad, losses, reach, inner_state)
        return _within_range(params, after(best, updates)), state

    def within_stage(
        grad: optax.Updates, state: SafeguardState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, inner_state = inner.update(grad, state.inner, params, **extra_args)

        def shortened() -> optax.Updates:
            move = optax.tree.scale(state.reach, between(state.best_params, after(params, updates)))
            return copy_like(between(params, after(state.best_params, move)), updates)

        cut = ends_stage("safeguard", extra_args) & (state.reach < 1)
        updates = select(cut, shortened(), updates)
        return _within_range(params, after(params, updates)), state._replace(inner=inner_state)

    return staged("safeguard", init, at_snapshot, within_stage)


def feasible(penalty: Penalty | None, params: optax.Params) -> optax.Params:
    """A prox step of size zero, which is a constraint's projection and otherwise nothing."""
    if penalty is None:
        return params

    def project(point: optax.Params) -> optax.Params:
        return copy_like(penalty.prox(point, scalar(params)), params)

    projected = project(widen(params))
    if not penalty.separable:
        # What rounding has taken from its sum, a simplex spreads over the zeros too. From a little
        # farther out, it leaves them.
        moved = _total(between(params, projected)) / _total(widen(params)) + epsilon(params)
        from_outside = project(optax.tree.scale(1 + 4 * moved, widen(params)))
        has_more_zeros = _nonzeros(from_outside) < _nonzeros(projected)
        projected = select(
            has_more_zeros & (moved < epsilon(params) ** 0.5), from_outside, projected
        )
    return select(all_finite(projected), projected, params)


def _total(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.abs, tree))


def _nonzeros(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.count_nonzero, tree))


def _within_range(params: optax.Params, target: optax.Params) -> optax.Updates:
    """No update could lead back from params that are not finite, so none leads there."""

    def towards(x: jax.Array, end: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(end) < jnp.finfo(jnp.result_type(x)).max / 4, end - x, 0)

    return jax.tree.map(towards, params, target)
