"""Penalties and constraints, and the link that applies them."""

import inspect
from collections.abc import Callable

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative
from hybrid_optax._base.functions import Pure, as_pytree
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.groups import checked_groups, group_value, shrink_groups
from hybrid_optax._transforms.masking import has_masked, split_by_mask
from hybrid_optax._transforms.proximal import Penalty, Prox, proximal_step
from hybrid_optax._transforms.shrinking import (
    Mask,
    checked_mask,
    elastic_value,
    on_leaves,
    shrink,
)

__all__ = ["elastic_net", "group_lasso", "l1", "penalty", "projection", "proximal_step"]

_BOXES = (optax.projections.projection_box, optax.projections.projection_hypercube)
_SEPARABLE = (
    *_BOXES,
    optax.projections.projection_non_negative,
    optax.projections.projection_linf_ball,
)


def elastic_net(l1: ArrayLike, l2: ArrayLike, mask: Mask | None = None) -> Penalty:
    """ψ(x) = Σ w·(l1·|x| + l2/2·x²), with the weights w of `mask`. All of them can be traced."""
    settings = non_negative("l1", l1), non_negative("l2", l2), checked_mask(mask)
    return Penalty(Pure(shrink, settings), Pure(elastic_value, settings), separable=True)


def l1(strength: ArrayLike, mask: Mask | None = None) -> Penalty:
    """ψ(x) = strength·Σ w·|x|.

    Args:
        strength: It can be traced.
        mask: The weights w, by default 1. A pytree like the params, or like their upper levels, of
            True and False, numbers, or arrays that broadcast to their leaves. Or a function from
            the params to that.

    Examples:
        >>> import hybrid_optax as hx
        >>> lasso = hx.prox.l1(2.0, mask={"coef": True, "intercept": False})
        >>> float(lasso.value({"coef": -3.0, "intercept": 5.0}))
        6.0
    """
    return elastic_net(non_negative("strength", strength), 0.0, mask)


def group_lasso(strength: ArrayLike, groups: Arrays = None, mask: Mask | None = None) -> Penalty:
    """ψ(x) = strength·Σ_g w_g·‖x_g‖, which sets whole groups to zero.

    Args:
        strength: It can be traced.
        groups: A label of any kind for each place on a leaf's first axis, as one array or list, or
            as a dict of them like the params. By default, and for None, a leaf is one group.
        mask: As in `l1`. A group has the largest weight of its entries.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> penalty = hx.prox.group_lasso(1.0, groups=["city", "city", "age"])
        >>> [round(x, 3) for x in penalty.prox(jnp.array([3.0, 4.0, 2.0]), 2.5).tolist()]
        [1.5, 2.0, 0.0]

    References:
        Yuan and Lin, 2006, doi:10.1111/j.1467-9868.2005.00532.x.
    """
    settings = non_negative("strength", strength), checked_groups(groups), checked_mask(mask)
    return Penalty(Pure(shrink_groups, settings), Pure(group_value, settings), separable=True)


def penalty(
    prox: Prox, value: Callable[[optax.Params], Scalar], mask: Mask | None = None
) -> Penalty:
    """Your own ψ.

    Args:
        prox: `prox(params, step_size)`, the z that minimises ψ(z) + ‖z − params‖²/(2·step_size).
        value: `value(params)`, ψ itself, which runs add to the recorded loss.
        mask: True or False for each leaf, laid out as in `l1`. Both functions then find an empty
            `optax.MaskedNode` in the place of a leaf that is spared.
    """
    return on_leaves(Penalty(as_pytree("prox", prox), as_pytree("value", value)), mask)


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


def _takes_mask(project: Callable[..., optax.Params]) -> bool:
    parameters = inspect.signature(project).parameters.values()
    return any(each.name == "mask" or each.kind is each.VAR_KEYWORD for each in parameters)


def projection(project: Callable[..., optax.Params], *args: Arrays, **kwargs: Arrays) -> Penalty:
    """A constraint, from a function such as those in `optax.projections`. It adds no loss.

    Args:
        project: Called as `project(params, *args, **kwargs)`.
        *args: Numbers or pytrees of arrays. A box takes one number for all the params.
        **kwargs: Likewise. `mask` is as in `penalty`, unless `project` itself takes one.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> box = hx.prox.projection(optax.projections.projection_box, -1.0, 1.0)
        >>> float(box.prox(3.0, 0.1))
        1.0
    """
    function, bare = as_pytree("project", project), getattr(project, "func", project)
    mask = kwargs.pop("mask") if "mask" in kwargs and not _takes_mask(project) else None
    if bare in _BOXES:
        function = jax.tree_util.Partial(_leaf_by_leaf, function)
    whole = Penalty(Pure(_project, (function, args, kwargs)), Pure(_zero), bare in _SEPARABLE)
    return on_leaves(whole, mask)
