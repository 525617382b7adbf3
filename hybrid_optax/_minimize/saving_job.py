"""A job that saves itself."""

from typing import Self

from hybrid_optax._base.types import FilePath
from hybrid_optax._engine.result import Result
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.job import Job
from hybrid_optax._minimize.limits import Limits

NOT_TRACED = "`checkpoint` cannot be saved inside jit, vmap or grad; leave it out."


class SavingJob(Job[Result]):
    """It can save itself after each piece that reaches a record."""

    _directory: FilePath | None = None

    def saving_to(self, directory: FilePath | None, limits: Limits) -> Self:
        if directory is None:
            return self
        if self._is_traced():
            raise ValueError(NOT_TRACED)
        self.restore(directory, missing_ok=True)
        checkpoint.tidy(directory)
        self._directory, self._identity = (
            directory,
            self._identity._replace(limits=limits.as_saved()),
        )
        return self

    def _take_piece(self, goal: int) -> None:
        before = self.records_done
        super()._take_piece(goal)
        if self._directory is not None and self.records_done > before:
            self.save(self._directory)
