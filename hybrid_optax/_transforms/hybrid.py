"""The hybrid SARAH-SGD estimator, whose recursion STORM, SARAH and SVRG share."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced
from hybrid_optax._base.trees import copy_like, select, takes_shapes, widen, zero_on_devices_of
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.closures import (
    check_update,
    independent_difference,
    same_batch_difference,
)


def hybrid_estimate(
    v: optax.Updates, change: optax.Updates, fresh: optax.Updates, fresh_weight: Scalar | None
) -> optax.Updates:
    """Returns the paper's estimate β·(v + change) + (1 − β)·fresh.

    `change` is g(x) − g(x_prev). `fresh_weight` is 1 − β, or None for SARAH's β = 1.
    """

    def mixed(sarah: jax.Array, fresh: jax.Array) -> jax.Array:
        w = jnp.asarray(fresh_weight, jnp.finfo(sarah.dtype).dtype)
        # Above β = 0.5 this is sarah + w·(fresh − sarah), since float32 would round a β near 1.
        is_large = (w < 0.5).astype(w.dtype)
        return jnp.where(w < 0.5, 1, 1 - w) * sarah + w * (fresh - is_large * sarah)

    sarah = optax.tree.add(v, change)
    return sarah if fresh_weight is None else jax.tree.map(mixed, sarah, fresh)


class HybridState(NamedTuple):
    """State of `scale_by_hybrid`, `scale_by_storm`, `scale_by_sarah` and `scale_by_svrg`.

    Attributes:
        count: The number of updates so far, restarts included.
        v: The last estimate, in at least float32. For SVRG, the snapshot gradient.
        prev_params: The params at which `v` was formed.
    """

    count: jax.Array  # type: ignore[assignment]
    v: optax.Updates
    prev_params: optax.Params


def scale_by_hybrid(
    beta: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the hybrid SARAH-SGD estimate.

        v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates

    `update` needs `params` and `grad_fn(params)`, the gradient g on a second, independent batch.
    It calls `grad_fn` twice, or `grad_diff_fn(params, prev_params)` once if that is given. Without
    either, it differentiates Optax's `value_fn`, the loss on the batch of `updates`; the other
    estimators that take a closure do the same. The paper's theorems assume the second batch.
    `restart=True` sets v to `updates`, as the first update always does.

    Args:
        beta: β in [0, 1], or a schedule of it. 0 is SGD and 1 is SARAH. A traced value outside the
            range gives NaN. By default 1 − β = 2/(t + 2) after t updates, which suits convex
            problems. With that default, a chain that ends in Adam hardly learns; use `mars` there.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate. Its state is a
        `HybridState`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> grad = jax.grad(lambda x, target: (x - target) ** 2 / 2)
        >>> tx = hx.scale_by_hybrid(beta=0.75)
        >>> v, state = tx.update(grad(1.0, 0.0), tx.init(1.0), 1.0, restart=True)
        >>> v, state = tx.update(grad(0.5, 2.0), state, 0.5, grad_fn=lambda x: grad(x, 3.0))
        >>> float(v)  # 0.75 * (1 - 0.5) + 0.25 * -1.5
        0.0

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920.
    """
    weight = averaging_weight if beta is None else weight_schedule("scale_by_hybrid", beta)
    return estimator("scale_by_hybrid", weight, same_batch=False)


def weight_schedule(owner: str, beta: optax.ScalarOrSchedule) -> Callable[[jax.Array], Scalar]:
    """Returns a function from the step count to 1 − β, and checks that β is in [0, 1]."""

    def complement(value: ArrayLike) -> Scalar:
        return 1 - in_range("beta", value, 0, 1, "[]", f"For example: {owner}(beta=0.99).")

    if callable(beta):
        return lambda count: complement(beta(count))
    weight = complement(beta)
    return lambda count: weight


def init_state(params: optax.Params) -> HybridState:
    return HybridState(
        count=zero_on_devices_of(params, jnp.int32),
        v=optax.tree.zeros_like(widen(params)),
        prev_params=copy_like(params, params),
    )


def averaging_weight(count: jax.Array) -> jax.Array:
    """Returns 1 − β = 2/(t + 2), which weights the gradient of step t in proportion to t + 1."""
    return 2 / (count.astype(float) + 2)


