"""The paper's formulas, written in terms of 1 − β and the scaled step size η·L.

On a long run β is so close to 1 that float32 cannot represent it, but it can represent 1 − β.
"""

import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced, whole_number
from hybrid_optax._base.types import Scalar


def c1_limit(num_steps: int, init_batch_size: int, rho: float) -> float:
    """Returns √(ρb(m + 1)), the value of c₁ at which β reaches 0."""
    return math.sqrt(
        rho
        * whole_number("init_batch_size", init_batch_size)
        * whole_number("num_steps", num_steps)
    )


def fresh_weight(num_steps: int, init_batch_size: int, c1: ArrayLike, rho: float) -> Scalar:
    """Returns 1 − β = c₁/√(ρb(m + 1)), the weight of the estimator's unbiased term."""
    if is_traced(rho):
        raise ValueError("`rho` follows from the batch size and cannot be traced; pass a float.")
    limit = c1_limit(num_steps, init_batch_size, float(in_range("rho", rho, 0, 1, "[]")))
    if limit == 0:  # Every batch is the whole data set, so its gradient is exact and β = 0.
        return 1 + 0 * in_range("c1", c1, 0, math.inf)
    hint = "The upper end is sqrt(rho * init_batch_size * num_steps), where beta reaches 0."
    return in_range("c1", c1, 0, limit, hint=hint) / limit


def scaled_step(one_minus_beta: Scalar, num_steps: int, rho: float) -> Scalar:
    """Returns η·L for the constant step size, given 1 − β in [0, 1]."""
    inner_steps = float(num_steps - 1)
    alpha_squared: Scalar
    if is_traced(one_minus_beta):
        # The formula is singular at 0 and 1, so those cases evaluate it at a placeholder.
        interior = jnp.where((one_minus_beta == 0) | (one_minus_beta == 1), 0.5, one_minus_beta)
        alpha_squared = jnp.where(
            one_minus_beta == 0, inner_steps, _alpha_squared(jnp, interior, inner_steps)
        )
        alpha_squared = jnp.where(one_minus_beta == 1, 0, alpha_squared)
    elif one_minus_beta in (0, 1):
        alpha_squared = inner_steps * (1 - one_minus_beta)
    else:
        alpha_squared = _alpha_squared(math, one_minus_beta, inner_steps)
    return 2 / (1 + (1 + 4 * rho * alpha_squared) ** 0.5)


def _alpha_squared(xp: ModuleType, one_minus_beta: Scalar, inner_steps: float) -> Scalar:
    """Returns α² = β²(1 − β^(2m))/(1 − β²), computed with `xp`, which is `math` or `jnp`."""
    one_minus_power = -xp.expm1(2 * inner_steps * xp.log1p(-one_minus_beta))
    return (1 - one_minus_beta) ** 2 * one_minus_power / (one_minus_beta * (2 - one_minus_beta))


# A sum and its rounding error.
_Compensated = tuple[jax.Array, jax.Array]


def _kahan_add(total: _Compensated, term: jax.Array) -> _Compensated:
    """Adds by Kahan summation, since over millions of steps a term is below the sum's last bit."""
    value, lost = total
    new_value = value + (term + lost)
    return new_value, (term + lost) - (new_value - value)


def _step_back(
    tail_sum: _Compensated, one_minus_beta: Scalar, rho: Scalar
) -> tuple[_Compensated, jax.Array]:
    """Takes one step of the backward recursion for the increasing step sizes.

    Given `tail_sum` = Σ_k β^(2k)·η_(t+k)·L, it returns the same sum for t − 1, and η_t·L.
    """
    step = 1 / (1 + rho * tail_sum[0])
    return _kahan_add(
        tail_sum, step - one_minus_beta * (2 - one_minus_beta) * (tail_sum[0] + step)
    ), step


@functools.partial(jax.jit, static_argnames="num_steps")
def scaled_increasing_steps(one_minus_beta: Scalar, num_steps: int, rho: float) -> jax.Array:
    """Returns η_t·L for t = 0 … m.

    The result does not depend on L, so a sweep over L shares one table.
    """
    one_minus_beta = jnp.asarray(one_minus_beta, float)
    zero = 0 * one_minus_beta
    return jax.lax.scan(
        lambda tail_sum, _: _step_back(tail_sum, one_minus_beta, rho),
        (zero, zero),
        length=num_steps,
        reverse=True,
    )[1]


@jax.jit
def scaled_increasing_total(one_minus_beta: float, num_steps: int, rho: float) -> jax.Array:
    """Returns the sum of `scaled_increasing_steps`.

    It stores no table, so one compilation serves every `num_steps`.
    """

    def step_back(
        _: int, sums: tuple[_Compensated, _Compensated]
    ) -> tuple[_Compensated, _Compensated]:
        tail_sum, step = _step_back(sums[0], one_minus_beta, rho)
        return tail_sum, _kahan_add(sums[1], step)

    zero = (jnp.zeros([]), jnp.zeros([]))
    return jax.lax.fori_loop(0, num_steps, step_back, (zero, zero))[1][0]


def noise_term(
    one_minus_beta: Scalar, num_steps: int, init_batch_size: int, rho: float, sigma: Scalar
) -> Scalar:
    """Returns the variance term of the bound on E‖∇f‖², which more stages do not reduce."""
    snapshot_term = 1 / (one_minus_beta * float(init_batch_size * num_steps))
    return sigma**2 / (2 - one_minus_beta) * (snapshot_term + rho * one_minus_beta)
