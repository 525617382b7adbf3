"""SAGA, alone and as the unbiased part of the hybrid."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import in_range, is_traced, whole_number
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.saga import MAX_BYTES, Table
from hybrid_optax.methods._budget import data_size, single_loop
from hybrid_optax.methods._chain import Chain, assemble, choose_step, known_smoothness
from hybrid_optax.methods._method import Method
from hybrid_optax.methods._parts import Saga
from hybrid_optax.problems._problem import Problem
from hybrid_optax.theory import _rules

_SCALED_STEP = 1 / 3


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
    """SAGA with η = 1/(3L). It takes no snapshot, and 1 gradient a step.

    For a problem of `hx.problems` it stores one number a row and output, and else a gradient a row.

    Args:
        max_bytes: The most that those gradients may take; by default 1 GiB.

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
    """The single loop with the SAGA estimate as u, which has no noise floor. 3 gradients a step.

    η is the theory's constant step for this β, but at most SAGA's 1/(3L). The paper proposes this
    choice of u, and its theorems do not cover it. The table is that of `saga`.
    """
    weight = 1 - in_range("beta", beta, 0, 1, "[]")
    estimator = _estimator(problem, max_bytes, weight)
    sizes = single_loop(problem, 3, epochs, num_steps, batch_size, None, replace, second_batch_size)
    rho = theory.rho(batch_size=sizes.second_batch_size, size=problem.size, replace=replace)
    scaled = _rules.scaled_step(weight, sizes.num_steps, rho)
    scaled = jnp.minimum(scaled, _SCALED_STEP) if is_traced(scaled) else min(scaled, _SCALED_STEP)
    step = choose_step(scaled, known_smoothness(problem, smoothness), step_size)
    return assemble(Chain(estimator, step), sizes)
