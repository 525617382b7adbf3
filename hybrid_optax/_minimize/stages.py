"""The first phase of a fit on large data: stages of preconditioned SVRG.

A stage is a snapshot, which computes the exact gradient, followed by steps on mini-batches.
"""

import dataclasses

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
    task: Task,
    problem: Problem,
    params: optax.Params,
    penalty: Penalty | None,
    metrics: Metrics | None,
    mesh: Mesh | None,
    checkpoint: FilePath | None,
    progress: bool | str,
) -> Progress:
    """Runs stages from `params` until they hand over, converge or reach their number.

    `problem` is the standardized problem, and `penalty` and `metrics` are the user's. Unlike those
    in `task`, none of them is captured yet.
    """
    # One pass is reserved for the Newton step that checks the stages' result.
    sizes = affordable_stages(problem, penalty, task.budget - problem.evaluation_size)
    if sizes.num_stages < 2:
        return Progress(params)
    window = _SHORTEST_WINDOW_WITHOUT_MATRIX
    # With a Hessian matrix, Newton's method converges fast, so the stages hand over early.
    if task.plan.matrix_rows:
        count, window = min(sizes.num_stages, _MAX_STAGES_WITH_MATRIX), 1
        sizes = sizes._replace(num_stages=count)
    ridge, is_convex = None, task.hints.ridge_proves_gap
    if penalty is None and task.hints.has_ridge and (is_convex or not task.plan.matrix_rows):
        ridge = CompiledCode.of(task).jit(oracles.ridge)(task)
    reported = Pure(user_gradient, (task.standardization,))
    scales = problem.hints.scales if penalty is None and wide_stage_sizes(problem) else None
    solver = dataclasses.replace(
        Solver.of(), penalty=penalty, scales=scales and scales(), takes_steps=sizes.num_steps > 1
    )
    recipe = UntilHandover(solver, Handover(task.tolerance, window, ridge, is_convex, reported))
    metrics = in_user_units(metrics, task.standardization)

    def driver_of(count: int) -> Driver:
        method = assemble(recipe, sizes._replace(num_stages=count))
        run = prepared_run(method, problem, params, task.key, MONITOR, metrics, mesh)
        work, start = held_constant((run.work, run.params))

        def without_limit() -> Driver | None:
            """Release 4e4f6e9 saved as many stages as the budget paid for."""
            return None if count == sizes.num_stages else driver_of(sizes.num_stages)

        # No user holds this state, and allocating a large one takes as long as a stage.
        return Driver(run._replace(work=work, params=start), without_limit, donates_state=True)

    autosave = Autosave(checkpoint, Limits(task.tolerance, task.budget), NEWEST_FORMAT)
    driver = autosave.resumed(driver_of(min(sizes.num_stages, _MAX_STAGES)))

    def save() -> None:
        # Saves are numbered by the snapshots taken. After an early stop the driver's record count
        # is higher than that, and would run into the numbers of Newton's saves.
        autosave.save(driver, int(driver.recorded.iterate.opt_state.snapshots) - 1)

    driver.advance(progress=progress, after_record=save)
    return _progress_of(driver.state)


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
