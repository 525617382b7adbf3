"""SAGA, alone and as the unbiased term of the hybrid estimator."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import in_range, is_traced, whole_number
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import MAX_BYTES, Table
from hybrid_optax.methods._chain import Chain, Saga, assemble, choose_step, known_smoothness
from hybrid_optax.methods._method import Method, data_size, single_loop
from hybrid_optax.problems._problem import Problem
from hybrid_optax.theory import _rules

_SCALED_STEP = 1 / 3  # SAGA's η·L.


def _estimator(problem: Problem, max_bytes: int, one_minus_beta: Scalar | None = None) -> Saga:
    table = Table(data_size(problem, "SAGA"), problem.slopes_shape)
    return Saga(table, whole_number("max_bytes", max_bytes), one_minus_beta)


def saga(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    max_bytes: int = MAX_BYTES,
) -> Method:
    """Returns SAGA with the step size η = 1/(3L).

    SAGA takes no snapshot, and a step costs one mini-batch gradient. For the linear models of
    `hx.problems`, its table holds one number for each row and output. For other problems it holds a
    whole gradient for each row.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        max_bytes: The memory limit for a table of whole gradients; by default 1 GiB.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import jax, numpy as np, hybrid_optax as hx
        >>> X, y = np.eye(2)[[0, 1] * 9], [1, 3] * 9
        >>> problem = hx.problems.glm(X, y, "gaussian", intercept=False)
        >>> method = hx.methods.saga(problem, epochs=40)
        >>> hx.run(method, problem, problem.init(), jax.random.key(0)).params["coef"].round(2)
        Array([1., 3.], dtype=float32)
    """
    estimator = _estimator(problem, max_bytes)
    sizes = single_loop(problem, 1, epochs, num_steps, batch_size, None, replace)
    step = choose_step(_SCALED_STEP, known_smoothness(problem, smoothness), step_size)
    return assemble(Chain(estimator, step), sizes)


def hybrid_saga(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    beta: ArrayLike = 0.5,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    second_batch_size: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> Method:
    """Returns the single-loop hybrid method with SAGA as its unbiased estimator.

    Unlike the SGD estimate, the SAGA estimate has no noise floor. A step costs three mini-batch
    gradients, and the table is the same as in `saga`. η is the theory's constant step size for this
    β, capped at SAGA's 1/(3L). The paper proposes this estimator, but its theorems do not cover it.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        beta: β in [0, 1], the weight of the SARAH term.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        second_batch_size: The number of samples for the SARAH term's gradient difference; by
            default b̂.
        max_bytes: The memory limit for a table of whole gradients; by default 1 GiB.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_saga(problem, epochs=3)
        >>> method.num_steps, method.settings["beta"]
        (100, 0.5)
    """
    one_minus_beta = 1 - in_range("beta", beta, 0, 1, "[]")
    estimator = _estimator(problem, max_bytes, one_minus_beta)
    sizes = single_loop(problem, 3, epochs, num_steps, batch_size, None, replace, second_batch_size)
    rho = theory.rho(batch_size=sizes.second_batch_size, size=problem.size, replace=replace)
    scaled = _rules.scaled_step(one_minus_beta, sizes.num_steps, rho)
    scaled = jnp.minimum(scaled, _SCALED_STEP) if is_traced(scaled) else min(scaled, _SCALED_STEP)
    step = choose_step(scaled, known_smoothness(problem, smoothness), step_size)
    return assemble(Chain(estimator, step), sizes)
