"""Where a fit is to end. A saved fit may be given other limits, and goes on to those."""

from typing import NamedTuple

from hybrid_optax._base.types import FilePath
from hybrid_optax._jobs.checkpoint import About, another_job
from hybrid_optax._newton.objective import Tolerance


class Limits(NamedTuple):
    """`budget` is the most single-sample gradients to spend."""

    tolerance: Tolerance
    budget: int

    @classmethod
    def saved_in(cls, about: About) -> "Limits | None":
        """None for a save of a release that did not store them."""
        if (saved := about.get("limits")) is None:
            return None
        return cls(Tolerance(saved["tol"], saved["atol"]), int(saved["grad_evals"]))

    def as_saved(self) -> dict[str, float]:
        tol, atol = map(float, self.tolerance)
        return {"tol": tol, "atol": atol, "grad_evals": self.budget}


def smaller_budget(directory: FilePath) -> ValueError:
    return another_job(directory, "it had a larger `max_epochs`, which can only be raised")
