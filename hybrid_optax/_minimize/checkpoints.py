"""Saves and restores Newton's method on a finite sum, and reads fits saved in format 1."""

import dataclasses
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT, About, Identity
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.contents import contents_of
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.fingerprint import (
    PROBLEM,
    PROBLEM_AT_START,
    is_undefined_at_probe,
    probe,
    problem_contents,
    problem_fingerprint,
)
from hybrid_optax._minimize.fit import Fit, Progress, Records, resized, unevaluated_fit
from hybrid_optax._minimize.limits import Limits, smaller_budget_error
from hybrid_optax._minimize.stages import affordable_stages
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import DTYPE_LIMIT, RUNNING, TOLERANCE_MET
from hybrid_optax._stages.proximal import project_if_constrained
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem, evaluation_request

_SECONDS_BETWEEN_SAVES = 0.3
_SOLVER_PATH = ".iterate.opt_state"  # Where format 1 keeps the solver's state.


class Checkpoints:
    """The checkpoint directory of one fit on a finite sum.

    `problem` and `start` are the user's, before standardization.

    Attributes:
        is_resumed: Whether the directory held a save when the fit began.
        limits: The tolerance and the budget of this call.
        earlier_limits: Those stored with the last save, or `limits` if there are none.
    """

    def __init__(
        self,
        directory: FilePath,
        task: Task,
        problem: Problem,
        start: optax.Params,
        placement: Placement,
    ) -> None:
        self._directory, self._task, self._problem, self._start = directory, task, problem, start
        self._placement, self._saved_at = placement, -np.inf
        self._is_out_of_core = problem.storage.out_of_core is not None
        self._latest = checkpoint.latest_save(directory)
        self.is_resumed = self._latest is not None
        self.limits = Limits(task.tolerance, task.budget)
        self.earlier_limits = self._latest and Limits.saved_in(self._latest[1]) or self.limits
        if task.budget < self.earlier_limits.budget:
            raise smaller_budget_error(directory)

    @property
    def has_newton_state(self) -> bool:
        """Whether the last save holds the state of Newton's method, as opposed to the stages."""
        return self._latest is not None and ".state.point.x" in _shapes(self._latest[1])

    @property
    def is_format_1(self) -> bool:
        return self._latest is not None and self._latest[1]["format_version"] == 1

    def restore(self) -> Fit | None:
        """Returns the saved state of Newton's method, or None if the fit had not reached it."""
        if not self.has_newton_state and self._task.plan.has_stages:
            return None
        assert self._latest is not None
        like = unevaluated_fit(self._task, self._placement.to_host(Progress(self._start)))
        like = like._replace(records=resized(like.records, _room_for_records(self._latest[1])))
        found = checkpoint.restore(self._directory, jax.tree.map(np.asarray, like), self._identity)
        return None if found is None else jax.tree.map(np.array, found[1])

    def tidy(self) -> None:
        """Removes unfinished and superseded saves, for a fit that may end without saving again."""
        checkpoint.tidy(self._directory)

    def save_if_due(self, fit: Fit, is_last: bool) -> None:
        """Saves the fit if this is its last iteration, or enough time has passed since a save.

        If the data is out of core it always saves, because reading the source can fail.
        """
        waited = self._placement.max_over_processes(time.monotonic() - self._saved_at)
        if is_last or self._is_out_of_core or waited > _SECONDS_BETWEEN_SAVES:
            self._save(jax.tree.map(np.asarray, fit))
            self._saved_at = time.monotonic()

    def _save(self, fit: Fit) -> None:
        latest = checkpoint.latest_save(self._directory)
        superseded, number = None, int(fit.num_records) - 1
        if latest is not None:  # A save in format 1 can have a number far above its record count.
            number = max(number, latest[0] + 1)
            has_grown = len(fit.records.loss) != _room_for_records(latest[1])
            superseded = latest[0] if self._saved_at == -np.inf or has_grown else None
        checkpoint.save(self._directory, fit, number, self._identity, superseded)

    def read_format_1(self) -> Progress:
        """Reads a fit that was saved in format 1. The params are in the user's units."""
        assert self._latest is not None
        identity, task = self._identity, self._task
        sizes = affordable_stages(self._problem, task.penalty, task.budget)._asdict()
        num_stages = sizes.pop("num_stages")
        identity = identity._replace(exact=identity.exact | sizes)
        arrays = checkpoint.read_by_path(self._directory, self._latest[0], identity)

        def read(prefix: str, like: Arrays, leading_axes: int = 0) -> Arrays:
            wanted = {
                prefix + jax.tree_util.keystr(path): (leaf.shape, leaf.dtype)
                for path, leaf in jax.tree.leaves_with_path(like)
            }
            saved = {
                path: (leaf.shape[leading_axes:], leaf.dtype)
                for path, leaf in arrays.items()
                if path.startswith(prefix)
            }
            if saved != wanted:
                raise checkpoint.another_job_error(self._directory, f"it has {saved}, not {wanted}")
            return jax.tree.unflatten(jax.tree.structure(like), [arrays[path] for path in wanted])

        if len(arrays.get(".records.loss", ())) > num_stages:
            raise smaller_budget_error(self._directory)
        params = read(f"{_SOLVER_PATH}.inner.best_params", task.coordinates.like)
        if (task.penalty is not None) != any(".proximal." in path for path in arrays):
            raise checkpoint.another_job_error(
                self._directory, "only one of the two has a `penalty`"
            )
        records = Records(
            arrays[".records.loss"],
            arrays[".records.grad_norm"],
            read(".records.metrics", task.record_metrics, leading_axes=1),
            arrays[".grad_evals[0]"],
            arrays[".grad_evals[1]"],
        )
        saved_status = int(arrays[f"{_SOLVER_PATH}.status"])
        status = saved_status if saved_status in (TOLERANCE_MET, DTYPE_LIMIT) else RUNNING
        progress = Progress(params, records, arrays[f"{_SOLVER_PATH}.snapshots"], status)
        return self._placement.to_host(progress)

    @functools.cached_property
    def _identity(self) -> Identity:
        """The description that a checkpoint compares to tell this fit from another."""
        task = self._task
        exact = {
            "problem.size": self._problem.size,
            "key": np.asarray(jax.random.key_data(task.key)).tolist(),
        }
        numbers = {name: np.ravel(value).tolist() for name, value in self._probed().items()}
        contents = problem_contents(self._unstandardized.problem)
        contents |= contents_of("the penalty", task.penalty)
        return Identity(exact, numbers, contents, NEWEST_FORMAT, self.limits.as_saved())

    @functools.cached_property
    def _unstandardized(self) -> Task:
        """The task with the user's problem in the place of the standardized one."""
        if self._task.standardization is None:
            return self._task
        requests = [evaluation_request(self._problem)]
        with self._placement.tracing():
            captured = self._problem.captured(self._task.coordinates.like, requests)
        return dataclasses.replace(self._task, problem=captured)

    def _probed(self) -> dict[str, jax.Array]:
        """Returns the fingerprint of the start, the problem and the penalty at a probe point."""
        code = CompiledCode.of(self._task)
        with self._placement.tracing():
            start = code.jit(project_if_constrained)(self._task.penalty, self._start)
            point = code.jit(probe)(start)

        def fingerprint_at(point: optax.Params) -> dict[str, jax.Array]:
            streamed = None
            if self._is_out_of_core:
                streamed = self._placement.put(self._problem.evaluate(point))
            with self._placement.tracing():
                compiled = code.jit(_fingerprint, static_argnums=(0,))
                return compiled(self._placement.mesh, self._unstandardized, start, point, streamed)

        measured = fingerprint_at(point)
        if is_undefined_at_probe(measured):
            measured[PROBLEM_AT_START] = fingerprint_at(start)[PROBLEM]
        return measured


def _shapes(about: About) -> dict[object, Arrays]:
    return {path: shape for path, shape, _ in about["arrays"]}


def _room_for_records(about: About) -> int:
    return _shapes(about).get(".records.loss", [0])[-1]


def _fingerprint(
    mesh: Mesh | None,
    task: Task,
    start: optax.Params,
    point: optax.Params,
    streamed: ValueAndGrad | None,
) -> dict[str, jax.Array]:
    """Returns named numbers that identify the start, and the problem and penalty at `point`.

    `streamed` is the loss and gradient at `point` if the data is out of core, and otherwise None.
    """
    numbers = problem_fingerprint(start, streamed or task.problem.evaluate(point))
    if task.penalty is not None:
        prox_norm = optax.tree.norm(task.penalty.prox(point, 1.0))
        numbers["the penalty"] = jnp.stack([task.penalty.value(point) + 0 * prox_norm, prox_norm])
    return replicate(numbers, mesh)
