"""The start of a fit on large data: stages of preconditioned SVRG, until they hand over."""

import dataclasses
import math

import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._base.functions import Pure
from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.setup import Metrics, State
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.run import prepared_run
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.autosave import Autosave
from hybrid_optax._minimize.fit import Progress, Records
from hybrid_optax._minimize.handover import MONITOR, Handover, HandoverState, UntilHandover
from hybrid_optax._minimize.implicit import held_constant
from hybrid_optax._minimize.limits import Limits
from hybrid_optax._minimize.task import Task, in_user_units, user_gradient
from hybrid_optax._newton.arrays import namespace
from hybrid_optax._newton.status import HANDED_OVER, RUNNING
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Sizes
from hybrid_optax.methods._solver import Solver, one_stage, wide_stage
from hybrid_optax.problems._problem import Problem

_MOST_STAGES_BEFORE_A_MATRIX = 64
_SHORTEST_WINDOW_WITHOUT_MATRIX = 3


def affordable_stages(problem: Problem, penalty: Penalty | None, budget: int) -> Sizes:
    """As many as `budget` pays for. The last one is only its snapshot."""
    stage = penalty is None and wide_stage(problem) or one_stage(problem)
    count = 1 + (budget - problem.evaluation_size) // Solver.of().stage_cost(stage)
    return stage._replace(num_stages=min(count, MAX_STEPS // stage.num_steps))


def require_two_snapshots(
    problem: Problem, penalty: Penalty | None, budget: int, max_epochs: float
) -> None:
    """The least budget is the same whichever way the fit starts."""
    stage = affordable_stages(problem, penalty, budget)
    if stage.num_stages < 2:
        least = math.ceil(1 + Solver.of().stage_cost(stage) / problem.evaluation_size)
        raise ValueError(
            f"`max_epochs` must be at least {least}, which pays for two snapshots and the steps "
            f"between; got {max_epochs}. For less, run hx.methods.auto."
        )


def run_stages(
    task: Task,
    problem: Problem,
    params: optax.Params,
    penalty: Penalty | None,
    metrics: Metrics | None,
    mesh: Mesh | None,
    checkpoint: FilePath | None,
    progress: bool | str,
) -> Progress:
    """`problem` is the task's, and `penalty` and `metrics` the user's, all as yet uncaptured."""
    # One pass is kept back, for the step that checks them.
    sizes = affordable_stages(problem, penalty, task.budget - problem.evaluation_size)
    if sizes.num_stages < 2:
        return Progress(params)
    window = _SHORTEST_WINDOW_WITHOUT_MATRIX
    # With a matrix, Newton's steps soon finish what the stages find hard.
    if task.plan.matrix_rows:
        count, window = min(sizes.num_stages, _MOST_STAGES_BEFORE_A_MATRIX), 1
        sizes = sizes._replace(num_stages=count)
    ridge, is_convex = None, task.hints.ridge_proves_gap
    if penalty is None and task.hints.has_ridge and (is_convex or not task.plan.matrix_rows):
        ridge = CompiledCode.of(task).jit(oracles.ridge)(task)
    reported = Pure(user_gradient, (task.standardization,))
    scales = problem.hints.scales if penalty is None and wide_stage(problem) else None
    solver = dataclasses.replace(
        Solver.of(), penalty=penalty, scales=scales and scales(), takes_steps=sizes.num_steps > 1
    )
    recipe = UntilHandover(solver, Handover(task.tolerance, window, ridge, is_convex, reported))
    metrics = in_user_units(metrics, task.standardization)
    run = prepared_run(assemble(recipe, sizes), problem, params, task.key, MONITOR, metrics, mesh)
    work, start = held_constant((run.work, run.params))

    autosave = Autosave(checkpoint, Limits(task.tolerance, task.budget), NEWEST_FORMAT)
    # No user holds this state, and fresh memory for a large one takes as long as a stage.
    driver = autosave.resumed(Driver(run._replace(work=work, params=start), donates_state=True))

    def save() -> None:
        # A piece that stops early has fewer records than it was given, and Newton's come next.
        autosave.save(driver, int(driver.recorded.iterate.opt_state.snapshots) - 1)

    driver.advance(progress=progress, after_record=save)
    return _progress_of(driver.state)


def _progress_of(state: State) -> Progress:
    found: HandoverState = state.iterate.opt_state
    status = found.status if is_traced(state) else np.asarray(found.status)
    return Progress(
        found.inner.best_params,
        Records(*state.records, *state.grad_evals),
        found.snapshots,
        namespace(status).where(status == HANDED_OVER, RUNNING, status),
        (found.loss, found.penalty, found.inner.best_grad),
    )
