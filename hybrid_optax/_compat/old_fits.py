"""Resumes the calls of `minimize` that 59f590a saved, in format 1."""

from typing import cast

import jax
import jax.numpy as jnp

from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.identity import About, difference
from hybrid_optax._jobs.storage import Store
from hybrid_optax._minimize.newton import checked_again, run_newton
from hybrid_optax._minimize.result import MinimizeResult, Progress, Records, result_of
from hybrid_optax._minimize.stages import affordable_stages
from hybrid_optax._minimize.task import Fit, Limits, smaller_budget_error
from hybrid_optax._newton.objective import CONVERGED, RUNNING
from hybrid_optax.methods._auto import stream_method
from hybrid_optax.problems._problem import Problem

_SOLVER_PATH = ".iterate.opt_state"


def resume(
    fit: Fit, directory: FilePath, save: tuple[int, About], progress: bool | str
) -> MinimizeResult:
    """Goes on with Newton's steps from the best params of a fit on a finite sum."""
    saved = _read_progress(fit, directory, save)
    checkpoint.tidy(directory)
    start = saved._replace(params=fit.to_standard(saved.params))
    if int(start.status) == RUNNING:
        end = run_newton(fit, start, directory, progress)
    else:
        end = checked_again(fit, start, False, directory, progress)
    # The saved params are in the user's units, and converting them back would round them.
    params = saved.params if end.params is start.params else fit.to_user(end.params)
    return result_of(fit, end, params)


def _read_progress(fit: Fit, directory: FilePath, save: tuple[int, About]) -> Progress:
    """Reads a save by the paths of its arrays, since the classes of its state no longer exist."""
    task, (number, about) = fit.task, save
    sizes = affordable_stages(fit.problem, task.penalty, task.budget)._asdict()
    num_stages = sizes.pop("num_stages")
    identity = fit.identity._replace(exact=fit.identity.exact | sizes)
    # Only what this fit has too can be compared.
    about["exact"] = {name: x for name, x in about["exact"].items() if name in identity.exact}
    about["close"] = {name: x for name, x in about["close"].items() if name in identity.close}
    if found := difference(about, identity):
        raise checkpoint.another_job_error(directory, found)
    paths, shapes, dtypes = cast(Arrays, zip(*about["arrays"], strict=True))
    leaves = checkpoint.read(Store(directory), number, list(map(jnp.zeros, shapes, dtypes)))
    arrays = dict(zip(paths, leaves, strict=True))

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
            raise checkpoint.another_job_error(directory, f"it has {saved}, not {wanted}")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[path] for path in wanted])

    if len(arrays.get(".records.loss", ())) > num_stages:
        raise smaller_budget_error(directory)
    params = read(f"{_SOLVER_PATH}.inner.best_params", task.coordinates.like)
    if (task.penalty is not None) != any(".proximal." in path for path in arrays):
        raise checkpoint.another_job_error(directory, "only one of the two has a `penalty`")
    records = Records(
        arrays[".records.loss"],
        arrays[".records.grad_norm"],
        read(".records.metrics", task.record_metrics, leading_axes=1),
        arrays[".grad_evals[0]"],
        arrays[".grad_evals[1]"],
    )
    saved_status = int(arrays[f"{_SOLVER_PATH}.status"])
    status = saved_status if saved_status in CONVERGED else RUNNING
    progress = Progress(params, records, arrays[f"{_SOLVER_PATH}.snapshots"], status)
    return fit.placement.to_host(progress)


def inferred_limits(problem: Problem, limits: Limits, sizes: Arrays) -> Limits:
    """Infers the limits of a fit on a stream, from its batch sizes and number of steps.

    It is a run of `hybrid_sgd`. The budget is one that would have given it those sizes.
    """
    batch_size, steps = sizes["batch_size"], sizes["num_steps"]
    step_cost = batch_size + 2 * sizes.get("second_batch_size", batch_size)
    least = sizes["init_batch_size"] + (steps - 1) * step_cost
    if limits.budget in range(least, least + step_cost):
        return limits
    has_same_batch = stream_method(problem, least).batch_size == batch_size
    return limits._replace(budget=least if has_same_batch else least + step_cost - 1)
