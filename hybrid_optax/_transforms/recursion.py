"""The recursion that every estimator shares, and the state it keeps."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import copy_like, select, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.closures import (
    independent_difference,
    require_params,
    same_batch_difference,
)


class HybridState(NamedTuple):
    """State of the `scale_by_*` estimators.

    Attributes:
        count: Updates made so far, restarts included.
        v: The last estimate, in at least float32. For SVRG, the snapshot gradient.
        prev_params: The params at which `v` was formed.
    """

    count: jax.Array  # type: ignore[assignment]
    v: optax.Updates
    prev_params: optax.Params


def init_state(params: optax.Params) -> HybridState:
    return HybridState(
        count=zero_beside(params, jnp.int32),
        v=optax.tree.zeros_like(widen(params)),
        prev_params=copy_like(params, params),
    )


def averaging_weight(count: jax.Array) -> jax.Array:
    """1 − β = 2/(t + 2), with which the gradient of step t counts in proportion to t + 1."""
    return 2 / (count.astype(float) + 2)


def _blend(recursive: jax.Array, unbiased: jax.Array, fresh_weight: Scalar) -> jax.Array:
    """β·recursive + (1 − β)·unbiased: exact at both ends, and a β near 1 is never formed."""
    weight = jnp.asarray(fresh_weight, jnp.finfo(recursive.dtype).dtype)
    near_one = (weight < 0.5).astype(weight.dtype)
    kept = jnp.where(weight < 0.5, 1, 1 - weight)
    return kept * recursive + weight * (unbiased - near_one * recursive)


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
    """One step of v ← β(v + g(x) − g(x_prev)) + (1 − β)u, returned in at least float32.

    `fresh_weight` is 1 − β, or None for β = 1. With `keep_snapshot`, v and x_prev stay as the
    last restart left them, which turns SARAH into SVRG.
    """
    require_params(owner, params, "same_batch_grad_fn" if same_batch else "grad_fn")
    restart, change = restarts(state.count, extra_args), None
    if restart is not True:
        difference = same_batch_difference if same_batch else independent_difference
        change = difference(owner, updates, params, state.prev_params, extra_args)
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
    """`recurse`, with g(x) − g(x_prev) given as `change`. A literal restart does not read it."""
    unbiased = copy_like(updates, state.v)
    estimate, remembered = unbiased, (unbiased, params)
    if restart is not True:
        estimate = optax.tree.add(state.v, change)
        if fresh_weight is not None:
            estimate = jax.tree.map(lambda v, u: _blend(v, u, fresh_weight), estimate, unbiased)
        estimate = select(restart, unbiased, estimate)
        if keep_snapshot:
            remembered = select(restart, remembered, (state.v, state.prev_params))
        else:
            remembered = (estimate, params)
    v, prev_params = copy_like(remembered, (state.v, state.prev_params))
    new_state = HybridState(optax.safe_increment(state.count), v, prev_params)
    if restart is True or keep_snapshot:
        return estimate, new_state
    return _in_order(new_state, state.count)


def _in_order(state: HybridState, count: jax.Array) -> tuple[optax.Updates, HybridState]:
    """The same v and state, with v computed before prev_params, and that before the output.

    The selects never fire. They show XLA an order in which donated buffers can be overwritten in
    place; without it, it copies each of them three times. Their condition holds the counter's
    overflow check, so they vanish from a program that can do without that check.
    """
    never = ~(count < jnp.iinfo(count.dtype).max) & (count < 0)
    prev_params = select(never, copy_like(state.v, state.prev_params), state.prev_params)
    output = select(never, copy_like(prev_params, state.v), state.v)
    return output, state._replace(prev_params=prev_params)


def restarts(count: jax.Array, extra_args: Mapping[str, object]) -> ArrayLike:
    """Whether this update starts afresh: the literal True when that is known while tracing."""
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
    """The recursion as a transformation. `fresh_weight` maps the count to 1 − β."""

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

    return optax.GradientTransformationExtraArgs(init_state, update)
