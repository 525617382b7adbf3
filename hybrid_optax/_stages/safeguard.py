"""Keeps the best snapshot, and returns to it when a stage ends at a higher loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, copy_like, epsilon, norm, real_dot, select, widen
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.protocol import (
    BatchStep,
    Evaluated,
    LastStage,
    Part,
    Snapshot,
    after,
    between,
    project_if_constrained,
    scalar,
)
from hybrid_optax._transforms.proximal import Penalty

_LOSS_ROUNDING = 1024  # A generous bound on the loss's relative rounding error, in epsilons.
# A rejected stage still gives a secant, unless the loss rose by this many times the linear change.
_MAX_INFORMATIVE_RISE = 10
# The step fraction shrinks by a backtracking factor after a rejected snapshot, and grows by the
# recovery factor after an accepted one.
_MAX_BACKTRACK_FACTOR, _MIN_BACKTRACK_FACTOR, _RECOVERY_FACTOR = 0.5, 0.1, 4.0


class Losses(NamedTuple):
    """The values of f + ψ that a new snapshot is compared with.

    Attributes:
        start: The value at the first snapshot or, if that was infinite, at the next accepted one.
        kept: The value at `best_params`. It can exceed `least` by rounding error.
        least: The lowest value at any accepted snapshot.
    """

    start: jax.Array
    kept: jax.Array
    least: jax.Array


class SafeguardState(NamedTuple):
    """The state of `hx.stages.safeguard`.

    Attributes:
        best_params: The best snapshot so far.
        best_grad: The exact gradient of f there.
        losses: The values that a new snapshot is compared with.
        reach: The step fraction, which is the fraction of a stage's move that is taken. It is 0
            before the first snapshot.
        inner: The state of the inner part.
    """

    best_params: optax.Params
    best_grad: optax.Updates
    losses: Losses
    reach: jax.Array
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Safeguard(Part[SafeguardState]):
    """The part that implements `hx.stages.safeguard`."""

    inner: Part[Any]
    penalty: Penalty | None

    def init(self, params: optax.Params) -> SafeguardState:
        losses = Losses(*(scalar(params) for _ in range(3)))
        grad = optax.tree.zeros_like(widen(params))
        return SafeguardState(
            copy_like(params, params), grad, losses, scalar(params), self.inner.init(params)
        )

    def at_snapshot(
        self, grad: optax.Updates, state: SafeguardState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, SafeguardState]:
        if snapshot.value is None:
            raise ValueError("safeguard needs `value`, the whole loss, with every restart.")
        here, grad, eps = project_if_constrained(self.penalty, params), widen(grad), epsilon(params)
        loss = (snapshot.value + self._psi(here)).astype(state.reach.dtype)
        if self.penalty is not None:
            # A loss outside the constraint cannot be compared with those inside.
            outside = norm(between(here, params)) > eps**0.5 * norm(widen(params))
            loss = jnp.where(outside, jnp.inf, loss)
        is_first, (start, kept, least) = state.reach == 0, state.losses

        move = between(state.best_params, here)
        psi_rise = self._psi(here) - self._psi(state.best_params)
        slope = real_dot(state.best_grad, move) + psi_rise
        # The trapezoidal rule gives the sign of the change even if rounding hides it in the loss.
        is_downhill = slope + real_dot(grad, move) + psi_rise < 0
        rounding = eps * (_LOSS_ROUNDING * abs(least) + start - least)
        finite = all_finite((loss, grad))
        is_accepted = finite & (
            (loss <= kept) | is_downhill & (loss <= jnp.minimum(start, least + rounding))
        )

        # This is twice the step to the minimum of the interpolating parabola.
        backtrack = jnp.nan_to_num(-slope / (loss - kept - slope))
        fraction = state.reach * jnp.where(
            is_accepted,
            _RECOVERY_FACTOR,
            jnp.clip(backtrack, _MIN_BACKTRACK_FACTOR, _MAX_BACKTRACK_FACTOR),
        )
        fraction = jnp.where(is_first, 1, jnp.clip(fraction, eps**2, 1))
        losses = select(is_accepted, Losses(start, loss, jnp.minimum(least, loss)), state.losses)
        losses = select(is_first | is_accepted & jnp.isinf(start), Losses(loss, loss, loss), losses)

        old, new = Evaluated(state.best_params, state.best_grad), Evaluated(here, grad)
        best = select(is_first | is_accepted, new, old)
        is_informative = finite & (loss - kept < _MAX_INFORMATIVE_RISE * abs(slope))
        last = LastStage(
            old, select(is_first | is_accepted | is_informative, new, old), state.reach
        )
        snapshot = snapshot._replace(grad=best.grad, last_stage=last, step_fraction=fraction)
        updates, inner_state = self.inner.update(best.grad, state.inner, best.params, snapshot)
        state = SafeguardState(*best, losses, fraction, inner_state)
        return _finite_updates(params, after(best.params, updates)), state

    def within_stage(
        self, grad: optax.Updates, state: SafeguardState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, SafeguardState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, step)
        move = optax.tree.scale(state.reach, between(state.best_params, after(params, updates)))
        shortened = copy_like(between(params, after(state.best_params, move)), updates)
        updates = select(step.is_last("safeguard") & (state.reach < 1), shortened, updates)
        return _finite_updates(params, after(params, updates)), state._replace(inner=inner_state)

    def prox_steps(self, state: SafeguardState, multiple: Scalar = 1.0) -> optax.Updates:
        return self.inner.prox_steps(state.inner, multiple)

    def _psi(self, params: optax.Params) -> jax.Array:
        return jnp.asarray(0.0 if self.penalty is None else self.penalty.value(widen(params)))


def _finite_updates(params: optax.Params, target: optax.Params) -> optax.Updates:
    """Returns target − params, but zero wherever the target is NaN or close to overflow.

    No later update could bring back params that are not finite.
    """

    def towards(x: jax.Array, end: jax.Array) -> jax.Array:
        return jnp.where(jnp.abs(end) < jnp.finfo(jnp.result_type(x)).max / 4, end - x, 0)

    return jax.tree.map(towards, params, target)
