"""Decides at each snapshot whether the stages have done their part of a fit.

They never claim convergence from their own progress. They hand over to Newton's method, which
measures the gap, unless a ridge has already proved it.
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
    zero_beside,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._engine.setup import Monitor
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import HANDED_OVER, NON_FINITE, RUNNING, TOLERANCE
from hybrid_optax._newton.trial import LOSS_ROUNDING
from hybrid_optax._stages.adapters import as_transformation
from hybrid_optax._stages.protocol import BatchStep, Part, Snapshot
from hybrid_optax._stages.proximal import gradient_mapping
from hybrid_optax._stages.safeguard import Safeguard, SafeguardState
from hybrid_optax._stages.vectors import scalar
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.methods._solver import Solver

_LONGEST_WINDOW, _WINDOW_SHARE = 24, 8
_WAIT_FOR_PROOF = 1e-2


class Handover(NamedTuple):
    """When to stop.

    Attributes:
        tolerance: The gap to reach.
        shortest_window: The fewest snapshots over which progress is judged.
        ridge: The strength μ of a ridge, if the stages should go on until ‖g‖²/2μ is small.
        is_convex: Whether the rest of the loss is known to be convex, so that this proves the gap.
        reported: Maps a gradient to the one whose norm the history should hold.
    """

    tolerance: Tolerance
    shortest_window: int
    ridge: Scalar | None
    is_convex: bool
    reported: Callable[[optax.Updates], optax.Updates]


class HandoverState(NamedTuple):
    """`loss`, `penalty` and `grad_norm` are f + ψ, ψ and the gradient's norm at the best snapshot.

    `past` has the least loss up to each snapshot, newest first.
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
    """The solver, with a status that says when it should stop."""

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
    inner: Safeguard
    rule: Handover

    def init(self, params: optax.Params) -> HandoverState:
        snapshots, status = (zero_beside(params, jnp.int32) for _ in range(2))
        past = jnp.full(2 * _LONGEST_WINDOW + 1, scalar(params, jnp.inf))
        figures = scalar(params), scalar(params), scalar(params)
        return HandoverState(snapshots, status, *figures, past, self.inner.init(params))

    def at_snapshot(
        self, grad: optax.Updates, state: HandoverState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, HandoverState]:
        updates, solver = self.inner.update(grad, state.inner, params, snapshot)
        gradient, psi = widen(solver.best_grad), state.penalty
        if (penalty := self.inner.penalty) is not None:
            sizes = self.inner.prox_steps(solver)
            gradient = gradient_mapping(penalty, sizes, solver.best_params, gradient)
            psi = jnp.asarray(penalty.value(widen(solver.best_params)))
        past = jnp.concatenate([solver.losses.least[None], state.past[:-1]])
        figures = solver.losses.kept, psi, norm(self.rule.reported(gradient))
        now = HandoverState(state.snapshots + 1, state.status, *figures, past, solver)
        return updates, now._replace(status=_status(self.rule, now, gradient))

    def within_stage(
        self, grad: optax.Updates, state: HandoverState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, HandoverState]:
        updates, solver = self.inner.update(grad, state.inner, params, step)
        return updates, state._replace(inner=solver)


def _status(rule: Handover, state: HandoverState, gradient: optax.Updates) -> jax.Array:
    allowed = rule.tolerance.at(state.loss)
    rounding = LOSS_ROUNDING * epsilon(gradient) * abs(state.loss)
    is_bounded, wanted = jnp.zeros([], bool), allowed
    if rule.ridge is not None:
        bound = jnp.sqrt(2 * rule.ridge) * jnp.sqrt(allowed)
        is_bounded = (norm(gradient) < bound) & (allowed >= rounding)
        # The few more stages that reach this bound cost less than the products that it saves.
        wanted = jnp.where(rule.ridge > 0, _WAIT_FOR_PROOF, 1) * allowed

    # If the falls go on shrinking at this rate, they add up to fall²/(earlier − fall).
    window = jnp.clip(state.snapshots // _WINDOW_SHARE, rule.shortest_window, _LONGEST_WINDOW)
    fall, earlier = state.past[window] - state.past[0], state.past[2 * window] - state.past[window]
    is_near = (fall < earlier) & (earlier < jnp.inf) & (fall / (earlier - fall) * fall <= wanted)
    # Stages that overshot and were cut short gain little wherever they are.
    is_near &= state.inner.reach == 1
    is_flat = (earlier <= jnp.maximum(rounding, wanted)) & (fall <= jnp.maximum(rounding, earlier))
    # A loss this far below its start may have no minimum, and the stages would run into underflow.
    has_vanished = abs(state.loss) <= epsilon(gradient) ** 2 * abs(state.inner.losses.start)

    status = jnp.where(is_near | is_flat | has_vanished | is_bounded, HANDED_OVER, RUNNING)
    status = jnp.where(is_bounded & rule.is_convex, TOLERANCE, status)
    return jnp.where(all_finite((state.loss, state.inner.best_grad)), status, NON_FINITE)
