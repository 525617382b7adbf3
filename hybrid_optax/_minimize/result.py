"""The result type of `minimize`."""

import dataclasses

import jax
import numpy as np

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import pytree
from hybrid_optax._engine.results import Result, facts_of, summary
from hybrid_optax._newton.status import DTYPE_LIMIT, RUNNING, STATUSES, TOLERANCE_MET


@pytree
class MinimizeResult(Result):
    """The outcome of `minimize`: a `Result` whose `params` are the best that the fit has seen.

    On a finite sum, the history has a record for each evaluation of the whole loss, which describes
    the best params up to that point. Inside `jit` and `vmap`, the last record is repeated up to the
    length that the budget allows.
    """

    _status: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether f − f* ≤ tol·|f| + atol, or the dtype cannot resolve a smaller gap.

        Returns:
            A boolean array, which is a scalar except after `vmap`.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
            >>> bool(hx.minimize(problem, 0.0, jax.random.key(0)).converged)
            True
        """
        return (self._status == TOLERANCE_MET) | (self._status == DTYPE_LIMIT)

    @property
    def status(self) -> str | np.ndarray | jax.Array:
        """The reason why the fit ended.

        Returns:
            One of "budget spent", "tolerance met", "limit of the dtype", "stalled" and "non-finite
                at the start", or after `vmap` an array of them. Under a trace, which cannot hold
                strings, it is the index into that list.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
            >>> hx.minimize(problem, 0.0, jax.random.key(0)).status
            'tolerance met'
        """
        if is_traced(self._status):
            return self._status
        names = np.array(STATUSES)[np.asarray(self._status)]
        return names if names.ndim else str(names)

    def __repr__(self) -> str:
        facts = facts_of(self)
        if "succeeded" in facts:  # Otherwise the result holds no values.
            facts["status"] = ", ".join(np.unique(self.status))
        return summary(self, facts)


def out_of_budget(result: MinimizeResult) -> MinimizeResult:
    """Returns the result with the status "budget spent"."""
    return dataclasses.replace(result, _status=0 * result.succeeded.astype("int32") + RUNNING)
