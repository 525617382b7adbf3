"""The proximal link that ends a chain."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive
from hybrid_optax._base.trees import copy_like, norm, pytree, real_dtype, static, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.masking import split_by_mask


class Prox(Protocol):
    def __call__(self, params: optax.Params, step_size: Scalar, /) -> optax.Params: ...


@pytree
class Penalty:
    """A convex term ψ of the objective that is reached through its proximal map.

    The prox of a `separable` one also takes a step size for each coordinate, shaped like params.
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
    """ψ and the gradient mapping's norm are those of the last restart that was given `grad`."""

    count: jax.Array  # type: ignore[assignment]
    penalty: jax.Array
    mapping_norm: jax.Array


def proximal_step(
    penalty: Penalty, learning_rate: optax.ScalarOrSchedule, gamma: ArrayLike = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Turns the step of the chain before it into a proximal step.

        x̂ = prox_{ηψ}(x + updates),  x ← (1 − γ)·x + γ·x̂

    It goes last, where `updates` is −η·v. An update with `restart=True` and `grad`, the plain
    gradient, also leaves ψ(x) and the norm of the gradient mapping (x − prox_{ηψ}(x − η·grad))/η
    in the state, as `penalty` and `mapping_norm`. `run` records f + ψ and that norm.

    Args:
        penalty: ψ, from `hx.prox`.
        learning_rate: The η of the chain before it, or its schedule.
        gamma: γ in (0, 1]. Only 1 gives exact zeros.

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
    return proximal_link(penalty, learning_rate, in_range("gamma", gamma, 0, 1, "(]"))


def proximal_link(
    penalty: Penalty,
    learning_rate: optax.ScalarOrSchedule,
    gamma: Scalar,
    max_norm: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """With `max_norm`, η shrinks as clipping v to that norm would shrink the step."""

    def init(params: optax.Params) -> ProximalState:
        dtypes = (jnp.int32, real_dtype(params), real_dtype(params))
        return ProximalState(*(zero_beside(params, dtype) for dtype in dtypes))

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
            longest = step_size * max_norm
            share = longest / jnp.maximum(optax.tree.norm(step), longest)
            step, step_size = optax.tree.scale(share, step), share * step_size
        moved = optax.tree.add(widen(params), step)
        target = penalty.prox(moved, step_size)
        step = optax.tree.scale(gamma, optax.tree.sub(target, widen(params)))
        step = jax.tree.map(_rounded_inward, copy_like(step, updates), params, moved, target)
        return step, copy_like(new_state, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _rounded_inward(
    step: jax.Array, x: jax.Array, moved: jax.Array, target: jax.Array
) -> jax.Array:
    """x + (target − x) can round to beyond the target, so out of a constraint: 1e-8 from 1 is 0.

    Such a step is changed by its last bit, towards the side that the prox pushed to.
    """
    if jnp.iscomplexobj(x):
        return step
    own = jnp.finfo(jnp.result_type(x))
    # A plain cast would not do, since XLA may keep the extra digits of a bfloat16.
    landed, wanted = (
        jax.lax.reduce_precision(value, own.nexp, own.nmant)
        for value in (widen(x) + widen(step), widen(target))
    )
    inward = jnp.sign(jnp.where(target == moved, x - target, target - moved))
    nudge = jnp.where((landed - wanted) * inward < 0, inward * jnp.abs(step), 0)
    return step + jax.lax.stop_gradient(nudge * jnp.finfo(step.dtype).eps).astype(step.dtype)


def _mapping_norm(
    penalty: Penalty, params: optax.Params, grad: optax.Updates, step_size: Scalar
) -> jax.Array:
    """Where a mask hides params from the link, the mapping is the gradient itself."""
    if jax.tree_util.all_leaves([params]):  # Perhaps under optax.flatten.
        grad = ravel_pytree(grad)[0].reshape(jnp.shape(params))
    own, others = split_by_mask(params, grad)
    size = jnp.where(step_size == 0, 1, step_size)  # The mapping is undefined at a step of zero.
    target = penalty.prox(optax.tree.add_scale(params, -size, own), size)
    return jnp.hypot(norm(optax.tree.sub(target, params)) / size, norm(others))
