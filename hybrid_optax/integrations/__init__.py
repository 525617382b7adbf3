"""Adapters that let other libraries' training loops use this library's optimizers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import optax

from hybrid_optax._base.checks import import_extra, positive, whole_number
from hybrid_optax._transforms.newton.transformation import hybrid_newton

if TYPE_CHECKING:
    from hybrid_optax.integrations._svi import SVIFit

__all__ = ["fit_svi", "numpyro_optimizer"]


def numpyro_optimizer(transformation: optax.GradientTransformation | None = None) -> Any:
    """Returns an optimizer for NumPyro's `SVI` that passes each step's loss on as `value_fn`.

    All gradients within a step use the same random draws and the same subsample. Mutable state
    advances once per step. The optimizer's state is `(step, (params, opt_state))`, as with
    NumPyro's wrapper for Optax. Matrix products have full precision, unless you have set
    `jax.default_matmul_precision`. This function needs the extra `numpyro`.

    Args:
        transformation: Any Optax transformation; by default `hx.hybrid_newton()`. It is given
            `value`, `grad`, `value_fn` and the gradient's closures, so line searches work too.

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


def fit_svi(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    key: jax.Array,
    *args: Any,
    atol: float = 0.1,
    max_steps: int = 20_000,
    loss: Any = None,
    progress: bool | str = False,
    **kwargs: Any,
) -> "SVIFit":
    """Fits a NumPyro guide with `hx.hybrid_newton()`, and stops when it has converged.

    It stops by the rule of `hx.minimize` on an expectation: fresh draws must put the loss within
    three times `atol` of a local minimum, with 95% confidence. It warns if it has not converged.
    It needs the extra `numpyro`, and cannot be called inside `jit` or `vmap`.

    Args:
        model: The model. It may subsample its data and have mutable state.
        guide: The guide.
        key: The PRNG key that determines the start and every draw.
        *args: The arguments of the model and the guide, such as the data.
        atol: The gap to reach, in nats. The steps needed grow as the number of params over `atol`.
        max_steps: The most steps to take. The draws of the checks come on top.
        loss: Any of NumPyro's ELBOs; by default `Trace_ELBO()`.
        progress: Whether to show a progress bar, or its label. This needs the extra `progress`.
        **kwargs: The keyword arguments of the model and the guide.

    Returns:
        The fit, with `params` as `svi.get_params` gives them, whether it `converged`, a `status` as
            in `hx.minimize`, and the last `SVIState` as `state`, which holds any mutable state.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist, hybrid_optax as hx
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 1e3))), obs=y)
        >>> guide = numpyro.infer.autoguide.AutoNormal(model)
        >>> fit = hx.integrations.fit_svi(model, guide, jax.random.key(0), 300.0, atol=0.01)
        >>> round(float(fit.params["x_auto_loc"])), fit.converged, fit.status
        (300, True, 'tolerance met')
    """
    import_extra("numpyro", "numpyro")
    from hybrid_optax.integrations import _svi

    objective = _svi.SVIObjective(model, guide, loss, args, kwargs)
    limits = float(positive("atol", atol)), whole_number("max_steps", max_steps)
    return _svi.fit(objective, key, *limits, progress)
