"""The tolerance and the budget of a fit, as a checkpoint stores them.

A saved fit may be resumed with another tolerance or a larger budget, and then continues to those.
"""

from typing import NamedTuple

from hybrid_optax._base.types import FilePath
from hybrid_optax._jobs.checkpoint import another_job_error
from hybrid_optax._jobs.fingerprint import About
from hybrid_optax._newton.objective import Tolerance


class Limits(NamedTuple):
    """The conditions that end a fit.

    Attributes:
        tolerance: The gap to reach.
        budget: The most single-sample gradients to spend.
    """

    tolerance: Tolerance
    budget: int

    @classmethod
    def saved_in(cls, about: About) -> "Limits | None":
        """Returns the limits in a save's description, or None if it has none."""
        if (saved := about.get("limits")) is None:
            return None
        return cls(Tolerance(saved["tol"], saved["atol"]), int(saved["grad_evals"]))

    def require_budget_of(self, saved: "Limits", directory: FilePath) -> None:
        """Raises ValueError if these limits have a smaller budget than those of a save."""
        if self.budget < saved.budget:
            raise smaller_budget_error(directory)

    def as_saved(self) -> dict[str, float]:
        """Returns the limits in the form that a save's description holds."""
        tol, atol = map(float, self.tolerance)
        return {"tol": tol, "atol": atol, "grad_evals": self.budget}


def smaller_budget_error(directory: FilePath) -> ValueError:
    """Returns the error for resuming a fit with a smaller budget than it was saved with."""
    return another_job_error(directory, "it had a larger `max_epochs`, which can only be raised")
