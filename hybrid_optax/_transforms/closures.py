"""Calls the gradient closures that `update` receives, and explains their misuse."""

from collections.abc import Mapping

import jax
import optax

from hybrid_optax._base.trees import outline, widen

_USAGE = {
    "grad_fn": "grad_fn=lambda p: jax.grad(loss)(p, second_batch)",
    "same_batch_grad_fn": "same_batch_grad_fn=lambda p: jax.grad(loss)(p, batch)",
    "grad_diff_fn": "grad_diff_fn=lambda p, q: jax.tree.map(jnp.subtract, grad(p), grad(q))",
}


def _right_call(closure: str) -> str:
    return f"tx.update(grads, state, params, {_USAGE[closure]})"


def require_params(owner: str, params: optax.Params, closure: str) -> None:
    if params is None:
        raise ValueError(f"{owner} needs `params`. Call: {_right_call(closure)}")


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def call_closure(
    owner: str, name: str, extra_args: Mapping[str, object], *points: optax.Params
) -> optax.Updates:
    """Evaluates the closure `name` and widens its result to at least float32."""
    if any(map(_is_masked, jax.tree.leaves(points, is_leaf=_is_masked))):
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
    expected, returned = outline(points[0]), outline(gradient)
    if expected != returned:
        raise ValueError(
            f"`{name}` must return a gradient shaped like params, {expected}; it returned "
            f"{returned}. Call: {_right_call(name)}"
        )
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
        return call_closure(owner, "grad_diff_fn", extra_args, params, earlier)
    return optax.tree.sub(
        call_closure(owner, "grad_fn", extra_args, params),
        call_closure(owner, "grad_fn", extra_args, earlier),
    )


def same_batch_difference(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    earlier: optax.Params,
    extra_args: Mapping[str, object],
) -> optax.Updates:
    """g(params) − g(earlier) on the batch of `updates`, which is the first of the two."""
    earlier_gradient = call_closure(owner, "same_batch_grad_fn", extra_args, earlier)
    return optax.tree.sub(widen(updates), earlier_gradient)