def recurse(
    owner: str,
    updates: optax.Updates,
    state: HybridState,
    params: optax.Params,
    extra_args: Mapping[str, object],
    *,
    fresh_weight: Scalar | None,
    same_batch: bool,
    keep_snapshot: bool = False,
) -> tuple[optax.Updates, HybridState]:
    """Takes one step of v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates.

    Args:
        owner: The name of the calling transformation, for error messages.
        updates: The fresh gradient.
        state: The state before the step.
        params: The current params x.
        extra_args: The keywords of `update`, which hold the closures and `restart`.
        fresh_weight: 1 − β, or None for β = 1.
        same_batch: Whether g is the gradient on the batch of `updates`, or on a second batch.
        keep_snapshot: Whether the stored v and x_prev stay as the last restart left them, which
            turns SARAH into SVRG.

    Returns:
        The estimate, in at least float32, and the new state.
    """
    check_update(owner, updates, params, "same_batch_grad_fn" if same_batch else "grad_fn")
    restart, change = is_restart(state.count, extra_args), None
    if restart is not True and same_batch:
        change = same_batch_difference(owner, updates, params, state.prev_params, extra_args)
    elif restart is not True:
        change = independent_difference(owner, params, state.prev_params, extra_args)
    return recurse_with(updates, state, params, restart, change, fresh_weight, keep_snapshot)


def recurse_with(
    updates: optax.Updates,
    state: HybridState,
    params: optax.Params,
    restart: ArrayLike,
    change: optax.Updates,
    fresh_weight: Scalar | None,
    keep_snapshot: bool = False,
) -> tuple[optax.Updates, HybridState]:
    """Takes the step of `recurse`, with g(x) − g(x_prev) given as `change`.

    `change` is not read if `restart` is the Python value True.
    """
    unbiased = copy_like(updates, state.v)
    estimate, stored = unbiased, (unbiased, params)
    if restart is not True:
        estimate = select(
            restart, unbiased, hybrid_estimate(state.v, change, unbiased, fresh_weight)
        )
        if keep_snapshot:
            stored = select(restart, stored, (state.v, state.prev_params))
        else:
            stored = (estimate, params)
    v, prev_params = copy_like(stored, (state.v, state.prev_params))
    new_state = HybridState(optax.safe_increment(state.count), v, prev_params)
    if restart is True or keep_snapshot:
        return estimate, new_state
    return _order_for_donation(new_state, state.count)


def _order_for_donation(state: HybridState, count: jax.Array) -> tuple[optax.Updates, HybridState]:
    """Returns v and the state unchanged, but makes XLA compute v, prev_params and output in turn.

    In that order, donated buffers can be overwritten in place; otherwise XLA copies each of them
    three times. The selects only create the dependencies, and their condition is never true.
    """
    never = ~(count < jnp.iinfo(count.dtype).max) & (count < 0)
    prev_params = select(never, copy_like(state.v, state.prev_params), state.prev_params)
    output = select(never, copy_like(prev_params, state.v), state.v)
    return output, state._replace(prev_params=prev_params)


def is_restart(count: jax.Array, extra_args: Mapping[str, object]) -> ArrayLike:
    """Returns whether this update is a restart, as the first update always is.

    The result is the Python value True if the caller passed a true `restart` that is not traced.
    The closures can then be skipped.
    """
    restart = cast(ArrayLike | None, extra_args.get("restart"))
    if restart is None:
        return count == 0
    if jnp.shape(restart) != ():
        raise ValueError(f"`restart` must be one bool; got shape {jnp.shape(restart)}.")
    if is_traced(restart):
        return jnp.logical_or(restart, count == 0)
    return True if restart else count == 0


def estimator(
    owner: str,
    fresh_weight: Callable[[jax.Array], Scalar | None],
    *,
    same_batch: bool,
    keep_snapshot: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Returns `recurse` as a transformation. `fresh_weight` maps the step count to 1 − β."""

    def update(
        updates: optax.Updates,
        state: HybridState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, HybridState]:
        estimate, state = recurse(
            owner,
            updates,
            state,
            params,
            extra_args,
            fresh_weight=fresh_weight(state.count),
            same_batch=same_batch,
            keep_snapshot=keep_snapshot,
        )
        return copy_like(estimate, updates), state

    return optax.GradientTransformationExtraArgs(takes_shapes(init_state), update)
