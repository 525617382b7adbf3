"""What a run returns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.constants import Constants
from hybrid_optax._engine.cost import WORD


@pytree
class History:
    """The records of a run along the last leading axis, from the start to the last iterate.

    Attributes:
        loss: f, or f + ψ in a proximal run.
        grad_norm: ‖∇f‖, not squared; in a proximal run, the gradient mapping's norm.
        metrics: The values of your `metrics`.
    """

    loss: jax.Array
    grad_norm: jax.Array
    metrics: Arrays
    # Two words, because JAX has no 64-bit integers unless x64 is on.
    _evals_high: jax.Array
    _evals_low: jax.Array
    # The Hessian-vector products on all rows, the Hessian matrices, and what one of each counts as.
    _products: jax.Array | None = None
    _matrices: jax.Array | None = None
    _prices: tuple[int, int] = static(default=(0, 0))

    @property
    def grad_evals(self) -> np.ndarray | jax.Array:
        """Single-sample gradients spent, as exact NumPy int64. Under a trace, as floats."""
        if is_traced(self._evals_high, self._evals_low):
            return jnp.asarray(self._evals_high, float) * WORD + self._evals_low
        return np.asarray(self._evals_high, np.int64) * WORD + np.asarray(self._evals_low)

    @property
    def hessian_evals(self) -> np.ndarray | jax.Array:
        """Single-sample Hessian-vector products that `minimize` spent, like `grad_evals`.

        A Hessian matrix counts as one product for each param.
        """
        if self._products is None or self._matrices is None:
            return 0 * self.grad_evals
        counts = self._products, self._matrices
        if is_traced(counts):
            return sum(float(price) * own for price, own in zip(self._prices, counts, strict=True))  # type: ignore[return-value]
        return np.tensordot(np.array(self._prices, np.int64), np.asarray(counts), 1)


@pytree
class Result:
    """The outcome of `run`, a pytree.

    Attributes:
        params: The last iterate; for lookahead, schedule-free and SAM, the point it stands for.
        sampled_params: The theorems' random iterate, drawn over all stages.
        opt_state: The optimizer's last state.
        history: The records.
        succeeded: False if the run blew up: something went non-finite, or the loss ended well
            above its start, by more than noise explains.
        constants: The estimate of L that the run made, with its cost; None if it needed none.
    """

    params: optax.Params
    sampled_params: optax.Params
    opt_state: optax.OptState
    history: History
    succeeded: jax.Array
    constants: Constants | None
