"""STORM: the same-batch recursion with an adaptive step and β."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative, positive
from hybrid_optax._base.trees import copy_like, real_dtype, takes_shapes, widen, zero_on_devices_of
from hybrid_optax._transforms.recursion import HybridState, init_state, recurse


class StormState(NamedTuple):
    """State of `storm`.

    Attributes:
        estimator: The step count, the gradient estimate v and the params at which it was formed.
        squared_norms: The sum of the squared norms of all gradients so far.
        step_size: The η of the last update.
    """

    estimator: HybridState
    squared_norms: jax.Array
    step_size: jax.Array


def storm(
    learning_rate: optax.ScalarOrSchedule, c: ArrayLike = 100.0, w: ArrayLike = 0.1
) -> optax.GradientTransformationExtraArgs:
    """Returns the STORM optimizer, which sets its step size and β from past gradient norms.

        1 − β = min(1, c·η²), with the previous update's η
        v ← β·(v + updates − g(x_prev)) + (1 − β)·updates
        η = k / (w + Σ‖updates‖²)^(1/3),  x ← x − η·v

    `update` needs `params` and `same_batch_grad_fn(params)`. Put this first in a chain. A
    restart resets v and keeps the sum of squared norms.

    Do not wrap it in `optax.MultiSteps` in your own loop. That passes the mean of several batches
    as `updates` but the closure of only the last, which cannot be detected, and can diverge.
    Accumulate inside one gradient function instead, or use `hx.Method`.

    Args:
        learning_rate: k, or a schedule of it.
        c: Scales 1 − β. Tune it together with k.
        w: Offsets the sum of squared norms, and so bounds the first step sizes.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.storm(learning_rate=0.5, w=4.0)
        >>> updates, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True)
        >>> round(float(updates), 4)  # -2 * 0.5 / (4 + 4) ** (1 / 3)
        -0.5

    References:
        Cutkosky and Orabona, 2019, arXiv:1905.10018, Algorithm 1.
    """
    c, w = non_negative("c", c), positive("w", w)

    def init(params: optax.Params) -> StormState:
        dtype = real_dtype(params)
        return StormState(
            init_state(params), zero_on_devices_of(params, dtype), zero_on_devices_of(params, dtype)
        )

    def update(
        updates: optax.Updates,
        state: StormState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, StormState]:
        k = learning_rate(state.estimator.count) if callable(learning_rate) else learning_rate
        estimate, estimator_state = recurse(
            "storm",
            updates,
            state.estimator,
            params,
            extra_args,
            fresh_weight=jnp.minimum(1, c * state.step_size**2),
            same_batch=True,
        )
        squared_norms = state.squared_norms + optax.tree.norm(widen(updates), squared=True)
        step_size = k / jnp.cbrt(w + squared_norms)
        scalars = copy_like((squared_norms, step_size), (state.squared_norms, state.step_size))
        step = optax.tree.scale(-step_size, estimate)
        return copy_like(step, updates), StormState(estimator_state, *scalars)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)
