"""The paper's β and step sizes.

Concrete arguments give Python floats, computed in float64, and raise when out of range.
`smoothness` and `c1` may be traced; a traced value out of range gives NaN.
"""

import jax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.types import Scalar
from hybrid_optax.theory import _rules

__all__ = ["adaptive_step_sizes", "beta", "rho", "step_size"]


def rho(*, batch_size: int, size: int | None = None, replace: bool = True) -> float:
    """ρ, the variance of a batch's mean as a share of one sample's.

    It is 1/b̂ with replacement and (n − b̂)/((n − 1)·b̂) without.

    Args:
        batch_size: b̂.
        size: n, needed without replacement.
        replace: Whether a batch may hold a sample twice.

    Examples:
        >>> import hybrid_optax as hx
        >>> hx.theory.rho(batch_size=4), hx.theory.rho(batch_size=4, size=9, replace=False)
        (0.25, 0.15625)
    """
    batch_size = whole_number("batch_size", batch_size)
    if replace:
        return 1 / batch_size
    if size is None:
        raise ValueError("`replace=False` needs a finite sum and its `size`; keep `replace=True`.")
    if batch_size > whole_number("size", size):
        raise ValueError(
            f"With `replace=False`, `batch_size` must lie in [1, {size}]; got {batch_size}."
        )
    return (size - batch_size) / (max(size - 1, 1) * batch_size)


def beta(*, num_steps: int, init_batch_size: int, c1: ArrayLike = 1.0, rho: float = 1.0) -> Scalar:
    """β = 1 − c₁/√(ρb(m + 1)), or 0 when ρ = 0.

    Args:
        num_steps: m + 1, the updates in one stage.
        init_batch_size: b, the size of the snapshot.
        c1: c₁, between 0 and √(ρb(m + 1)).
        rho: ρ, from `rho`.

    Examples:
        >>> import hybrid_optax as hx
        >>> hx.theory.beta(num_steps=1000, init_batch_size=10)
        0.99
    """
    return 1 - _rules.fresh_weight(num_steps, init_batch_size, c1, rho)


def step_size(
    *,
    smoothness: ArrayLike,
    num_steps: int,
    init_batch_size: int,
    c1: ArrayLike = 1.0,
    rho: float = 1.0,
) -> Scalar:
    """The constant step η = 2/(L(1 + √(1 + 4ρα²))), with α² = β²(1 − β^(2m))/(1 − β²).

    `smoothness` is L. The other arguments are those of `beta`.

    Examples:
        >>> import hybrid_optax as hx
        >>> round(hx.theory.step_size(smoothness=1.0, num_steps=101, init_batch_size=10), 6)
        0.226228
    """
    weight = _rules.fresh_weight(num_steps, init_batch_size, c1, rho)
    return _rules.scaled_step(weight, num_steps, rho) / positive("smoothness", smoothness)


def adaptive_step_sizes(
    *,
    smoothness: ArrayLike,
    num_steps: int,
    init_batch_size: int,
    c1: ArrayLike = 1.0,
    rho: float = 1.0,
) -> jax.Array:
    """The `num_steps` increasing steps η_t = 1/(L + ρL²·Σ_k β^(2k)·η_(t+k)), in O(m) time.

    The arguments are those of `step_size`. The array has JAX's default float dtype.

    Examples:
        >>> import hybrid_optax as hx
        >>> steps = hx.theory.adaptive_step_sizes(smoothness=1.0, num_steps=101, init_batch_size=10)
        >>> round(float(steps[0]), 4), float(steps[-1])
        (0.2261, 1.0)
    """
    weight = _rules.fresh_weight(num_steps, init_batch_size, c1, rho)
    table = _rules.scaled_increasing_steps(weight, int(num_steps), rho)
    return table / positive("smoothness", smoothness)
