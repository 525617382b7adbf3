"""The result of a run, and its history."""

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
    """The records of a run, from the starting point to the last iterate.

    Records lie along the first axis, or in a sweep along the axis after configuration and seed.

    Attributes:
        loss: f, or f + ψ in a proximal run.
        grad_norm: ‖∇f‖, not squared. In a proximal run, it is the norm of the gradient mapping.
        metrics: The values of your `metrics`.
    """

    loss: jax.Array
    grad_norm: jax.Array
    metrics: Arrays
    # The gradient count is high·WORD + low, because JAX has no int64 unless x64 is on.
    _evals_high: jax.Array
    _evals_low: jax.Array
    # The counts of Hessian-vector products and of Hessian matrices. `_prices` holds the number of
    # single-sample products that one of each counts as.
    _products: jax.Array | None = None
    _matrices: jax.Array | None = None
    _prices: tuple[int, int] = static(default=(0, 0))

    @property
    def grad_evals(self) -> np.ndarray | jax.Array:
        """The number of single-sample gradients evaluated up to each record.

        The counts are exact NumPy int64, or floats under a trace.
        """
        if is_traced(self._evals_high, self._evals_low):
            return jnp.asarray(self._evals_high, float) * WORD + self._evals_low
        return np.asarray(self._evals_high, np.int64) * WORD + np.asarray(self._evals_low)

    @property
    def hessian_evals(self) -> np.ndarray | jax.Array:
        """The number of single-sample Hessian-vector products of `minimize`, up to each record.

        A Hessian matrix counts as one product for each param. The dtype is that of `grad_evals`.
        """
        if self._products is None or self._matrices is None:
            return 0 * self.grad_evals
        counts = self._products, self._matrices
        if is_traced(counts):
            return sum(float(cost) * n for cost, n in zip(self._prices, counts, strict=True))  # type: ignore[return-value]
        return np.tensordot(np.array(self._prices, np.int64), np.asarray(counts), 1)


@pytree
class Result:
    """The result of `run`. It is a pytree.

    Attributes:
        params: The last iterate. For lookahead, schedule-free and SAM, these are the slow weights,
            the average and the last unperturbed iterate.
        sampled_params: The random iterate that the convergence theorems bound, drawn from all
            stages.
        opt_state: The optimizer's last state.
        history: The loss, gradient norm, metrics and cost at each record.
        succeeded: False if the run diverged: the params, a loss or a gradient norm became
            non-finite, or the loss ended well above its start, by more than noise explains.
        constants: The run's estimate of the smoothness L, with its cost, or None if it needed none.
    """

    params: optax.Params
    sampled_params: optax.Params
    opt_state: optax.OptState
    history: History
    succeeded: jax.Array
    constants: Constants | None
