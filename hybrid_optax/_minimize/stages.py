"""The first phase of a fit on large data: stages of preconditioned SVRG.

A stage is a snapshot, which computes the exact gradient, followed by steps on mini-batches.
"""

import dataclasses

import numpy as np

from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._base.functions import Pure
from hybrid_optax._base.trees import held_constant
from hybrid_optax._base.types import FilePath
from hybrid_optax._compat.old_saves import with_saved_stages
from hybrid_optax._engine.setup import State
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._jobs.work import KernelWork
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.handover import MONITOR, Handover, HandoverState, UntilHandover
from hybrid_optax._minimize.limits import Limits
from hybrid_optax._minimize.outcome import Progress, Records
from hybrid_optax._minimize.task import Fit, in_user_units, user_gradient
from hybrid_optax._newton.arrays import namespace
from hybrid_optax._newton.status import HANDED_OVER, RUNNING
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Sizes
from hybrid_optax.methods._solver import Solver, stage_sizes, wide_stage_sizes
from hybrid_optax.problems._problem import Problem

# Room for each stage's record is allocated at the start, so a large budget must not raise these.
_MAX_STAGES, _MAX_STAGES_WITH_MATRIX = 1024, 64
_SHORTEST_WINDOW_WITHOUT_MATRIX = 3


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
        ridge = CompiledCode.of(task).jit(oracles.ridge_strength)(task)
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
        Driver(work, limits.as_saved(), NEWEST_FORMAT).finish(directory, progress)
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
