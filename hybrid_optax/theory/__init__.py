"""The hybrid estimator's weight β and its step sizes, as the paper's theory sets them.

The paper is Tran-Dinh, Pham, Phan and Nguyen, arXiv:1905.05920.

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
    """Returns ρ, the variance of a batch's mean as a fraction of the variance of one sample.

    Args:
        batch_size: b̂, the number of samples in a batch.
        size: n, the number of samples in the data set. It is needed only without replacement.
        replace: Whether a batch may hold a sample twice.

    Returns:
        1/b̂ with replacement, and (n − b̂)/((n − 1)·b̂) without.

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
    """Returns β, the weight of the SARAH term in the hybrid estimator.

    Args:
        num_steps: m + 1, the number of updates in one stage.
        init_batch_size: b, the number of samples in the snapshot gradient that starts a stage.
        c1: c₁, which scales 1 − β. It must lie between 0 and √(ρb(m + 1)).
        rho: ρ, the variance ratio of a mini-batch, from `hx.theory.rho`.

    Returns:
        β = 1 − c₁/√(ρb(m + 1)), or 0 when ρ = 0.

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
    """Returns the theory's constant step size.

        η = 2/(L(1 + √(1 + 4ρα²))), with α² = β²(1 − β^(2m))/(1 − β²)

    β is the value of `beta` for the same arguments.

    Args:
        smoothness: L, the mean-square Lipschitz constant of the samples' gradients.
        num_steps: m + 1, the number of updates in one stage.
        init_batch_size: b, the number of samples in the snapshot gradient that starts a stage.
        c1: c₁, which scales 1 − β. It must lie between 0 and √(ρb(m + 1)).
        rho: ρ, the variance ratio of a mini-batch, from `hx.theory.rho`.

    Returns:
        The step size η.

    Examples:
        >>> import hybrid_optax as hx
        >>> round(hx.theory.step_size(smoothness=1.0, num_steps=101, init_batch_size=10), 6)
        0.226228
    """
    one_minus_beta = _rules.fresh_weight(num_steps, init_batch_size, c1, rho)
    return _rules.scaled_step(one_minus_beta, num_steps, rho) / positive("smoothness", smoothness)


def adaptive_step_sizes(
    *,
    smoothness: ArrayLike,
    num_steps: int,
    init_batch_size: int,
    c1: ArrayLike = 1.0,
    rho: float = 1.0,
) -> jax.Array:
    """Returns the theory's increasing step sizes for one stage.

        η_m = 1/L, and η_t = 1/(L + ρL²·Σ_k β^(2k)·η_(t+k)) for t < m

    β is the value of `beta` for the same arguments. The computation takes O(m) time.

    Args:
        smoothness: L, the mean-square Lipschitz constant of the samples' gradients.
        num_steps: m + 1, the number of updates in one stage.
        init_batch_size: b, the number of samples in the snapshot gradient that starts a stage.
        c1: c₁, which scales 1 − β. It must lie between 0 and √(ρb(m + 1)).
        rho: ρ, the variance ratio of a mini-batch, from `hx.theory.rho`.

    Returns:
        An array of the `num_steps` step sizes, in JAX's default float dtype.

    Examples:
        >>> import hybrid_optax as hx
        >>> steps = hx.theory.adaptive_step_sizes(smoothness=1.0, num_steps=101, init_batch_size=10)
        >>> round(float(steps[0]), 4), float(steps[-1])
        (0.2261, 1.0)
    """
    one_minus_beta = _rules.fresh_weight(num_steps, init_batch_size, c1, rho)
    scaled_steps = _rules.scaled_increasing_steps(one_minus_beta, int(num_steps), rho)
    return scaled_steps / positive("smoothness", smoothness)
