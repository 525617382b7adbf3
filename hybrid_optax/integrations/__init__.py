"""Adapters that let other libraries' training loops use this library's optimizers."""

from typing import Any

import optax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._transforms.newton.transformation import hybrid_newton

__all__ = ["numpyro_optimizer"]


def numpyro_optimizer(transformation: optax.GradientTransformation | None = None) -> Any:
    """Returns an optimizer for NumPyro's `SVI` that passes each step's loss on as `value_fn`.

    All gradients within a step use the same random draws and the same subsample. Mutable state
    advances once per step. The optimizer's state is `(step, (params, opt_state))`, as with
    NumPyro's wrapper for Optax. This function needs the extra `numpyro`.

    Args:
        transformation: Any Optax transformation; by default `hx.hybrid_newton()`. It is given
            `value`, `grad` and `value_fn`, so line searches work too.

    Returns:
        An optimizer to pass to `SVI` as `optim`.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist
        >>> from numpyro.infer import SVI, Trace_ELBO, autoguide
        >>> from hybrid_optax.integrations import numpyro_optimizer
        >>> def model():
        ...     numpyro.sample("x", dist.Normal(300.0, 0.5))
        >>> svi = SVI(model, autoguide.AutoNormal(model), numpyro_optimizer(), Trace_ELBO())
        >>> params = svi.run(jax.random.key(0), 1000, progress_bar=False).params
        >>> round(float(params["x_auto_loc"])), round(float(params["x_auto_scale"]), 1)
        (300, 0.5)
    """
    import_extra("numpyro", "numpyro")
    from hybrid_optax.integrations._numpyro import Optimizer

    if transformation is None:
        transformation = hybrid_newton()
    if not isinstance(transformation, optax.GradientTransformation):
        raise ValueError(
            "`transformation` must be an Optax transformation, such as hx.hybrid_sgd(); got "
            f"{type(transformation).__name__}."
        )
    return Optimizer(transformation)
