"""The `Penalty` type, and the transformation that ends a chain with a proximal step."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive
from hybrid_optax._base.trees import (
    copy_like,
    norm,
    pytree,
    real_dtype,
    split_by_mask,
    static,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar


class Prox(Protocol):
    """A proximal map: it returns the z that minimizes ψ(z) + ‖z − params‖²/(2·step_size)."""

    def __call__(self, params: optax.Params, step_size: Scalar, /) -> optax.Params: ...


@pytree
class Penalty:
    """A convex term ψ of the objective that is handled through its proximal map.

    Attributes:
        prox: `prox(params, step_size)`, the proximal map of step_size·ψ.
        value: `value(params)`, which returns ψ(params).
        separable: Whether `prox` also accepts a step size for each coordinate, as a pytree shaped
            like the params.
    """

    prox: Prox
    value: Callable[[optax.Params], Scalar]
    separable: bool = static(default=False)


def require_penalty(candidate: object) -> None:
    if not isinstance(candidate, Penalty):
        raise ValueError(
            f"`penalty` must come from hx.prox; got {type(candidate).__name__}. Wrap a function "
            "with hx.prox.penalty(prox, value) or hx.prox.projection(project)."
        )


class ProximalState(NamedTuple):
    """State of `proximal_step`.

    Attributes:
        count: The number of updates so far.
        penalty: ψ(x) at the last restart that was given `grad`.
        mapping_norm: The norm of the gradient mapping at that restart.
    """

    count: jax.Array  # type: ignore[assignment]
    penalty: jax.Array
    mapping_norm: jax.Array


def proximal_step(
    penalty: Penalty, learning_rate: optax.ScalarOrSchedule, gamma: ArrayLike = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Turns the step of the chain before it into a proximal step.

        x̂ = prox_{ηψ}(x + updates),  x ← (1 − γ)·x + γ·x̂

    Put it last in the chain, where `updates` is −η·v. If `update` is given `restart=True` and
    `grad`, the plain gradient, it also stores ψ(x) and the norm of the gradient mapping
    (x − prox_{ηψ}(x − η·grad))/η in the state, as `penalty` and `mapping_norm`. `run` records f + ψ
    and that norm.

    Args:
        penalty: ψ, from `hx.prox`.
        learning_rate: The step size η that the chain before it uses, or its schedule.
        gamma: The averaging weight γ in (0, 1]. Only γ = 1 gives exact zeros.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp, optax, hybrid_optax as hx
        >>> tx = optax.chain(optax.sgd(0.5), hx.prox.proximal_step(hx.prox.l1(1.0), 0.5))
        >>> x = jnp.array([2.0, 0.75])
        >>> updates, state = tx.update(jnp.ones(2), tx.init(x), x)
        >>> optax.apply_updates(x, updates).tolist()
        [1.0, 0.0]

    References:
        Tran-Dinh, Pham, Phan and Nguyen, doi:10.1007/s10107-020-01583-1.
    """
    require_penalty(penalty)
    if not callable(learning_rate):
        learning_rate = positive("learning_rate", learning_rate)
    return proximal_transformation(penalty, learning_rate, in_range("gamma", gamma, 0, 1, "(]"))


def proximal_transformation(
    penalty: Penalty,
    learning_rate: optax.ScalarOrSchedule,
    gamma: Scalar,
    max_norm: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the transformation of `proximal_step`, without checking the arguments.

    With `max_norm`, the estimate v is clipped to that norm, and the η of the proximal map shrinks
    by the same factor.
    """

    def init(params: optax.Params) -> ProximalState:
        dtypes = (jnp.int32, real_dtype(params), real_dtype(params))
        return ProximalState(*(zero_on_devices_of(params, dtype) for dtype in dtypes))

    def update(
        updates: optax.Updates,
        state: ProximalState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, ProximalState]:
        if params is None:
            raise ValueError("proximal_step needs `params`. Call: tx.update(grads, state, params)")
        step_size = learning_rate(state.count) if callable(learning_rate) else learning_rate
        new_state = state._replace(count=optax.safe_increment(state.count))
        if (grad := extra_args.get("grad")) is not None and extra_args.get("restart") is True:
            new_state = new_state._replace(
                penalty=jnp.asarray(penalty.value(widen(params))),
                mapping_norm=_mapping_norm(penalty, widen(params), widen(grad), step_size),
            )
        step = widen(updates)
        if max_norm is not None:
            max_step_norm = step_size * max_norm
            clip_factor = max_step_norm / jnp.maximum(optax.tree.norm(step), max_step_norm)
            step, step_size = optax.tree.scale(clip_factor, step), clip_factor * step_size
        moved = optax.tree.add(widen(params), step)
        target = penalty.prox(moved, step_size)
        step = optax.tree.scale(gamma, optax.tree.sub(target, widen(params)))
        step = jax.tree.map(_round_inward, copy_like(step, updates), params, moved, target)
        return step, copy_like(new_state, state)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


def _round_inward(step: jax.Array, x: jax.Array, moved: jax.Array, target: jax.Array) -> jax.Array:
    """Adjusts the last bit of `step` if x + step would otherwise round to beyond `target`.

    Such rounding can violate a constraint: in float32, a step from 1 to the bound 1e-8 lands on 0.
    The adjustment is in the direction in which the proximal map took `moved` to `target`, or back
    towards x if the map changed nothing.
    """
    if jnp.iscomplexobj(x):
        return step
    info = jnp.finfo(jnp.result_type(x))
    # A plain cast would not do, since XLA may keep the extra digits of a bfloat16.
    reached, rounded_target = (
        jax.lax.reduce_precision(value, info.nexp, info.nmant)
        for value in (widen(x) + widen(step), widen(target))
    )
    inward = jnp.sign(jnp.where(target == moved, x - target, target - moved))
    nudge = jnp.where((reached - rounded_target) * inward < 0, inward * jnp.abs(step), 0)
    return step + jax.lax.stop_gradient(nudge * jnp.finfo(step.dtype).eps).astype(step.dtype)


def _mapping_norm(
    penalty: Penalty, params: optax.Params, grad: optax.Updates, step_size: Scalar
) -> jax.Array:
    """Returns the norm of the gradient mapping.

    For params that `optax.masked` hides from this transformation, the mapping is the gradient.
    """
    if jax.tree_util.all_leaves([params]):  # optax.flatten ravels the params, but not `grad`.
        grad = ravel_pytree(grad)[0].reshape(jnp.shape(params))
    visible, hidden = split_by_mask(params, grad)
    size = jnp.where(step_size == 0, 1, step_size)  # The mapping is undefined at a step of zero.
    target = penalty.prox(optax.tree.add_scale(params, -size, visible), size)
    return jnp.hypot(norm(optax.tree.sub(target, params)) / size, norm(hidden))
