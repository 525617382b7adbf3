"""A run or a sweep in progress."""

from typing import Generic, Self, TypeVar, cast

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.results import Result
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.driver import Driver, restored
from hybrid_optax._jobs.models import Model
from hybrid_optax._jobs.outcome import has_failed, result_of

R_co = TypeVar("R_co", bound=Result, covariant=True)


class Job(Generic[R_co]):
    """A run or sweep that advances in pieces, made by `start_run` or `start_sweep`.

    Pieces, saves and restores change none of the samples or steps of an unbroken call.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
        >>> job.advance(4).records_done, job.done, job.advance().done
        (4, False, True)
    """

    def __init__(self, driver: Driver, model: Model) -> None:
        self._driver, self._model = driver, model
        self._has_warned = False

    @property
    def records_done(self) -> int:
        """The records taken so far, not counting the one at the start."""
        return self._driver.records_done

    @property
    def done(self) -> bool:
        """Whether the last record has been taken."""
        return self._driver.done

    def advance(self, num_records: int | None = None, *, progress: bool | str = False) -> Self:
        """Runs on for `num_records` more records, by default to the end, and returns the job."""
        target = None
        if num_records is not None:
            target = self.records_done + whole_number("num_records", num_records)
        self._driver.advance(target, progress)
        return self

    def result(self) -> R_co:
        """The `Result` or `SweepResult` at the last record.

        Before the end, the history is shorter and `sampled_params` may still be the start.
        """
        result = result_of(self._driver, warns=not self._has_warned)
        self._has_warned |= has_failed(result)
        return cast(R_co, self._model.put_back(result))

    def save(self, directory: FilePath) -> None:
        """Saves the job at its last record, to a path or a URL that Orbax takes.

        The previous save stays until this one is complete, and nothing else is removed.
        """
        driver = self._driver
        checkpoint.save(directory, driver.recorded, driver.records_done, driver.identity)

    def restore(self, directory: FilePath, *, missing_ok: bool = False) -> Self:
        """Continues from the last save in `directory`, and returns the job.

        Args:
            directory: Where a job with the same shapes and settings was saved.
            missing_ok: Stay as it is when nothing has been saved there yet.
        """
        if (driver := restored(self._driver, directory)) is not None:
            self._driver = driver
        elif not missing_ok:
            raise FileNotFoundError(
                f"No checkpoint in {directory}. Pass `missing_ok=True` to start afresh."
            )
        return self
