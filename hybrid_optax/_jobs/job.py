"""A run or a sweep in progress, which can be advanced, saved and restored, and its result."""

import functools
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from hybrid_optax._base.checks import is_traced, warn, whole_number
from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import FilePath
from hybrid_optax._compat.old_saves import with_saved_method, with_saved_model
from hybrid_optax._engine.divergence import blew_up, ended_higher
from hybrid_optax._engine.results import History, Result
from hybrid_optax._engine.setup import State
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.models import SplitModel
from hybrid_optax._jobs.work import KernelWork, Loop
from hybrid_optax._transforms.newton.step import NewtonStepState
from hybrid_optax._transforms.step_rule import StepState
from hybrid_optax.methods._wrappers import evaluation_params, has_separate_evaluation_params

R_co = TypeVar("R_co", bound=Result, covariant=True)

NON_FINITE_START = (
    "The loss or its gradient is not finite at the starting params. Look for NaN or infinite "
    "values in the data, or start elsewhere."
)


class Job(Generic[R_co]):
    """A run or a sweep in progress, made by `start_run` or `start_sweep`.

    Advancing it in parts, saving it and restoring it change none of the samples or steps that a
    single call of `run` or `sweep` would take.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
        >>> job.advance(4).records_done, job.done, job.advance().done
        (4, False, True)
    """

    def __init__(
        self, work_of: Callable[[SplitModel, Any], KernelWork], model: SplitModel, method: Any
    ) -> None:
        self._work_of, self._model, self._method = work_of, model, method
        self._work, self._has_warned = work_of(model, method), False

    @property
    def records_done(self) -> int:
        """The number of records taken so far, not counting the one at the start."""
        return self._work.records_done

    @property
    def done(self) -> bool:
        """Whether the last record has been taken."""
        return self.records_done == self._work.num_records

    def advance(self, num_records: int | None = None, *, progress: bool | str = False) -> Self:
        """Takes the steps up to a later record.

        Args:
            num_records: How many more records to take, up to the last. By default, all the rest.
            progress: Whether to show a progress bar, or a string to label one with.

        Returns:
            This job, which is updated in place.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
            >>> method = hx.methods.hybrid_sl(problem, epochs=20)
            >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
            >>> job.advance(4).advance(2).records_done
            6
        """
        target = None
        if num_records is not None:
            target = self.records_done + whole_number("num_records", num_records)
        Driver(self._work).advance(target, progress)
        return self

    def result(self) -> R_co:
        """Returns the result at the last record taken.

        Returns:
            A `Result`, or for a sweep a `SweepResult`. Before the job is done, the history is
            shorter and `sampled_params` may still be the starting params.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
            >>> method = hx.methods.hybrid_sl(problem, epochs=20)
            >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
            >>> job.advance(4).result().history.loss.shape
            (5,)
        """
        result = result_of(self._work, warns=not self._has_warned)
        self._has_warned |= _has_failed(result)
        return cast(R_co, self._model.with_whole_trees(result))

    def save(self, directory: FilePath) -> None:
        """Saves the job at its last record. This needs the `checkpoint` extra.

        The job's previous save is removed once this one is complete. Nothing else in the directory
        is removed.

        Args:
            directory: A local path, or a URL that Orbax accepts.

        Raises:
            ValueError: If the directory holds another job, or a later record of this one.
            OSError: If the save cannot be written.

        Examples:
            >>> import os, tempfile, jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
            >>> method = hx.methods.hybrid_sl(problem, epochs=20)
            >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
            >>> with tempfile.TemporaryDirectory() as directory:
            ...     job.advance(4).save(directory)
            ...     os.listdir(directory)
            ['4']
        """
        Driver(self._work).save(directory)

    def restore(self, directory: FilePath, *, missing_ok: bool = False) -> Self:
        """Sets the job to the latest save in `directory`. This needs the `checkpoint` extra.

        Args:
            directory: Where a job that was built with the same arguments was saved.
            missing_ok: Whether to leave the job unchanged if nothing has been saved there yet.

        Returns:
            This job, which is updated in place.

        Raises:
            FileNotFoundError: If nothing is saved there and `missing_ok` is False.
            ValueError: If the save is damaged or belongs to another job.

        Examples:
            >>> import tempfile, jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
            >>> method = hx.methods.hybrid_sl(problem, epochs=20)
            >>> arguments = (method, problem, 0.0, jax.random.key(0), 10)
            >>> with tempfile.TemporaryDirectory() as directory:
            ...     hx.start_run(*arguments).advance(4).save(directory)
            ...     hx.start_run(*arguments).restore(directory).records_done
            4
        """

        def restore_with(model: SplitModel, method: Any) -> bool:
            is_current = model is self._model and method is self._method
            work = self._work if is_current else self._work_of(model, method)
            if is_found := Driver(work).restore(directory):
                self._work, self._model, self._method = work, model, method
            return is_found

        def restore_model(model: SplitModel) -> bool:
            return with_saved_method(functools.partial(restore_with, model), self._method)

        if not with_saved_model(restore_model, self._model) and not missing_ok:
            raise FileNotFoundError(
                f"No checkpoint in {directory}. Pass `missing_ok=True` to start afresh."
            )
        return self


