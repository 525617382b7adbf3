"""Wraps an Optax transformation in NumPyro's optimizer interface."""

from collections.abc import Callable
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpyro.optim
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import all_finite, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.sharing import traced_once

_OptimState: TypeAlias = tuple[jax.Array, tuple[optax.Params, optax.OptState]]
_LossWithAux: TypeAlias = Callable[[optax.Params], tuple[jax.Array, Arrays]]
_OptimStep: TypeAlias = tuple[tuple[jax.Array, Arrays], _OptimState]


class Optimizer(numpyro.optim.Minimize):
    """A NumPyro optimizer that gives its transformation access to the loss function.

    `SVI` accepts only subclasses of a private NumPyro class. `Minimize` is the public subclass that
    also calls the loss itself.
    """

    def __init__(self, transformation: optax.GradientTransformation) -> None:
        self._transformation = optax.with_extra_args_support(transformation)
        self.__dict__.update(vars(numpyro.optim.optax_to_numpyro(transformation)))

    def update(
        self, g: optax.Updates, state: _OptimState, value: ArrayLike | None = None
    ) -> _OptimState:
        """Takes a step for a caller that gives no loss function, as SteinVI and SVGD do."""
        count, (params, opt_state) = state
        updates, opt_state = self._transformation.update(
            g, opt_state, params, value=value, value_fn=_missing_loss
        )
        return count + 1, (optax.apply_updates(params, updates), opt_state)

    def eval_and_update(
        self, fn: _LossWithAux, state: _OptimState, forward_mode_differentiation: bool = False
    ) -> _OptimStep:
        return self._step(fn, state, forward_mode_differentiation)[0]

    def eval_and_stable_update(
        self, fn: _LossWithAux, state: _OptimState, forward_mode_differentiation: bool = False
    ) -> _OptimStep:
        """Takes a step, but keeps the old state if the step is not finite.

        If the loss or its gradient is not finite, the returned loss is NaN. The step is then still
        accepted if it leads to params where the same loss is finite. In that case the batch was not
        at fault, and keeping the old params would fail forever. `hybrid_newton` backtracks with
        such a step.
        """
        ((loss, mutable), new_state), gradient = self._step(fn, state, forward_mode_differentiation)
        is_valid, params = all_finite((loss, gradient)), self.get_params(new_state)
        can_accept = jax.lax.cond(is_valid, lambda: True, lambda: jnp.isfinite(fn(params)[0]))
        has_nan = jnp.array([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(new_state)]).any()
        state = select(can_accept & all_finite(params) & ~has_nan, new_state, state)
        return (jnp.where(is_valid, loss, jnp.nan), mutable), state

    def _step(
        self, fn: _LossWithAux, state: _OptimState, is_forward: bool
    ) -> tuple[_OptimStep, optax.Updates]:
        """Returns NumPyro's `((loss, mutable), new_state)` for one step, and the gradient."""
        count, (params, opt_state) = state

        def loss_fn(point: optax.Params) -> jax.Array:
            return fn(point)[0]

        def forward_value_and_grad(point: optax.Params) -> tuple[Arrays, optax.Updates]:
            return fn(point), jax.jacfwd(loss_fn)(point)

        # Optax's line searches refuse any keyword that `value_fn` does not name.
        def value_fn(
            point: optax.Params, grad_fn: object = None, same_batch_grad_fn: object = None
        ) -> jax.Array:
            return (_with_forward_mode_gradient(loss_fn) if is_forward else loss_fn)(point)

        def grad_fn(point: optax.Params) -> optax.Updates:
            return optax.tree.conj(evaluate(point)[1])

        with full_precision():
            evaluate = traced_once(
                forward_value_and_grad if is_forward else jax.value_and_grad(fn, has_aux=True),
                params,
            )
            (loss, mutable), gradient = evaluate(params)
            closures = {"value_fn": value_fn, "grad_fn": grad_fn, "same_batch_grad_fn": grad_fn}
            updates, opt_state = self._transformation.update(
                gradient, opt_state, params, value=loss, grad=gradient, **closures
            )
        new_state = count + 1, (optax.apply_updates(params, updates), opt_state)
        return ((loss, mutable), new_state), gradient


def _missing_loss(params: optax.Params) -> NoReturn:
    raise ValueError(
        "This optimizer needs the loss function, and its caller gave it only a gradient, as "
        "SteinVI and SVGD do. Give them one that needs no more, such as "
        "numpyro_optimizer(hx.mars(0.05, approximate=True)) or numpyro.optim.Adagrad(0.5)."
    )


def _with_forward_mode_gradient(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Returns `function` with a gradient that is computed in forward mode.

    This serves a loss that reverse mode cannot differentiate, such as one with a `while_loop`.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def jvp_rule(points: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
        return function(*points), optax.tree.vdot(jax.jacfwd(function)(*points), *tangents)

    return wrapped
