"""The course of one fit on a finite sum: stages if the plan has them, then Newton's steps."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import import_extra, is_traced
from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.result import MinimizeResult
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import shard_like_params, shardings_of
from hybrid_optax._jobs.run import placed
from hybrid_optax._minimize.advice import warn_of_coarse_limit, warn_unless_converged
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
from hybrid_optax._minimize.saving_job import NOT_TRACED
from hybrid_optax._minimize.stages import run_stages
from hybrid_optax._minimize.streamed import StreamedMeasurer
from hybrid_optax._minimize.task import Task, standardized
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._newton.status import DTYPE, RUNNING, TOLERANCE
from hybrid_optax._stages.safeguard import feasible
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._out_of_core import OutOfCore, require_host
from hybrid_optax.problems._problem import Problem


class Solving:
    """Takes the checked arguments of `minimize`."""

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
        if isinstance(problem, OutOfCore):
            require_host(self._task)

    def result(self, checkpoint: FilePath | None, progress: bool | str) -> MinimizeResult:
        # Inside `jit`, even a fit of constants is traced.
        if not is_traced(self._task, self._start, jax.device_put(np.float32(0))):
            result = self._finished(self._on_host(checkpoint, progress))
            warn_unless_converged(result)
            return result
        if checkpoint is not None:
            raise ValueError(NOT_TRACED)
        if progress:
            raise ValueError("`progress` cannot be shown inside jit or vmap; leave it out there.")
        task, start = held_constant((self._task, self._before_newton(None, False)))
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
        if saves is not None and saves.is_of_format_1:
            old, has_converged = saves.migrated()
            start = old._replace(params=self._to_standard(old.params))
            if has_converged and (status := self._confirmed(start.params)) is not None:
                return old._replace(status=status)
            if not is_unfinished(self._task, unevaluated(self._task, old)):
                return old
        elif saves is not None and saves.is_of_newton:
            start = Progress(self._start)
        else:
            start = self._before_newton(directory, progress)
        if int(start.status) != RUNNING:
            return self._in_user_units(start)
        end, loss, limit = self._take_turns(self._task, start, saves, progress)
        if end.status == DTYPE:
            warn_of_coarse_limit(loss, limit, self._task.tolerance, self._task.coordinates.epsilon)
        return self._in_user_units(end)

    def _before_newton(self, directory: FilePath | None, progress: bool | str) -> Progress:
        task, start = self._task, self._to_standard(self._start)
        if task.penalty is not None:
            with self._placement.tracing():
                start = CompiledCode.of(task).jit(feasible)(task.penalty, start)
        if not task.plan.has_stages:
            return Progress(start)
        return run_stages(task, self._standard, start, *self._stage_settings, directory, progress)

    def _confirmed(self, params: optax.Params) -> int | None:
        """The status of a fit that was saved as converged, if one Newton step bears that out."""
        task = dataclasses.replace(self._task, budget=2 * self._problem.evaluation_size)
        status = int(self._take_turns(task, Progress(params), None, False)[0].status)
        return status if status in (TOLERANCE, DTYPE) else None

    def _take_turns(
        self, task: Task, start: Progress, saves: Saves | None, progress: bool | str
    ) -> tuple[Progress, float, float]:
        """Also returns the last loss, and the gap that the dtype could leave."""
        task, start = task.for_host(), self._placement.to_host(start)
        fit = None if saves is None else saves.restore(start)
        with self._measuring(task) as measurer, _progress_bar(progress, task) as show:

            def taken(turn: Callable[..., Fit], before: Fit | Progress) -> Fit:
                with np.errstate(all="ignore"):
                    after = turn(measurer, before)
                if saves is not None:
                    saves.offer(after, is_last=not is_unfinished(task, after))
                show(int(after.num_records))
                return after

            fit = fit or taken(begin, start)
            while is_unfinished(task, fit):
                fit = taken(TURNS[int(fit.state.status)], fit)
            with np.errstate(all="ignore"):
                end, limit = ended(measurer, fit)
        return end, float(fit.state.point.loss), float(limit)

    @contextlib.contextmanager
    def _measuring(self, task: Task) -> Iterator[HostMeasurer]:
        if isinstance(self._problem, OutOfCore):
            with self._problem.reader() as reader:
                measurer = StreamedMeasurer(task, self._placement, self._problem, reader)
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


@contextlib.contextmanager
def _progress_bar(label: bool | str, task: Task) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with the number of records."""
    if not label:
        yield lambda _: None
        return
    with import_extra("tqdm.auto", "progress").tqdm(
        desc=label if isinstance(label, str) else None,
        total=task.budget // task.problem.evaluation_size,
        unit="record",
    ) as bar:
        yield lambda count: bar.update(count - bar.n)
