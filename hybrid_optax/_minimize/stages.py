"""The first phase of a fit on large data: stages of preconditioned SVRG, until they hand over.

A stage is a snapshot, which computes the exact gradient, followed by steps on mini-batches. The
stages never claim convergence from the rate of their own progress. Newton's method measures the
gap, unless a ridge has already proved that it is within the tolerance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._base.trees import (
    Pure,
    all_finite,
    epsilon,
    held_constant,
    norm,
    pytree,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import FilePath, Scalar
from hybrid_optax._compat.old_saves import with_saved_stages
from hybrid_optax._engine.setup import Monitor, State
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._jobs.work import KernelWork
from hybrid_optax._minimize.evaluator import ridge_strength
from hybrid_optax._minimize.result import Progress, Records
from hybrid_optax._minimize.task import Fit, Limits, in_user_units, user_gradient
from hybrid_optax._newton.arrays import namespace
from hybrid_optax._newton.iteration import LOSS_ROUNDING
from hybrid_optax._newton.objective import (
    HANDED_OVER,
    NON_FINITE,
    RUNNING,
    TOLERANCE_MET,
    Tolerance,
)
from hybrid_optax._stages.protocol import (
    BatchStep,
    Part,
    Snapshot,
    as_transformation,
    gradient_mapping,
    scalar,
)
from hybrid_optax._stages.safeguard import Safeguard, SafeguardState
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Recipe, Sizes
from hybrid_optax.methods._solver import Solver, stage_sizes, wide_stage_sizes
from hybrid_optax.problems._problem import Problem

# Room for each stage's record is allocated at the start, so a large budget must not raise these.
_MAX_STAGES, _MAX_STAGES_WITH_MATRIX = 1024, 64
_SHORTEST_WINDOW_WITHOUT_MATRIX = 3

# Progress is judged over a window of an eighth of the snapshots so far, and at most 24.
_LONGEST_WINDOW, _WINDOW_DIVISOR = 24, 8
# Where a ridge can bound the gap, the estimated gap must reach this fraction of the tolerance.
_RIDGE_TOLERANCE_FACTOR = 1e-2

MONITOR = Monitor(
    status=lambda state: state.status,
    best=lambda state: (state.inner.best_params, state.loss, state.grad_norm),
)
"""How the engine reads a `HandoverState`."""


def affordable_stages(problem: Problem, penalty: Penalty | None, budget: int) -> Sizes:
    """Returns the sizes of as many stages as `budget` pays for. The last is only a snapshot."""
    stage = penalty is None and wide_stage_sizes(problem) or stage_sizes(problem)
    count = 1 + (budget - problem.evaluation_size) // Solver.of().stage_cost(stage)
    return stage._replace(num_stages=min(count, MAX_STEPS // stage.num_steps))


def run_stages(
    fit: Fit, start: Progress, limits: Limits, directory: FilePath | None, progress: bool | str
) -> Progress:
    """Runs stages from `start`, or from a save of them, until they hand over or converge."""
    task, problem, penalty = fit.task, fit.standard_problem, fit.penalty
    # One pass is reserved for the Newton step that checks the stages' result.
    sizes = affordable_stages(problem, penalty, limits.budget - problem.evaluation_size)
    if sizes.num_stages < 2:
        return start
    window = _SHORTEST_WINDOW_WITHOUT_MATRIX
    # With a Hessian matrix, Newton's method converges fast, so the stages hand over early.
    if task.plan.matrix_rows:
        count, window = min(sizes.num_stages, _MAX_STAGES_WITH_MATRIX), 1
        sizes = sizes._replace(num_stages=count)
    ridge, is_convex = None, task.hints.ridge_proves_gap
    if penalty is None and task.hints.has_ridge and (is_convex or not task.plan.matrix_rows):
        ridge = CompiledCode.of(task).jit(ridge_strength)(task)
    reported = Pure(user_gradient, (task.standardization,))
    scales = problem.hints.scales if penalty is None and wide_stage_sizes(problem) else None
    solver = dataclasses.replace(
        Solver.of(), penalty=penalty, scales=scales and scales(), takes_steps=sizes.num_steps > 1
    )
    recipe = UntilHandover(solver, Handover(limits.tolerance, window, ridge, is_convex, reported))
    metrics = in_user_units(fit.metrics, task.standardization)

    def run(num_stages: int) -> Progress:
        method = assemble(recipe, sizes._replace(num_stages=num_stages))
        ready = prepared_run(method, problem, start.params, task.key, MONITOR, metrics, fit.mesh)
        loop, params = held_constant((ready.loop, ready.params))
        # No user holds this state, and allocating a large one takes as long as a stage.
        work = KernelWork(ready._replace(loop=loop, params=params), donates_state=True)
        Driver(work, limits.as_saved, NEWEST_FORMAT).finish(directory, progress)
        return _progress_of(work.state)

    return with_saved_stages(run, sizes.num_stages, _MAX_STAGES)


def _progress_of(state: State) -> Progress:
    """Converts the stages' last state to a `Progress`, in which a handover counts as `RUNNING`."""
    handover: HandoverState = state.iterate.opt_state
    status = handover.status if is_traced(state) else np.asarray(handover.status)
    return Progress(
        handover.inner.best_params,
        Records(*state.records, *state.grad_evals),
        handover.snapshots,
        namespace(status).where(status == HANDED_OVER, RUNNING, status),
        (handover.loss, handover.penalty, handover.inner.best_grad),
    )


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
    recent = state.past[window] - state.past[0]
    earlier = state.past[2 * window] - state.past[window]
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
