"""Penalties and constraints, and the link that applies them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative
from hybrid_optax._base.functions import Pure, as_pytree
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.masking import has_masked, split_by_mask
from hybrid_optax._transforms.proximal import Penalty, penalty, proximal_step

__all__ = ["elastic_net", "l1", "penalty", "projection", "proximal_step"]

_BOXES = (optax.projections.projection_box, optax.projections.projection_hypercube)
_SEPARABLE = (
    *_BOXES,
    optax.projections.projection_non_negative,
    optax.projections.projection_linf_ball,
)


def _shrink(l1: Scalar, l2: Scalar, params: optax.Params, step_size: Scalar) -> optax.Params:
    def shrink(x: jax.Array, size: Scalar) -> jax.Array:
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - size * l1, 0) / (1 + size * l2)

    return jax.tree.map(shrink, params, jax.tree.broadcast(step_size, params))


def _elastic_value(l1: Scalar, l2: Scalar, params: optax.Params) -> Scalar:
    return l1 * optax.tree.norm(params, ord=1) + l2 / 2 * optax.tree.norm(params, squared=True)


def elastic_net(l1: ArrayLike, l2: ArrayLike) -> Penalty:
    """ψ(x) = l1·‖x‖₁ + l2/2·‖x‖², over every leaf. Both strengths can be swept."""
    strengths = non_negative("l1", l1), non_negative("l2", l2)
    return Penalty(Pure(_shrink, strengths), Pure(_elastic_value, strengths), separable=True)


def l1(strength: ArrayLike) -> Penalty:
    """ψ(x) = strength·‖x‖₁, over every leaf."""
    return elastic_net(non_negative("strength", strength), 0.0)


def _project(
    project: Callable[..., optax.Params],
    args: Arrays,
    kwargs: Arrays,
    params: optax.Params,
    step_size: Scalar,
) -> optax.Params:
    if has_masked(params):
        args = [_own_part(params, arg) for arg in args]
        kwargs = {name: _own_part(params, arg) for name, arg in kwargs.items()}
    return project(params, *args, **kwargs)


def _own_part(params: optax.Params, argument: Arrays) -> Arrays:
    """Under a mask, an argument shaped like the whole model is masked as the params are."""
    try:
        return split_by_mask(params, argument)[0]
    except ValueError:
        return argument


def _leaf_by_leaf(
    project: Callable[..., optax.Params], params: optax.Params, *args: Arrays, **kwargs: Arrays
) -> optax.Params:
    """Optax's boxes need a bound for each leaf. This way one number serves a whole branch."""
    leaves, structure = jax.tree.flatten(params)
    bounds = [jax.tree.leaves(jax.tree.broadcast(x, params)) for x in (*args, *kwargs.values())]

    def of_leaf(leaf: jax.Array, *own: jax.Array) -> jax.Array:
        return project(leaf, *own[: len(args)], **dict(zip(kwargs, own[len(args) :], strict=True)))

    return jax.tree.unflatten(structure, map(of_leaf, leaves, *bounds))


def _zero(params: optax.Params) -> Scalar:
    return 0.0


def projection(project: Callable[..., optax.Params], *args: Arrays, **kwargs: Arrays) -> Penalty:
    """A constraint, from a function such as those in `optax.projections`. It adds no loss.

    Args:
        project: Called as `project(params, *args, **kwargs)`.
        *args: Numbers or pytrees of arrays. A box takes one number for all the params.
        **kwargs: Likewise.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> box = hx.prox.projection(optax.projections.projection_box, -1.0, 1.0)
        >>> float(box.prox(3.0, 0.1))
        1.0
    """
    function, bare = as_pytree("project", project), getattr(project, "func", project)
    if bare in _BOXES:
        function = jax.tree_util.Partial(_leaf_by_leaf, function)
    return Penalty(Pure(_project, (function, args, kwargs)), Pure(_zero), bare in _SEPARABLE)
