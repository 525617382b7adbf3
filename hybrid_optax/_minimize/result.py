"""What `minimize` returns."""

import jax
import numpy as np

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import pytree
from hybrid_optax._engine.results import Result
from hybrid_optax._newton.status import DTYPE, STATUSES, TOLERANCE


@pytree
class MinimizeResult(Result):
    """The outcome of `minimize`, a `Result` whose `params` are the best that it has seen.

    Its history has a record at each evaluation of the whole loss, of the best params up to there.
    Inside `jit` and `vmap`, the last record is repeated to the length that the budget allows.
    """

    _status: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether f − f* ≤ tol·|f| + atol, or the dtype can resolve no more."""
        return (self._status == TOLERANCE) | (self._status == DTYPE)

    @property
    def status(self) -> str | np.ndarray | jax.Array:
        """Why it ended, as a string; after `vmap`, an array of them.

        One of "budget spent", "tolerance met", "limit of the dtype", "stalled" and "non-finite at
        the start". Under a trace, where no string can be, the index into that list.
        """
        if is_traced(self._status):
            return self._status
        names = np.array(STATUSES)[np.asarray(self._status)]
        return names if names.ndim else str(names)
