"""The paper's formulas in terms of 1 − β and η·L, where float32 keeps their precision."""

import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced, whole_number
from hybrid_optax._base.types import Scalar


def c1_limit(num_steps: int, init_batch_size: int, rho: float) -> float:
    """√(ρb(m + 1)), the c₁ at which β reaches 0."""
    return math.sqrt(
        rho
        * whole_number("init_batch_size", init_batch_size)
        * whole_number("num_steps", num_steps)
    )


def fresh_weight(num_steps: int, init_batch_size: int, c1: ArrayLike, rho: float) -> Scalar:
    """1 − β."""
    if is_traced(rho):
        raise ValueError("`rho` follows from the batch size and cannot be traced; pass a float.")
    limit = c1_limit(num_steps, init_batch_size, float(in_range("rho", rho, 0, 1, "[]")))
    if limit == 0:  # Every batch is the whole data set, so there is nothing to remember.
        return 1 + 0 * in_range("c1", c1, 0, math.inf)
    hint = "The upper end is sqrt(rho * init_batch_size * num_steps), where beta reaches 0."
    return in_range("c1", c1, 0, limit, hint=hint) / limit


def scaled_step(weight: Scalar, num_steps: int, rho: float) -> Scalar:
    """η·L for the constant step, from weight = 1 − β in [0, 1]."""
    inner_steps = float(num_steps - 1)
    memory: Scalar
    if is_traced(weight):
        inside = jnp.where((weight == 0) | (weight == 1), 0.5, weight)
        memory = jnp.where(weight == 0, inner_steps, _memory(jnp, inside, inner_steps))
        memory = jnp.where(weight == 1, 0, memory)
    elif weight in (0, 1):
        memory = inner_steps * (1 - weight)
    else:
        memory = _memory(math, weight, inner_steps)
    return 2 / (1 + (1 + 4 * rho * memory) ** 0.5)


def _memory(xp: ModuleType, weight: Scalar, inner_steps: float) -> Scalar:
    """α² = β²(1 − β^(2m))/(1 − β²)."""
    forgotten = -xp.expm1(2 * inner_steps * xp.log1p(-weight))
    return (1 - weight) ** 2 * forgotten / (weight * (2 - weight))


_Compensated = tuple[jax.Array, jax.Array]


def _add(total: _Compensated, term: jax.Array) -> _Compensated:
    """Kahan's sum: over millions of steps the terms fall below the total's last bit."""
    value, lost = total
    new_value = value + (term + lost)
    return new_value, (term + lost) - (new_value - value)


def _step_back(ahead: _Compensated, weight: Scalar, rho: Scalar) -> tuple[_Compensated, jax.Array]:
    """From Σ_k β^(2k)·η_(t+k)·L, gives the same sum for t − 1 and η_t·L."""
    step = 1 / (1 + rho * ahead[0])
    return _add(ahead, step - weight * (2 - weight) * (ahead[0] + step)), step


@functools.partial(jax.jit, static_argnames="num_steps")
def scaled_increasing_steps(weight: Scalar, num_steps: int, rho: float) -> jax.Array:
    """η_t·L for t = 0 … m. It does not depend on L, so a sweep over L shares one table."""
    weight = jnp.asarray(weight, float)
    zero = 0 * weight
    return jax.lax.scan(
        lambda ahead, _: _step_back(ahead, weight, rho),
        (zero, zero),
        length=num_steps,
        reverse=True,
    )[1]


@jax.jit
def scaled_increasing_total(weight: float, num_steps: int, rho: float) -> jax.Array:
    """The sum of `scaled_increasing_steps`, with no table and one compilation for all sizes."""

    def step_back(
        _: int, sums: tuple[_Compensated, _Compensated]
    ) -> tuple[_Compensated, _Compensated]:
        ahead, step = _step_back(sums[0], weight, rho)
        return ahead, _add(sums[1], step)

    zero = (jnp.zeros([]), jnp.zeros([]))
    return jax.lax.fori_loop(0, num_steps, step_back, (zero, zero))[1][0]


def noise_term(
    weight: Scalar, num_steps: int, init_batch_size: int, rho: float, sigma: Scalar
) -> Scalar:
    """The part of the bound on E‖∇f‖² that more stages do not reduce."""
    snapshot_share = 1 / (weight * float(init_batch_size * num_steps))
    return sigma**2 / (2 - weight) * (snapshot_share + rho * weight)
