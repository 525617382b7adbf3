"""Calls the closures that `update` receives, and explains their misuse."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import difference_step, moved, value_and_slope
from hybrid_optax._base.trees import outline, widen
from hybrid_optax._transforms.masking import has_masked

_USAGE = {
    "value_fn": "value_fn=lambda p: loss(p, batch)",
    "grad_fn": "grad_fn=lambda p: jax.grad(loss)(p, second_batch)",
    "same_batch_grad_fn": "same_batch_grad_fn=lambda p: jax.grad(loss)(p, batch)",
    "grad_diff_fn": "grad_diff_fn=lambda p, q: jax.tree.map(jnp.subtract, grad(p), grad(q))",
    "same_batch_diff_fn": "same_batch_diff_fn=lambda p, q: optax.tree.sub(grad(p), grad(q))",
}
_IN_OTHER_LOOPS = (
    "In NumPyro, use hybrid_optax.integrations.numpyro_optimizer(). If the loop is not yours and "
    "passes nothing, as in BlackJAX or GPJax, give its loss to hx.minimize as an hx.expectation"
)


def _right_call(closure: str) -> str:
    return f"tx.update(grads, state, params, {_USAGE[closure]})"


def _missing(owner: str, what: str, closure: str) -> ValueError:
    without = ", or use hx.mars(..., approximate=True), which needs no closure" * (owner == "mars")
    return ValueError(
        f"{owner} needs {what}. Call: {_right_call('value_fn')}, or {_right_call(closure)}. "
        f"{_IN_OTHER_LOOPS}{without}."
    )


def require_params(owner: str, params: optax.Params, closure: str) -> None:
    if params is None:
        raise _missing(owner, "`params`", closure)


def has_any(extra_args: Mapping[str, object], *names: str) -> bool:
    return any(extra_args.get(name) is not None for name in names)


def call_closure(
    owner: str, name: str, extra_args: Mapping[str, object], *points: optax.Params
) -> optax.Updates:
    """Evaluates the closure `name`, or else the gradient of `value_fn`, in at least float32."""
    if not has_any(extra_args, name, "value_fn"):
        raise _missing(owner, f"the function `value_fn` or `{name}` and got none", name)
    name = name if has_any(extra_args, name) else "value_fn"
    if has_masked(points):
        raise ValueError(
            f"{owner} is inside optax.masked or optax.partition, where `{name}` would see only "
            "part of the model. Put the estimator in front: "
            "optax.chain(hx.scale_by_hybrid(beta), optax.partition(...))."
        )
    closure = extra_args[name]
    if not callable(closure):
        raise ValueError(
            f"{owner} needs the function `{name}` and got a {type(closure).__name__}. Call: "
            f"{_right_call(name)}"
        )
    if name == "value_fn":
        return widen(_gradient_of_value(closure, extra_args, *points))
    return widen(_shaped_like(points[0], closure(*points), name))


def _gradient_of_value(
    value_fn: Callable[..., jax.Array], extra_args: Mapping[str, object], params: optax.Params
) -> optax.Updates:
    """As in Optax's line searches, `value_fn` also gets the further keywords that it names."""
    try:
        named = inspect.signature(value_fn).parameters.keys() - {"value", "grad", "value_fn"}
    except ValueError:  # A function written in C may have no signature.
        named = set()
    keywords = {name: extra_args[name] for name in extra_args if name in named}

    def checked(point: optax.Params) -> jax.Array:
        value = value_fn(point, **keywords)
        if (shapes := jax.tree.map(jnp.shape, value)) != ():
            raise ValueError(
                f"`value_fn` must return the loss alone, as one number; it returned {shapes}. "
                f"Call: {_right_call('value_fn')}"
            )
        return value

    # For complex params, the direction of descent is the conjugate of JAX's gradient.
    return optax.tree.conj(jax.grad(checked)(params))


def _shaped_like(params: optax.Params, gradient: optax.Updates, name: str) -> optax.Updates:
    """A leaf may be wrapped in one of the two alone, as `nnx.grad` wraps each in a variable."""
    wanted, found = (jax.tree.leaves_with_path(tree) for tree in (params, gradient))
    are_in_place = len(wanted) == len(found) and all(
        all(a == b for a, b in zip(path, other, strict=False))
        for (path, _), (other, _) in zip(wanted, found, strict=True)
    )
    if not are_in_place or outline(params)[1] != outline(gradient)[1]:
        wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (params, gradient))
        raise ValueError(
            f"`{name}` must return a gradient shaped like params, {wanted}; it returned "
            f"{found}. Call: {_right_call(name)}"
        )
    return jax.tree.unflatten(jax.tree.structure(params), jax.tree.leaves(gradient))


def independent_difference(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    earlier: optax.Params,
    extra_args: Mapping[str, object],
) -> optax.Updates:
    """g(params) − g(earlier) on the second batch."""
    if has_any(extra_args, "grad_diff_fn"):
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
    if has_any(extra_args, "grad_diff_fn") and not has_any(extra_args, "grad_fn"):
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
    if has_any(extra_args, "same_batch_diff_fn"):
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
