"""Calls the gradient closures that `update` receives, and explains their misuse."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import difference_step, moved, value_and_slope
from hybrid_optax._base.trees import widen
from hybrid_optax._transforms.masking import has_masked

_USAGE = {
    "grad_fn": "grad_fn=lambda p: jax.grad(loss)(p, second_batch)",
    "same_batch_grad_fn": "same_batch_grad_fn=lambda p: jax.grad(loss)(p, batch)",
    "grad_diff_fn": "grad_diff_fn=lambda p, q: jax.tree.map(jnp.subtract, grad(p), grad(q))",
    "same_batch_diff_fn": "same_batch_diff_fn=lambda p, q: optax.tree.sub(grad(p), grad(q))",
}


def _right_call(closure: str) -> str:
    return f"tx.update(grads, state, params, {_USAGE[closure]})"


def require_params(owner: str, params: optax.Params, closure: str) -> None:
    if params is None:
        raise ValueError(f"{owner} needs `params`. Call: {_right_call(closure)}")


def call_closure(
    owner: str, name: str, extra_args: Mapping[str, object], *points: optax.Params
) -> optax.Updates:
    """Evaluates the closure `name` and widens its result to at least float32."""
    if has_masked(points):
        raise ValueError(
            f"{owner} is inside optax.masked or optax.partition, where `{name}` would see only "
            "part of the model. Put the estimator in front: "
            "optax.chain(hx.scale_by_hybrid(beta), optax.partition(...))."
        )
    closure = extra_args.get(name)
    if not callable(closure):
        found = "none" if closure is None else f"a {type(closure).__name__}"
        raise ValueError(
            f"{owner} needs the function `{name}` and got {found}. Call: {_right_call(name)}"
        )
    gradient = closure(*points)
    try:
        chex.assert_trees_all_equal_shapes(widen(points[0]), widen(gradient))
    except AssertionError as error:
        wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (points[0], gradient))
        raise ValueError(
            f"`{name}` must return a gradient shaped like params, {wanted}; it returned "
            f"{found}. Call: {_right_call(name)}"
        ) from error
    return widen(gradient)


def independent_difference(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    earlier: optax.Params,
    extra_args: Mapping[str, object],
) -> optax.Updates:
    """g(params) − g(earlier) on the second batch."""
    if extra_args.get("grad_diff_fn") is not None:
        change = call_closure(owner, "grad_diff_fn", extra_args, params, earlier)
    else:
        ends = (call_closure(owner, "grad_fn", extra_args, point) for point in (params, earlier))
        change = optax.tree.sub(*ends)
    # What is wrong in `updates` reaches v through the unbiased part.
    return _finite_or_zero(change, optax.tree.zeros_like(updates))


class SecondBatch(NamedTuple):
    """g(params) if a closure gives it, g(params) − g(earlier), and a Hessian-vector product."""

    gradient: optax.Updates | None
    change: optax.Updates
    product: optax.Updates


def probe_second_batch(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    earlier: optax.Params,
    direction: optax.Updates,
    extra_args: Mapping[str, object],
) -> SecondBatch:
    """What a closure makes non-finite is left out."""
    zeros = optax.tree.zeros_like(updates)
    if extra_args.get("grad_fn") is None and extra_args.get("grad_diff_fn") is not None:
        step = difference_step(params, direction)
        change = independent_difference(owner, updates, params, earlier, extra_args)
        ahead = moved(params, step, direction)
        rise = independent_difference(owner, updates, ahead, params, extra_args)
        return SecondBatch(None, change, _finite_or_zero(optax.tree.scale(1 / step, rise), zeros))
    gradient = functools.partial(call_closure, owner, "grad_fn", extra_args)
    before = gradient(earlier)
    here, product = value_and_slope(gradient, params, direction)
    return SecondBatch(
        jax.tree.map(lambda own, given: jnp.where(jnp.isfinite(own), own, given), here, updates),
        _finite_or_zero(optax.tree.sub(here, before), zeros),
        _finite_or_zero(product, zeros),
    )


def same_batch_difference(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    earlier: optax.Params,
    extra_args: Mapping[str, object],
) -> optax.Updates:
    """g(params) − g(earlier) on the batch of `updates`, which is the first of the two."""
    if extra_args.get("same_batch_diff_fn") is not None:
        change = call_closure(owner, "same_batch_diff_fn", extra_args, params, earlier)
    else:
        earlier_gradient = call_closure(owner, "same_batch_grad_fn", extra_args, earlier)
        change = optax.tree.sub(widen(updates), earlier_gradient)
    return _finite_or_zero(change, updates)


def _finite_or_zero(change: optax.Updates, updates: optax.Updates) -> optax.Updates:
    """Drops a correction that only a closure has made non-finite.

    `optax.apply_if_finite` sees `updates` alone, and v would keep the NaN for ever. What is wrong
    in `updates` still gets through.
    """
    return jax.tree.map(
        lambda own, given: jnp.where(jnp.isfinite(own) | ~jnp.isfinite(given), own, 0),
        change,
        updates,
    )
