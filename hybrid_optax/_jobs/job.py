"""A run or a sweep in progress, which can be advanced, saved and restored."""

import functools
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.types import FilePath
from hybrid_optax._compat.old_saves import with_saved_method, with_saved_model
from hybrid_optax._engine.results import Result
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.models import SplitModel
from hybrid_optax._jobs.outcome import has_failed, result_of
from hybrid_optax._jobs.work import KernelWork

R_co = TypeVar("R_co", bound=Result, covariant=True)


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
        self._has_warned |= has_failed(result)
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
