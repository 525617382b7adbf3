"""Calls the closures that `update` receives, and shows the correct call when one is misused.

Throughout, `owner` is the name of the calling transformation, for use in error messages.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import difference_step, full_precision, moved, value_and_slope
from hybrid_optax._base.trees import has_masked, structure_and_shapes, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._transforms.packing import Packing

# These two only save work, so the transformations do without if JAX's unstable interfaces change.
try:
    from hybrid_optax._tracing.sharing import in_any_lane, traced_once
except (ImportError, AttributeError):

    def in_any_lane(condition: jax.Array) -> jax.Array:
        return condition

    def traced_once(function: Callable[[Arrays], T], like: Arrays) -> Callable[[Arrays], T]:
        return function


_USAGE = {
    "value_fn": "value_fn=lambda p: loss(p, batch)",
    "grad_fn": "grad_fn=lambda p: jax.grad(loss)(p, second_batch)",
    "same_batch_grad_fn": "same_batch_grad_fn=lambda p: jax.grad(loss)(p, batch)",
    "grad_diff_fn": "grad_diff_fn=lambda p, q: jax.tree.map(jnp.subtract, grad(p), grad(q))",
    "same_batch_diff_fn": "same_batch_diff_fn=lambda p, q: optax.tree.sub(grad(p), grad(q))",
}
_ADVICE_FOR_OTHER_LOOPS = (
    "In NumPyro's SVI, use hybrid_optax.integrations.numpyro_optimizer(). If the loop is not "
    "yours and passes nothing, as in BlackJAX or GPJax, give its loss to hx.minimize as an "
    "hx.expectation"
)


def _example_call(closure: str) -> str:
    return f"tx.update(grads, state, params, {_USAGE[closure]})"


def _missing_argument_error(owner: str, what: str, closure: str) -> ValueError:
    advice = _ADVICE_FOR_OTHER_LOOPS
    if owner == "mars":
        advice += ", or use hx.mars(..., approximate=True), which needs no closure"
    return ValueError(
        f"{owner} needs {what}. Call: {_example_call('value_fn')}, or {_example_call(closure)}. "
        f"{advice}."
    )


def check_update(owner: str, updates: optax.Updates, params: optax.Params, closure: str) -> None:
    """Checks that `update` was given params, and that all of them have a gradient."""
    if params is None:
        raise _missing_argument_error(owner, "`params`", closure)
    for path, leaf in jax.tree.leaves_with_path(updates):
        if getattr(leaf, "dtype", None) == jax.dtypes.float0:
            raise ValueError(
                f"{owner} cannot update params{jax.tree_util.keystr(path)}, which is an integer or "
                "a boolean. Make it a float, or keep it out of the params and let the loss close "
                "over it."
            )


def has_any(extra_args: Mapping[str, object], *names: str) -> bool:
    """Returns whether any of the keywords `names` was passed with a value other than None."""
    return any(extra_args.get(name) is not None for name in names)


def call_closure(
    owner: str, name: str, extra_args: Mapping[str, object], *points: optax.Params
) -> optax.Updates:
    """Returns the closure `name` evaluated at `points`, in at least float32.

    If that closure was not passed, the gradient of `value_fn` takes its place.
    """
    if not has_any(extra_args, name, "value_fn"):
        raise _missing_argument_error(
            owner, f"the function `value_fn` or `{name}` and got none", name
        )
    name = name if has_any(extra_args, name) else "value_fn"
    if has_masked(points):
        raise ValueError(
            f"{owner} is inside optax.masked or optax.partition, where `{name}` would see only "
            f"part of the model. Put the estimator in front: optax.chain(hx.{owner}(...), "
            "optax.partition(...)), where optax.scale gives a part its own rate, and "
            "optax.set_to_zero freezes it."
        )
    closure = extra_args[name]
    if not callable(closure):
        raise ValueError(
            f"{owner} needs the function `{name}` and got a {type(closure).__name__}. Call: "
            f"{_example_call(name)}"
        )
    try:
        if name == "value_fn":
            return widen(_gradient_of_value(closure, extra_args, *points))
        return widen(_checked_gradient(points[0], closure(*points), name))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        # Only the closure knows which params it expects, so the error may have another cause.
        if getattr(points[0], "ndim", None) == 1:
            error.add_note(
                f"{owner} gave `{name}` the params as one vector. If it is inside optax.flatten, "
                f"take it out: optax.chain(hx.{owner}(...), optax.flatten(...))."
            )
        raise


def _gradient_of_value(
    value_fn: Callable[..., jax.Array], extra_args: Mapping[str, object], params: optax.Params
) -> optax.Updates:
    """Returns the gradient of `value_fn` at `params`.

    As in Optax's line searches, `value_fn` also receives the keywords of `update` that its
    signature names.
    """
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
                f"Call: {_example_call('value_fn')}"
            )
        return value

    # For complex params, the direction of descent is the conjugate of JAX's gradient.
    return optax.tree.conj(jax.grad(checked)(params))


def _checked_gradient(params: optax.Params, gradient: optax.Updates, name: str) -> optax.Updates:
    """Checks that `gradient` is shaped like `params`, and returns it with their tree structure.

    Either tree may wrap its leaves in extra nodes, as `nnx.grad` wraps each leaf in a variable.
    """
    wanted, found = (jax.tree.leaves_with_path(tree) for tree in (params, gradient))
    paths_match = len(wanted) == len(found) and all(
        all(a == b for a, b in zip(path, other, strict=False))
        for (path, _), (other, _) in zip(wanted, found, strict=True)
    )
    if not paths_match or structure_and_shapes(params)[1] != structure_and_shapes(gradient)[1]:
        wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (params, gradient))
        raise ValueError(
            f"`{name}` must return a gradient shaped like params, {wanted}; it returned "
            f"{found}. Call: {_example_call(name)}"
        )
    return jax.tree.unflatten(jax.tree.structure(params), jax.tree.leaves(gradient))


def independent_difference(
    owner: str, params: optax.Params, prev_params: optax.Params, extra_args: Mapping[str, object]
) -> optax.Updates:
    """Returns g(params) − g(prev_params) on the second batch, with non-finite entries set to 0."""
    # A non-finite entry of `updates` still reaches v, through the term (1 − β)·updates.
    return zero_unless_finite(_raw_difference(owner, params, prev_params, extra_args))


def _raw_difference(
    owner: str, params: optax.Params, prev_params: optax.Params, extra_args: Mapping[str, object]
) -> optax.Updates:
    with full_precision():
        if has_any(extra_args, "grad_diff_fn"):
            return call_closure(owner, "grad_diff_fn", extra_args, params, prev_params)
        grad_fn = _grad_fn(owner, "grad_fn", params, extra_args)
        return optax.tree.sub(grad_fn(params), grad_fn(prev_params))


def _grad_fn(
    owner: str, name: str, params: optax.Params, extra_args: Mapping[str, object]
) -> Callable[[optax.Params], optax.Updates]:
    grad_fn = functools.partial(call_closure, owner, name, extra_args)
    # A closure that gives the gradient may be code that JAX cannot trace.
    return grad_fn if has_any(extra_args, name) else traced_once(grad_fn, params)


class SecondBatch(NamedTuple):
    """The quantities that `hybrid_newton` evaluates on the second batch.

    Attributes:
        gradient: g(params), or None if the closure gives only differences.
        change: g(params) − g(prev_params).
        hvp: A Hessian-vector product at the params.
        raw_gradients: g(prev_params) and g(params) with any non-finite entries left in, or None.
    """

    gradient: optax.Updates | None
    change: optax.Updates
    hvp: optax.Updates
    raw_gradients: tuple[optax.Updates, optax.Updates] | None = None


class PackedClosures(NamedTuple):
    """The closures of one update, for a rule whose arguments and results are packed.

    The closures get the params as they were passed to `update`, so that XLA can merge their work
    with the caller's.
    """

    owner: str
    extra_args: Mapping[str, object]
    params: optax.Params
    prev_params: optax.Params
    packing: Packing

    def difference(self) -> optax.Updates:
        """Returns the result of `independent_difference`."""
        return self._difference(self.params, self.prev_params)

    def probe(self, updates: optax.Updates, direction: optax.Updates) -> SecondBatch:
        """Evaluates the second batch's gradient, its change, and its derivative along `direction`.

        Non-finite entries are replaced: by `updates` in the gradient, and by zero in the other two.
        """
        params, direction = self.params, self.packing.unpack(direction)
        if has_any(self.extra_args, "grad_diff_fn") and not has_any(self.extra_args, "grad_fn"):
            step = difference_step(params, direction)
            slope = optax.tree.scale(
                1 / step, self._difference(moved(params, step, direction), params)
            )
            return SecondBatch(None, self.difference(), zero_unless_finite(slope))
        with full_precision():
            grad_fn = _grad_fn(self.owner, "grad_fn", params, self.extra_args)
            before = self.packing.pack(grad_fn(self.prev_params))
            after, hvp = map(self.packing.pack, value_and_slope(grad_fn, params, direction))
        return SecondBatch(
            jax.tree.map(lambda g, update: jnp.where(jnp.isfinite(g), g, update), after, updates),
            zero_unless_finite(optax.tree.sub(after, before)),
            zero_unless_finite(hvp),
            (before, after),
        )

    def first_batch_gradient(self, point: optax.Params) -> optax.Updates:
        """Returns the gradient of `value_fn` at `point`."""
        with full_precision():
            point = self.packing.unpack(point)
            return self.packing.pack(call_closure(self.owner, "value_fn", self.extra_args, point))

    def _difference(self, point: optax.Params, earlier: optax.Params) -> optax.Updates:
        change = _raw_difference(self.owner, point, earlier, self.extra_args)
        return zero_unless_finite(self.packing.pack(change))


def same_batch_difference(
    owner: str,
    updates: optax.Updates,
    params: optax.Params,
    prev_params: optax.Params,
    extra_args: Mapping[str, object],
) -> optax.Updates:
    """Returns g(params) − g(prev_params) on the batch of `updates`.

    `updates` serves as g(params), unless `same_batch_diff_fn` is given. The closure then keeps the
    caller's matrix precision, since the rounding of the data cancels only if both terms have it.
    """
    if has_any(extra_args, "same_batch_diff_fn"):
        with full_precision():
            change = call_closure(owner, "same_batch_diff_fn", extra_args, params, prev_params)
    else:
        prev_gradient = call_closure(owner, "same_batch_grad_fn", extra_args, prev_params)
        change = optax.tree.sub(widen(updates), prev_gradient)
    # Where `updates` is not finite either, the entry is passed on for `apply_if_finite` to see.
    return jax.tree.map(
        lambda d, update: jnp.where(jnp.isfinite(update), zero_unless_finite(d), d), change, updates
    )


def gradient_pair(
    owner: str, prev_params: optax.Params, params: optax.Params, extra_args: Mapping[str, object]
) -> tuple[optax.Updates, optax.Updates]:
    """Returns g(prev_params) and g(params) on the batch of `updates`, or else on the second batch.

    Unlike `updates`, these are untouched by earlier transformations.
    """
    has_same_batch = has_any(extra_args, "same_batch_grad_fn", "value_fn")
    is_second = has_any(extra_args, "grad_fn") and not has_same_batch
    name = "grad_fn" if is_second else "same_batch_grad_fn"
    with full_precision():
        grad_fn = _grad_fn(owner, name, params, extra_args)
        return grad_fn(prev_params), grad_fn(params)


def zero_unless_finite(change: optax.Updates) -> optax.Updates:
    """Sets the non-finite entries of `change` to zero.

    `optax.apply_if_finite` checks only `updates`, so a NaN from a closure would stay in v for ever.
    """
    return jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), d, 0), change)
