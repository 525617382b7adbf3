"""Saves and resumes the parts of a fit that a `Driver` runs: the stages, and a run on a stream."""

from typing import NamedTuple

from hybrid_optax._base.types import FilePath
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.driver import Driver, restored
from hybrid_optax._minimize.limits import Limits

CHECKPOINT_UNDER_TRACE = "`checkpoint` cannot be saved inside jit, vmap or grad; leave it out."


class Autosave(NamedTuple):
    """Saves a driver's state to a checkpoint directory, and restores it.

    Attributes:
        directory: Where to save. If it is None, nothing is saved or restored.
        limits: The tolerance and the budget to store with each save.
        format_version: The checkpoint format to write.
    """

    directory: FilePath | None
    limits: Limits
    format_version: int = 1

    def resumed(self, driver: Driver) -> Driver:
        """Returns a driver at the last save, or `driver` as it is if nothing is saved."""
        if self.directory is None:
            return driver
        if driver.is_traced:
            raise ValueError(CHECKPOINT_UNDER_TRACE)
        driver = restored(driver, self.directory) or driver
        checkpoint.tidy(self.directory)
        return driver

    def save(self, driver: Driver, record: int) -> None:
        """Saves the state at the driver's last record, under the number `record`."""
        if self.directory is not None:
            identity = driver.identity._replace(
                limits=self.limits.as_saved(), format_version=self.format_version
            )
            checkpoint.save(self.directory, driver.recorded, record, identity)
