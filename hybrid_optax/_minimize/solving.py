"""The course of one fit on a finite sum: stages if the plan has them, then Newton's steps."""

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
from hybrid_optax._minimize.advice import warn_of_coarse_limit, warn_unless_converged
from hybrid_optax._minimize.autosave import NOT_TRACED
from hybrid_optax._minimize.checkpoints import Saves
from hybrid_optax._minimize.derivatives import differentiable
from hybrid_optax._minimize.fit import (
    TURNS,
    Fit,
    Progress,
    begin,
    ended,
    is_unfinished,
    traced,
    unevaluated,
)
from hybrid_optax._minimize.implicit import held_constant
from hybrid_optax._minimize.measuring import HostMeasurer
from hybrid_optax._minimize.outcome import result_of
from hybrid_optax._minimize.result import MinimizeResult
from hybrid_optax._minimize.stages import run_stages
from hybrid_optax._minimize.streamed import StreamedMeasurer
from hybrid_optax._minimize.task import Task, standardized
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import DTYPE, RUNNING, TOLERANCE
from hybrid_optax._stages.proximal import feasible
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._streamed.out_of_core import require_host


class Solving:
    """Takes the checked arguments of `minimize`."""

    _dtype_limit: tuple[float, float]
    """The last loss of Newton's steps, and the gap that the dtype could leave there."""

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
            self._standard, units = standardized(self._problem, self._start, penalty)
            settings = key, tolerance, budget, penalty, metrics
            self._task = self._placement.put(Task.of(self._standard, units, self._start, *settings))
        if problem.storage.out_of_core is not None:
            require_host(self._task)

    def result(self, checkpoint: FilePath | None, progress: bool | str) -> MinimizeResult:
        # Inside `jit`, even a fit of constants is traced.
        if not is_traced(self._task, self._start, jax.device_put(np.float32(0))):
            end = self._on_host(checkpoint, progress)
            if int(end.status) == DTYPE:
                epsilon = self._task.coordinates.epsilon
                warn_of_coarse_limit(*self._dtype_limit, self._task.tolerance, epsilon)
            result = self._finished(end)
            warn_unless_converged(result)
            return result
        if checkpoint is not None:
            raise ValueError(NOT_TRACED)
        require_no_progress_bar(progress)
        task, start = held_constant((self._task, self._before_newton(self._task, None, False)))
        with self._placement.tracing():
            end = CompiledCode.of(task).jit(traced)(task, start)
            params = shard_like_params(end.params, end.params, shardings_of(self._start))
            end = differentiable(self._task, end._replace(params=params))
            return self._finished(self._in_user_units(end))

    def _finished(self, end: Progress) -> MinimizeResult:
        with self._placement.tracing():
            result = result_of(self._task, end, self._problem, self._start, self._placement)
        return self._placement.hand_back(result)

    def _on_host(self, directory: FilePath | None, progress: bool | str) -> Progress:
        saves = None
        if directory is not None:
            saves = Saves(directory, self._task, self._problem, self._start, self._placement)
        if saves is None or not saves.is_resumed:
            start = self._before_newton(self._task, directory, progress)
            return self._in_user_units(self._newton_steps(start, saves, progress))
        # A fit of format 1 is in the user's units, and a change of units would round it.
        old = saves.migrated() if saves.is_of_format_1 else None
        if old is not None:
            end = old._replace(params=self._to_standard(old.params))
        else:
            end = self._restored(saves, directory, progress)
        saves.tidy()
        is_claim = int(end.status) in (TOLERANCE, DTYPE)
        if is_claim and (status := self._confirmed(end)) is not None:
            if old is None and saves.earlier_limits.tolerance == saves.limits.tolerance:
                status = int(end.status)
            return (old or self._in_user_units(end))._replace(status=status)
        if is_claim or old is not None:
            end = end._replace(status=RUNNING, evaluated=None)
            end = self._newton_steps(end, saves, progress)
        return self._in_user_units(end)

    def _restored(self, saves: Saves, directory: FilePath | None, progress: bool | str) -> Progress:
        """The saved fit, taken to its end. Stages go on under the limits that they began with."""
        if (fit := saves.restore()) is not None:
            return self._newton_steps(fit, saves, progress)
        earlier = dataclasses.replace(self._task, **saves.earlier_limits._asdict())
        start = self._before_newton(self._placement.put(earlier), directory, progress)
        return self._newton_steps(start, saves, progress)

    def _before_newton(
        self, task: Task, directory: FilePath | None, progress: bool | str
    ) -> Progress:
        start = self._to_standard(self._start)
        if task.penalty is not None:
            with self._placement.tracing():
                start = CompiledCode.of(task).jit(feasible)(task.penalty, start)
        if not task.plan.has_stages:
            return Progress(start)
        return run_stages(task, self._standard, start, *self._stage_settings, directory, progress)

    def _newton_steps(
        self, start: Progress | Fit, saves: Saves | None, progress: bool | str
    ) -> Progress:
        if isinstance(start, Progress) and int(start.status) != RUNNING:
            return start
        task, start = self._task.for_host(), self._placement.to_host(start)
        if isinstance(start, Progress) and not is_unfinished(task, unevaluated(task, start)):
            return start  # The budget is spent.
        most_records = task.budget // task.problem.evaluation_size
        with self._measuring(task) as measurer, progress_bar(progress, most_records) as show:

            def taken(turn: Callable[..., Fit], before: Fit | Progress) -> Fit:
                with np.errstate(all="ignore"):
                    after = turn(measurer, before)
                if saves is not None:
                    saves.offer(after, is_last=not is_unfinished(task, after))
                show(int(after.num_records))
                return after

            fit = start if isinstance(start, Fit) else taken(begin, start)
            while is_unfinished(task, fit):
                fit = taken(TURNS[int(fit.state.status)], fit)
            with np.errstate(all="ignore"):
                end, limit = ended(measurer, fit)
        self._dtype_limit = float(fit.state.point.loss), float(limit)
        return end

    def _confirmed(self, saved: Progress) -> int | None:
        """Goes on from a fit that was saved as converged, with nothing but its params.

        Returns the status if it converges again without finding another loss, and else None.
        """
        task, saved = self._task.for_host(), self._placement.to_host(saved)
        assert saved.records is not None
        claimed = saved.records.loss[saved.num_records - 1]
        with self._measuring(task) as measurer, np.errstate(all="ignore"):
            fit = begin(measurer, Progress(saved.params))
            while is_unfinished(task, fit):
                fit = TURNS[int(fit.state.status)](measurer, fit)
                end, limit = ended(measurer, fit)
                loss = fit.state.point.loss
                if not abs(loss - claimed) <= task.tolerance.at(loss) + limit:
                    return None
                if end.status in (TOLERANCE, DTYPE):
                    self._dtype_limit = float(loss), float(limit)
                    return int(end.status)
        return None

    @contextlib.contextmanager
    def _measuring(self, task: Task) -> Iterator[HostMeasurer]:
        if (source := self._problem.storage.out_of_core) is not None:
            with source.reader() as reader:
                measurer = StreamedMeasurer(task, self._placement, source, reader)
                with self._placement.tracing():
                    yield measurer
        else:
            with self._placement.tracing():
                yield HostMeasurer(task, self._placement)

    def _to_standard(self, params: optax.Params) -> optax.Params:
        units = self._task.standardization
        if units is None:
            return params
        if is_traced(units, params):
            return units.to_standard(jax.tree.map(jnp.asarray, params))
        standard = self._placement.to_host(units).to_standard(self._placement.to_host(params))
        return self._placement.from_host(standard, self._start)

    def _in_user_units(self, end: Progress) -> Progress:
        units, params = self._task.standardization, end.params
        if units is None:
            return end
        if not is_traced(units, params):
            units, params = self._placement.to_host((units, params))
        return end._replace(params=units.to_user(params))
