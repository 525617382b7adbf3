"""Saves and restores Newton's steps, and reads what the first format of a fit held."""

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
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT, Identity
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.contents import contents_of
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.fingerprint import (
    PROBLEM,
    PROBLEM_AT_START,
    of_problem,
    probe,
    problem_contents,
)
from hybrid_optax._minimize.fit import Fit, Progress, Records, unevaluated, with_room
from hybrid_optax._minimize.limits import Limits, smaller_budget
from hybrid_optax._minimize.stages import affordable_stages
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import DTYPE, RUNNING, TOLERANCE
from hybrid_optax._stages.proximal import feasible
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem, evaluation_request

_SECONDS_BETWEEN_SAVES = 0.3
_SOLVER = ".iterate.opt_state"


class Saves:
    """The checkpoints of one fit. `problem` and `start` are the user's own."""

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
            raise smaller_budget(directory)

    @property
    def is_of_newton(self) -> bool:
        return self._latest is not None and any(
            row[0] == ".state.point.x" for row in self._latest[1]["arrays"]
        )

    @property
    def is_of_format_1(self) -> bool:
        return self._latest is not None and self._latest[1]["format_version"] == 1

    def restore(self) -> Fit | None:
        """Newton's steps as they were saved, or None if they have not begun."""
        if not self.is_of_newton and self._task.plan.has_stages:
            return None
        earlier = dataclasses.replace(self._task, budget=self.earlier_limits.budget)
        start = self._placement.to_host(Progress(self._start))
        like = jax.tree.map(np.asarray, unevaluated(earlier, start))
        found = checkpoint.restore(self._directory, like, self._identity)
        if found is None:
            return None
        fit = jax.tree.map(np.array, found[1])
        return fit._replace(records=with_room(self._task, fit.records))

    def tidy(self) -> None:
        """For a fit that may end without another save."""
        checkpoint.tidy(self._directory)

    def offer(self, fit: Fit, is_last: bool) -> None:
        """Saves a few times a second at most, or always if a source could fail."""
        waited = self._placement.agree_on(time.monotonic() - self._saved_at)
        if is_last or self._is_out_of_core or waited > _SECONDS_BETWEEN_SAVES:
            self._save(jax.tree.map(np.asarray, fit))
            self._saved_at = time.monotonic()

    def _save(self, fit: Fit) -> None:
        latest = checkpoint.latest_save(self._directory)
        superseded, number = None, int(fit.num_records) - 1
        if latest is not None:  # Format 1 could number a save far beyond its records.
            number = max(number, latest[0] + 1)
            superseded = latest[0] if self._saved_at == -np.inf else None
        checkpoint.save(self._directory, fit, number, self._identity, superseded)

    def migrated(self) -> Progress:
        """A fit of format 1, in the user's units."""
        assert self._latest is not None
        identity, task = self._identity, self._task
        sizes = affordable_stages(self._problem, task.penalty, task.budget)._asdict()
        stages = sizes.pop("num_stages")
        identity = identity._replace(exact=identity.exact | sizes)
        arrays = checkpoint.read_by_path(self._directory, self._latest[0], identity)

        def read(prefix: str, like: Arrays, axes: int = 0) -> Arrays:
            wanted = {
                prefix + jax.tree_util.keystr(path): (leaf.shape, leaf.dtype)
                for path, leaf in jax.tree.leaves_with_path(like)
            }
            saved = {
                path: (leaf.shape[axes:], leaf.dtype)
                for path, leaf in arrays.items()
                if path.startswith(prefix)
            }
            if saved != wanted:
                raise checkpoint.another_job(self._directory, f"it has {saved}, not {wanted}")
            return jax.tree.unflatten(jax.tree.structure(like), [arrays[path] for path in wanted])

        if len(arrays.get(".records.loss", ())) > stages:
            raise smaller_budget(self._directory)
        params = read(f"{_SOLVER}.inner.best_params", task.coordinates.like)
        if (task.penalty is not None) != any(".proximal." in path for path in arrays):
            raise checkpoint.another_job(self._directory, "only one of the two has a `penalty`")
        records = Records(
            arrays[".records.loss"],
            arrays[".records.grad_norm"],
            read(".records.metrics", task.record_metrics, axes=1),
            arrays[".grad_evals[0]"],
            arrays[".grad_evals[1]"],
        )
        claim = int(arrays[f"{_SOLVER}.status"])
        status = claim if claim in (TOLERANCE, DTYPE) else RUNNING
        head = Progress(params, records, arrays[f"{_SOLVER}.snapshots"], status)
        return self._placement.to_host(head)

    @functools.cached_property
    def _identity(self) -> Identity:
        task = self._task
        exact = {
            "problem.size": self._problem.size,
            "key": np.asarray(jax.random.key_data(task.key)).tolist(),
        }
        numbers = {name: np.ravel(own).tolist() for name, own in self._probed().items()}
        contents = problem_contents(self._unstandardized.problem)
        contents |= contents_of("the penalty", task.penalty)
        return Identity(exact, numbers, contents, NEWEST_FORMAT, self.limits.as_saved())

    @functools.cached_property
    def _unstandardized(self) -> Task:
        if self._task.standardization is None:
            return self._task
        requests = [evaluation_request(self._problem)]
        with self._placement.tracing():
            captured = self._problem.captured(self._task.coordinates.like, requests)
        return dataclasses.replace(self._task, problem=captured)

    def _probed(self) -> dict[str, jax.Array]:
        code = CompiledCode.of(self._task)
        with self._placement.tracing():
            start = code.jit(feasible)(self._task.penalty, self._start)
            point = code.jit(probe)(start)

        def at(point: optax.Params) -> dict[str, jax.Array]:
            streamed = None
            if self._is_out_of_core:
                streamed = self._placement.put(self._problem.evaluate(point))
            with self._placement.tracing():
                compiled = code.jit(_fingerprint, static_argnums=(0,))
                return compiled(self._placement.mesh, self._unstandardized, start, point, streamed)

        measured = at(point)
        # A probe where the loss is undefined would match any data.
        if not np.isfinite(measured[PROBLEM]).all():
            measured[PROBLEM_AT_START] = at(start)[PROBLEM]
        return measured


def _fingerprint(
    mesh: Mesh | None,
    task: Task,
    start: optax.Params,
    point: optax.Params,
    streamed: ValueAndGrad | None,
) -> dict[str, jax.Array]:
    found = of_problem(start, streamed or task.problem.evaluate(point))
    if task.penalty is not None:
        moved = optax.tree.norm(task.penalty.prox(point, 1.0))
        found["the penalty"] = jnp.stack([task.penalty.value(point) + 0 * moved, moved])
    return replicate(found, mesh)
