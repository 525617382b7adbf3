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
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.fingerprint import of_problem, probe
from hybrid_optax._minimize.fit import Fit, Progress, Records, unevaluated
from hybrid_optax._minimize.stages import affordable_stages
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.status import DTYPE, RUNNING, TOLERANCE
from hybrid_optax._stages.safeguard import feasible
from hybrid_optax.problems._out_of_core import OutOfCore
from hybrid_optax.problems._problem import Problem, ValueAndGrad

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
        self._latest = checkpoint.latest_layout(directory)

    @property
    def is_of_newton(self) -> bool:
        return self._latest is not None and any(
            row[0] == ".state.point.x" for row in self._latest[2]
        )

    @property
    def is_of_format_1(self) -> bool:
        return self._latest is not None and self._latest[1] == 1

    def restore(self, start: Progress) -> Fit | None:
        """Newton's steps as they were saved, or None if they have not begun."""
        if self.is_of_newton or not (self.is_of_format_1 or self._task.plan.has_stages):
            like = jax.tree.map(np.asarray, unevaluated(self._task, start))
            found = checkpoint.restore(self._directory, like, self._identity)
            return None if found is None else jax.tree.map(np.array, found[1])
        self._latest = checkpoint.latest_layout(self._directory)  # The stages have saved since.
        return None

    def offer(self, fit: Fit, is_last: bool) -> None:
        """Saves a few times a second at most, or always if a source could fail."""
        waited = self._placement.agree_on(time.monotonic() - self._saved_at)
        if is_last or isinstance(self._problem, OutOfCore) or waited > _SECONDS_BETWEEN_SAVES:
            self._save(jax.tree.map(np.asarray, fit))
            self._saved_at = time.monotonic()

    def _save(self, fit: Fit) -> None:
        superseded = None if self._latest is None or self.is_of_newton else self._latest[0]
        number = int(fit.num_records) - 1
        if self._latest is not None:  # Format 1 could number a save far beyond its records.
            number = max(number, self._latest[0] + 1)
        checkpoint.save(self._directory, fit, number, self._identity, superseded)
        self._latest = checkpoint.latest_layout(self._directory)

    def migrated(self) -> tuple[Progress, bool]:
        """A fit of format 1, in the user's units, and whether it claimed to have converged."""
        assert self._latest is not None
        identity, task = self._identity, self._task
        sizes = affordable_stages(self._problem, task.penalty, task.budget)
        identity = identity._replace(exact=identity.exact | sizes._asdict())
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
        head = Progress(params, records, arrays[f"{_SOLVER}.snapshots"], RUNNING)
        return self._placement.to_host(head), int(arrays[f"{_SOLVER}.status"]) in (TOLERANCE, DTYPE)

    @functools.cached_property
    def _identity(self) -> Identity:
        task = self._task
        exact = {
            "problem.size": self._problem.size,
            "key": np.asarray(jax.random.key_data(task.key)).tolist(),
            "max_epochs": task.budget / self._problem.evaluation_size,
        }
        close = {"`tol`": task.tolerance.relative, "`atol`": task.tolerance.absolute}
        numbers = {name: np.ravel(x).tolist() for name, x in (close | self._probed()).items()}
        return Identity(exact, numbers, NEWEST_FORMAT)

    def _probed(self) -> dict[str, jax.Array]:
        task, problem, mesh = self._task, self._problem, self._placement.mesh
        code, streamed = CompiledCode.of(task), None
        with self._placement.tracing():
            start = code.jit(feasible)(task.penalty, self._start)
            point = code.jit(probe)(start)
        if isinstance(problem, OutOfCore):
            streamed = self._placement.put(problem.evaluate(point))
        elif task.standardization is not None:
            task = dataclasses.replace(
                task, problem=problem.captured(start, [problem.evaluation_request()])
            )
        with self._placement.tracing():
            return code.jit(_fingerprint, static_argnums=(0,))(mesh, task, start, streamed)


def _fingerprint(
    mesh: Mesh | None, task: Task, start: optax.Params, streamed: ValueAndGrad | None
) -> dict[str, jax.Array]:
    point = probe(start)
    found = of_problem(start, streamed or task.problem.evaluate(point))
    if task.penalty is not None:
        moved = optax.tree.norm(task.penalty.prox(point, 1.0))
        found["the penalty"] = jnp.stack([task.penalty.value(point) + 0 * moved, moved])
    return replicate(found, mesh)
