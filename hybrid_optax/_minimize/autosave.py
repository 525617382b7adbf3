"""Saves a fit's driver as it goes, and resumes it."""

from typing import NamedTuple

from hybrid_optax._base.types import FilePath
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.driver import Driver, restored
from hybrid_optax._minimize.limits import Limits

NOT_TRACED = "`checkpoint` cannot be saved inside jit, vmap or grad; leave it out."


class Autosave(NamedTuple):
    """Where to save, and with what description. Without a `directory`, it does nothing."""

    directory: FilePath | None
    limits: Limits
    format_version: int = 1

    def resumed(self, driver: Driver) -> Driver:
        """Returns a driver at the last save, or this one if nothing is saved."""
        if self.directory is None:
            return driver
        if driver.is_traced:
            raise ValueError(NOT_TRACED)
        driver = restored(driver, self.directory) or driver
        checkpoint.tidy(self.directory)
        return driver

    def save(self, driver: Driver, record: int) -> None:
        if self.directory is not None:
            identity = driver.identity._replace(
                limits=self.limits.as_saved(), format_version=self.format_version
            )
            checkpoint.save(self.directory, driver.recorded, record, identity)