def result_of(work: KernelWork, *, warns: bool = True) -> Result:
    """Returns the result at the last record. With `warns`, it warns if the run has diverged."""
    state = work.recorded
    with work.placement.tracing():
        history = History(*state.records, *state.grad_evals)
        if work.records_done < work.num_records:
            position = work.position_of(work.records_done)
            taken = slice(np.searchsorted(work.positions, position, side="right"))
            entry_axes = (slice(None),) * state.succeeded.ndim
            history = jax.tree.map(lambda leaf: leaf[*entry_axes, taken], history)
        params, opt_state, sampled = state.iterate
        if has_separate_evaluation_params(opt_state):
            params = work.code.jit(_evaluation_params)(work.loop, state)
        succeeded = _succeeded(work, history)
        result = Result(params, sampled, opt_state, history, succeeded, work.constants)
        finished = work.loop.finish(result)
    if warns and _has_failed(result):
        _warn_of_divergence(result)
    return work.placement.to_user_mesh(finished)


def _has_failed(result: Result) -> bool:
    """Returns whether any entry is known to have diverged. Under a trace, this is False."""
    return not (is_traced(result.succeeded) or np.asarray(result.succeeded).all())


def _succeeded(work: KernelWork, history: History) -> jax.Array:
    """Returns, for each entry, whether it has stayed finite and has not diverged.

    Outside `jit`, the full test of divergence is compiled only if an entry ended well above its
    start.
    """
    state = work.recorded
    if work.records_done == 0:
        return state.succeeded
    loss, norm, succeeded = history.loss, history.grad_norm, state.succeeded
    if not is_traced(state):
        loss, norm, succeeded = jax.device_get((loss, norm, succeeded))
    with np.errstate(all="ignore"):
        higher = ended_higher(*((loss[..., i], norm[..., i]) for i in (0, -1)))
    suspect = (higher & succeeded).any()

    def full_test() -> jax.Array:
        compiled = work.code.jit(_not_blown_up, static_argnums=(4,))
        record = np.int32(work.records_done)
        loop = work.with_setup(work.feed.with_any_window()) if work.feed else work.loop
        return compiled(loop, state, work.params, record, work.placement.mesh)

    if is_traced(suspect):
        return jax.lax.cond(suspect, full_test, lambda: state.succeeded)
    return full_test() if suspect else state.succeeded


def _evaluation_params(loop: Loop, state: State) -> optax.Params:
    return loop.map_entries(lambda _, *point: evaluation_params(*point), state.iterate[:2])


def _not_blown_up(
    loop: Loop, state: State, start: optax.Params, record: jax.Array, mesh: Mesh | None
) -> jax.Array:
    return replicate(state.succeeded & ~loop.map_entries(blew_up, (state,), start, record), mesh)


def _warn_of_divergence(result: Result) -> None:
    """Warns with the likely cause of a run's failure, or with the count of a sweep's failures."""
    failed, loss = ~np.asarray(result.succeeded), np.asarray(result.history.loss)
    if failed.ndim:
        message = (
            f"{failed.any(axis=1).sum()} of the sweep's {len(failed)} configurations diverged or "
            "were out of range; see `succeeded`. Try smaller steps, or pass one of them to hx.run "
            "to learn its cause."
        )
    elif not np.isfinite([loss[0], np.asarray(result.history.grad_norm)[0]]).all():
        message = NON_FINITE_START
    else:
        cause = "The step is probably too large. Lower it, or raise `smoothness` or `batch_size`."
        if any(nodes_of_type(result.opt_state, kind) for kind in (StepState, NewtonStepState)):
            cause = (
                "The step was read from the second batch, which can miss rare, steep samples. "
                "Raise `second_batch_size`, or lower `safety`."
            )
        elif result.constants is not None:
            cause = (
                f"The step came from a smoothness of {float(result.constants.smoothness):.3g}, "
                "estimated from a sample at the start, which can miss rare rows and steeper "
                "regions. Pass the method a larger `smoothness`, or a `step_size`."
            )
        message = f"The run diverged: the loss went from {loss[0]:.3g} to {loss[-1]:.3g}. {cause}"
    warn(message)
