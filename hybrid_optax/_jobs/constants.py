"""Estimates a problem's constants, for users and for methods that were given no smoothness."""

import jax
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced, whole_number
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.trees import abstract
from hybrid_optax._engine.constants import Constants, estimate
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.inputs import checked_start
from hybrid_optax.problems._batches import Request
from hybrid_optax.problems._problem import Problem


def estimate_constants(
    problem: Problem,
    params: optax.Params,
    key: jax.Array | None = None,
    *,
    num_samples: int = 512,
    num_iterations: int = 16,
) -> Constants:
    """Estimates the smoothness L and the gradient variance σ² at `params`.

    Both are local, and may be larger elsewhere. Near a point, the paper's assumption E‖∇f_i(x) −
    ∇f_i(y)‖² ≤ L²‖x − y‖² holds with L² the largest eigenvalue of E[H_i²], where H_i is one
    sample's Hessian. Power iteration finds it from Hessian-vector products, approaching from below.

    Args:
        problem: Any problem. One that is out of core is sampled from one window of rows.
        params: The point at which to estimate.
        key: The random key for the samples and the starting vector. The default is a fixed key.
        num_samples: The number of samples. A finite sum with no more rows than that is used whole.
        num_iterations: The number of power iterations. Each costs 4 gradients per sample.

    Returns:
        A named tuple of `smoothness` (L), `variance` (σ²) and `grad_evals`, the cost of the
        estimate in single-sample gradients.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean(a * x**2) / 2, jnp.array([1.0, 7.0]))
        >>> constants = hx.estimate_constants(problem, 1.0)
        >>> round(float(constants.smoothness), 4), round(float(constants.variance), 4)
        (5.0, 9.0)
    """
    problem, model, key = checked_start(problem, params, jax.random.key(0) if key is None else key)
    problem, params = model.problem_of_params(problem), model.params
    counts = (
        whole_number("num_samples", num_samples, minimum=2),
        whole_number("num_iterations", num_iterations),
    )
    if (source := problem.storage.out_of_core) is not None:
        problem = source.in_memory(key)
    with full_precision():
        problem = problem.captured(abstract(params), [Request(1, key.dtype)])
        compiled = CompiledCode.of(problem).jit(estimate, static_argnums=(3, 4))
        return compiled(problem, params, key, *counts)


def usable_constants(problem: Problem, params: optax.Params) -> Constants:
    """Estimates the constants. Outside a trace, raises ValueError unless 0 < L < ∞."""
    constants = estimate_constants(problem, params)
    if not is_traced(constants) and not 0 < float(constants.smoothness) < np.inf:
        raise ValueError(
            f"The smoothness estimated at the starting params is {constants.smoothness}, which "
            "gives no step. Start elsewhere, or pass `smoothness` or `step_size` to the method."
        )
    return constants
