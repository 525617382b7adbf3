"""An Optax transformation behind NumPyro's interface for optimizers."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpyro.optim
import optax

from hybrid_optax._base.trees import all_finite, select
from hybrid_optax._base.types import Arrays

_State: TypeAlias = tuple[jax.Array, tuple[optax.Params, optax.OptState]]
_Objective: TypeAlias = Callable[[optax.Params], tuple[jax.Array, Arrays]]
_Step: TypeAlias = tuple[tuple[jax.Array, Arrays], _State]


# SVI takes only subclasses of a private class. This is the public one that also calls the loss.
class Optimizer(numpyro.optim.Minimize):
    def __init__(self, transformation: optax.GradientTransformation) -> None:
        self._transformation = optax.with_extra_args_support(transformation)
        self.__dict__.update(vars(numpyro.optim.optax_to_numpyro(transformation)))

    def eval_and_update(
        self, fn: _Objective, state: _State, forward_mode_differentiation: bool = False
    ) -> _Step:
        return self._step(fn, state, forward_mode_differentiation)[0]

    def eval_and_stable_update(
        self, fn: _Objective, state: _State, forward_mode_differentiation: bool = False
    ) -> _Step:
        """If anything is not finite, the loss is NaN and the state stays as it is.

        The exception is a step to params where this same loss is finite. Then the fault was not in
        the batch, and staying would repeat it for ever. `hybrid_newton` goes back in that way.
        """
        ((loss, mutable), moved), gradient = self._step(fn, state, forward_mode_differentiation)
        is_valid, params = all_finite((loss, gradient)), self.get_params(moved)
        may_move = jax.lax.cond(is_valid, lambda: True, lambda: jnp.isfinite(fn(params)[0]))
        has_nan = jnp.array([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(moved)]).any()
        state = select(may_move & all_finite(params) & ~has_nan, moved, state)
        return (jnp.where(is_valid, loss, jnp.nan), mutable), state

    def _step(self, fn: _Objective, state: _State, is_forward: bool) -> tuple[_Step, optax.Updates]:
        count, (params, opt_state) = state

        def value_fn(point: optax.Params) -> jax.Array:
            return fn(point)[0]

        if is_forward:
            value_fn = _through_forward_mode(value_fn)
            (loss, mutable), gradient = fn(params), jax.grad(value_fn)(params)
        else:
            (loss, mutable), gradient = jax.value_and_grad(fn, has_aux=True)(params)
        updates, opt_state = self._transformation.update(
            gradient, opt_state, params, value=loss, grad=gradient, value_fn=value_fn
        )
        moved = count + 1, (optax.apply_updates(params, updates), opt_state)
        return ((loss, mutable), moved), gradient


def _through_forward_mode(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """For a loss that reverse mode cannot enter, such as one with a `while_loop`."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def with_slope(points: Arrays, moves: Arrays) -> tuple[jax.Array, jax.Array]:
        return function(*points), optax.tree.vdot(jax.jacfwd(function)(*points), *moves)

    return wrapped
