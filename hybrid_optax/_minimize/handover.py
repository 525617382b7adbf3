"""Decides at each snapshot whether the SVRG stages should hand over to Newton's method.

The stages never claim convergence from the rate of their own progress. Newton's method measures the
gap, unless a ridge has already proved that it is within the tolerance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import (
    all_finite,
    epsilon,
    norm,
    pytree,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._engine.setup import Monitor
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import HANDED_OVER, NON_FINITE, RUNNING, TOLERANCE_MET
from hybrid_optax._newton.trial import LOSS_ROUNDING
from hybrid_optax._stages.adapters import as_transformation
from hybrid_optax._stages.protocol import BatchStep, Part, Snapshot
from hybrid_optax._stages.proximal import gradient_mapping
from hybrid_optax._stages.safeguard import Safeguard, SafeguardState
from hybrid_optax._stages.vectors import scalar
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.methods._solver import Solver

# Progress is judged over a window of an eighth of the snapshots so far, and at most 24.
_LONGEST_WINDOW, _WINDOW_DIVISOR = 24, 8
# Where a ridge can bound the gap, the estimated gap must reach this fraction of the tolerance.
_RIDGE_TOLERANCE_FACTOR = 1e-2


class Handover(NamedTuple):
    """The settings of the rule that stops the stages.

    Attributes:
        tolerance: The gap to reach.
        shortest_window: The fewest snapshots over which progress is judged.
        ridge: The strength μ of a ridge, if the stages should go on until ‖g‖²/2μ is small.
        is_convex: Whether the rest of the loss is known to be convex, so that ‖g‖²/2μ is a proven
            bound on the gap.
        reported: Maps a gradient to the user's units, in which the history reports its norm.
    """

    tolerance: Tolerance
    shortest_window: int
    ridge: Scalar | None
    is_convex: bool
    reported: Callable[[optax.Updates], optax.Updates]


class HandoverState(NamedTuple):
    """The solver's state, with what the handover rule needs.

    Attributes:
        snapshots: The number of snapshots so far.
        status: `RUNNING`, `HANDED_OVER`, `TOLERANCE_MET` or `NON_FINITE`.
        loss: f + ψ at the best snapshot.
        penalty: ψ at the best snapshot.
        grad_norm: The norm of the gradient there, or with a penalty of the gradient mapping.
        past: The lowest loss up to each recent snapshot, newest first.
        inner: The solver's own state.
    """

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    penalty: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    inner: SafeguardState


MONITOR = Monitor(
    status=lambda state: state.status,
    best=lambda state: (state.inner.best_params, state.loss, state.grad_norm),
)
"""How the engine reads a `HandoverState`."""


@pytree
class UntilHandover(Recipe):
    """The recipe for the SVRG solver, with a status in its state that says when to stop."""

    solver: Solver
    rule: Handover

    def build(self) -> optax.GradientTransformationExtraArgs:
        return as_transformation("minimize", _WithStatus(self.solver.part(), self.rule))

    @property
    def settings(self) -> dict[str, Scalar]:
        return self.solver.settings

    @property
    def reads_second_batch(self) -> bool:
        return self.solver.reads_second_batch


@dataclasses.dataclass(frozen=True)
class _WithStatus(Part[HandoverState]):
    """Wraps the solver, and applies the handover rule at each snapshot."""

    inner: Safeguard
    rule: Handover

    def init(self, params: optax.Params) -> HandoverState:
        snapshots, status = (zero_on_devices_of(params, jnp.int32) for _ in range(2))
        past = jnp.full(2 * _LONGEST_WINDOW + 1, scalar(params, jnp.inf))
        loss_penalty_norm = scalar(params), scalar(params), scalar(params)
        return HandoverState(snapshots, status, *loss_penalty_norm, past, self.inner.init(params))

    def at_snapshot(
        self, grad: optax.Updates, state: HandoverState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, HandoverState]:
        updates, solver = self.inner.update(grad, state.inner, params, snapshot)
        gradient, psi = widen(solver.best_grad), state.penalty
        if (penalty := self.inner.penalty) is not None:
            step_sizes = self.inner.prox_steps(solver)
            gradient = gradient_mapping(penalty, step_sizes, solver.best_params, gradient)
            psi = jnp.asarray(penalty.value(widen(solver.best_params)))
        past = jnp.concatenate([solver.losses.least[None], state.past[:-1]])
        loss_penalty_norm = solver.losses.kept, psi, norm(self.rule.reported(gradient))
        new_state = HandoverState(
            state.snapshots + 1, state.status, *loss_penalty_norm, past, solver
        )
        return updates, new_state._replace(status=_status(self.rule, new_state, gradient))

    def within_stage(
        self, grad: optax.Updates, state: HandoverState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, HandoverState]:
        updates, solver = self.inner.update(grad, state.inner, params, step)
        return updates, state._replace(inner=solver)


def _status(rule: Handover, state: HandoverState, gradient: optax.Updates) -> jax.Array:
    """Returns the status after a snapshot. With a penalty, `gradient` is the gradient mapping."""
    allowed = rule.tolerance.at(state.loss)
    rounding = LOSS_ROUNDING * epsilon(gradient) * abs(state.loss)
    is_bounded, target_gap = jnp.zeros([], bool), allowed
    if rule.ridge is not None:
        bound = jnp.sqrt(2 * rule.ridge) * jnp.sqrt(allowed)
        is_bounded = (norm(gradient) < bound) & (allowed >= rounding)
        # Reaching the bound takes a few more stages, which cost less than the products it saves.
        target_gap = jnp.where(rule.ridge > 0, _RIDGE_TOLERANCE_FACTOR, 1) * allowed

    # `recent` and `earlier` are the decreases of the loss over the last two windows. Continued as
    # a geometric series, the decreases still to come add up to recent²/(earlier − recent).
    window = jnp.clip(state.snapshots // _WINDOW_DIVISOR, rule.shortest_window, _LONGEST_WINDOW)
    recent, earlier = (
        state.past[window] - state.past[0],
        state.past[2 * window] - state.past[window],
    )
    is_near = (
        (recent < earlier)
        & (earlier < jnp.inf)
        & (recent / (earlier - recent) * recent <= target_gap)
    )
    # A stage that the safeguard shortened gains little even far from the minimum.
    is_near &= state.inner.reach == 1
    is_flat = (earlier <= jnp.maximum(rounding, target_gap)) & (
        recent <= jnp.maximum(rounding, earlier)
    )
    # A loss this far below its start may have no minimum, and the stages would run into underflow.
    has_vanished = abs(state.loss) <= epsilon(gradient) ** 2 * abs(state.inner.losses.start)

    status = jnp.where(is_near | is_flat | has_vanished | is_bounded, HANDED_OVER, RUNNING)
    status = jnp.where(is_bounded & rule.is_convex, TOLERANCE_MET, status)
    return jnp.where(all_finite((state.loss, state.inner.best_grad)), status, NON_FINITE)
