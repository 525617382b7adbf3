"""Directs a fit on a finite sum: SVRG stages if the plan has them, then Newton's method."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import shard_like_params, shardings_of
from hybrid_optax._jobs.progress import progress_bar, require_no_progress_bar
from hybrid_optax._jobs.run import placed
from hybrid_optax._minimize.advice import warn_if_dtype_too_coarse, warn_unless_converged
from hybrid_optax._minimize.autosave import CHECKPOINT_UNDER_TRACE
from hybrid_optax._minimize.checkpoints import Checkpoints
from hybrid_optax._minimize.derivatives import differentiable
from hybrid_optax._minimize.evaluator import HostEvaluator
from hybrid_optax._minimize.fit import (
    ITERATION_FOR_STATUS,
    Fit,
    Progress,
    is_unfinished,
    progress_and_limit,
    run_traced,
    start_fit,
    unevaluated_fit,
)
from hybrid_optax._minimize.implicit import held_constant
from hybrid_optax._minimize.out_of_core import OutOfCoreEvaluator
from hybrid_optax._minimize.outcome import result_of
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.stages import run_stages
from hybrid_optax._minimize.task import Task, standardized
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import DTYPE_LIMIT, RUNNING, TOLERANCE_MET
from hybrid_optax._stages.proximal import project_if_constrained
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._streamed.out_of_core import require_untraced


class FiniteSumFit:
    """One call of `minimize` on a problem with exact gradients. Its arguments are checked."""

    _dtype_limit: tuple[float, float]
    """The last loss of Newton's method, and the gap that rounding could leave there."""

    def __init__(
        self,
        problem: Problem,
        params: optax.Params,
        key: jax.Array,
        tolerance: Tolerance,
        budget: int,
        penalty: Penalty | None,
        metrics: Metrics | None,
        mesh: Mesh | None,
    ) -> None:
        self._stage_settings = penalty, metrics, mesh
        self._placement, self._problem, self._start = placed(problem, params, mesh)
        with self._placement.tracing():
            self._standard_problem, standardization = standardized(
                self._problem, self._start, penalty
            )
            settings = key, tolerance, budget, penalty, metrics
            self._task = self._placement.put(
                Task.of(self._standard_problem, standardization, self._start, *settings)
            )
        if problem.storage.out_of_core is not None:
            require_untraced(self._task)

    def result(self, checkpoint: FilePath | None, progress: bool | str) -> MinimizeResult:
        """Runs the fit: from the host if nothing is traced, and otherwise as part of the trace."""
        # `device_put` returns a tracer inside `jit`, where even a fit of constants must be traced.
        if not is_traced(self._task, self._start, jax.device_put(np.float32(0))):
            end = self._run_on_host(checkpoint, progress)
            if int(end.status) == DTYPE_LIMIT:
                epsilon = self._task.coordinates.epsilon
                warn_if_dtype_too_coarse(*self._dtype_limit, self._task.tolerance, epsilon)
            result = self._build_result(end)
            warn_unless_converged(result)
            return result
        if checkpoint is not None:
            raise ValueError(CHECKPOINT_UNDER_TRACE)
        require_no_progress_bar(progress)
        task, start = held_constant((self._task, self._before_newton(self._task, None, False)))
        with self._placement.tracing():
            end = CompiledCode.of(task).jit(run_traced)(task, start)
            params = shard_like_params(end.params, end.params, shardings_of(self._start))
            end = differentiable(self._task, end._replace(params=params))
            return self._build_result(self._in_user_units(end))

    def _build_result(self, end: Progress) -> MinimizeResult:
        """Builds the user's result from `end`, whose params are in the user's units."""
        with self._placement.tracing():
            result = result_of(self._task, end, self._problem, self._start, self._placement)
        return self._placement.to_user_mesh(result)

    def _run_on_host(self, directory: FilePath | None, progress: bool | str) -> Progress:
        """Runs or resumes the fit outside a trace, and returns its end in the user's units.

        A resumed fit that has converged is checked again, and continues if the check fails.
        """
        checkpoints = None
        if directory is not None:
            checkpoints = Checkpoints(
                directory, self._task, self._problem, self._start, self._placement
            )
        if checkpoints is None or not checkpoints.is_resumed:
            start = self._before_newton(self._task, directory, progress)
            return self._in_user_units(self._run_newton(start, checkpoints, progress))
        # Format 1 is in the user's units. Its params are kept, since converting would round them.
        migrated = checkpoints.read_format_1() if checkpoints.is_format_1 else None
        if migrated is not None:
            end = migrated._replace(params=self._to_standard(migrated.params))
        else:
            end = self._resume(checkpoints, directory, progress)
        checkpoints.tidy()
        claims_convergence = int(end.status) in (TOLERANCE_MET, DTYPE_LIMIT)
        if claims_convergence and (status := self._recheck_convergence(end)) is not None:
            if (
                migrated is None
                and checkpoints.earlier_limits.tolerance == checkpoints.limits.tolerance
            ):
                status = int(end.status)
            return (migrated or self._in_user_units(end))._replace(status=status)
        if claims_convergence or migrated is not None:
            end = end._replace(status=RUNNING, evaluated=None)
            end = self._run_newton(end, checkpoints, progress)
        return self._in_user_units(end)

    def _resume(
        self, checkpoints: Checkpoints, directory: FilePath | None, progress: bool | str
    ) -> Progress:
        """Restores the saved fit and runs it to its end.

        Saved stages finish under the limits that they began with.
        """
        if (fit := checkpoints.restore()) is not None:
            return self._run_newton(fit, checkpoints, progress)
        earlier = dataclasses.replace(self._task, **checkpoints.earlier_limits._asdict())
        start = self._before_newton(self._placement.put(earlier), directory, progress)
        return self._run_newton(start, checkpoints, progress)

    def _before_newton(
        self, task: Task, directory: FilePath | None, progress: bool | str
    ) -> Progress:
        """Standardizes the start, makes it feasible, and runs the stages if the plan has them."""
        start = self._to_standard(self._start)
        if task.penalty is not None:
            with self._placement.tracing():
                start = CompiledCode.of(task).jit(project_if_constrained)(task.penalty, start)
        if not task.plan.has_stages:
            return Progress(start)
        return run_stages(
            task, self._standard_problem, start, *self._stage_settings, directory, progress
        )

    def _run_newton(
        self, start: Progress | Fit, checkpoints: Checkpoints | None, progress: bool | str
    ) -> Progress:
        """Runs Newton's method from the host, until the fit ends or its budget is spent."""
        if isinstance(start, Progress) and int(start.status) != RUNNING:
            return start
        task, start = self._task.for_host(), self._placement.to_host(start)
        if isinstance(start, Progress) and not is_unfinished(task, unevaluated_fit(task, start)):
            return start  # The budget is spent.
        max_records = task.budget // task.problem.evaluation_size
        with self._host_evaluator(task) as evaluator, progress_bar(progress, max_records) as show:

            def advance(iteration: Callable[..., Fit], before: Fit | Progress) -> Fit:
                with np.errstate(all="ignore"):
                    after = iteration(evaluator, before)
                if checkpoints is not None:
                    checkpoints.save_if_due(after, is_last=not is_unfinished(task, after))
                show(int(after.num_records))
                return after

            fit = start if isinstance(start, Fit) else advance(start_fit, start)
            while is_unfinished(task, fit):
                fit = advance(ITERATION_FOR_STATUS[int(fit.state.status)], fit)
            with np.errstate(all="ignore"):
                end, limit = progress_and_limit(evaluator, fit)
        self._dtype_limit = float(fit.state.point.loss), float(limit)
        return end

    def _recheck_convergence(self, saved: Progress) -> int | None:
        """Checks a fit that was saved as converged, by restarting Newton's method at its params.

        Returns:
            The new status if it converges again at the saved loss, up to the tolerance and
                rounding. Otherwise None.
        """
        task, saved = self._task.for_host(), self._placement.to_host(saved)
        assert saved.records is not None
        claimed = saved.records.loss[saved.num_records - 1]
        with self._host_evaluator(task) as evaluator, np.errstate(all="ignore"):
            fit = start_fit(evaluator, Progress(saved.params))
            while is_unfinished(task, fit):
                fit = ITERATION_FOR_STATUS[int(fit.state.status)](evaluator, fit)
                end, limit = progress_and_limit(evaluator, fit)
                loss = fit.state.point.loss
                if not abs(loss - claimed) <= task.tolerance.at(loss) + limit:
                    return None
                if end.status in (TOLERANCE_MET, DTYPE_LIMIT):
                    self._dtype_limit = float(loss), float(limit)
                    return int(end.status)
        return None

    @contextlib.contextmanager
    def _host_evaluator(self, task: Task) -> Iterator[HostEvaluator]:
        """Yields the evaluator that suits where the data is, inside the tracing context."""
        if (source := self._problem.storage.out_of_core) is not None:
            with source.reader() as reader:
                evaluator = OutOfCoreEvaluator(task, self._placement, source, reader)
                with self._placement.tracing():
                    yield evaluator
        else:
            with self._placement.tracing():
                yield HostEvaluator(task, self._placement)

    def _to_standard(self, params: optax.Params) -> optax.Params:
        standardization = self._task.standardization
        if standardization is None:
            return params
        if is_traced(standardization, params):
            return standardization.to_standard(jax.tree.map(jnp.asarray, params))
        standard = self._placement.to_host(standardization).to_standard(
            self._placement.to_host(params)
        )
        return self._placement.from_host(standard, self._start)

    def _in_user_units(self, end: Progress) -> Progress:
        standardization, params = self._task.standardization, end.params
        if standardization is None:
            return end
        if not is_traced(standardization, params):
            standardization, params = self._placement.to_host((standardization, params))
        return end._replace(params=standardization.to_user(params))
