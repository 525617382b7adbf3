"""Penalties and constraints, and the proximal step that applies them in an Optax chain."""

import inspect
from collections.abc import Callable

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative
from hybrid_optax._base.trees import Pure, as_pytree, has_masked, split_by_mask
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.penalties import (
    Mask,
    checked_groups,
    checked_mask,
    elastic_value,
    group_value,
    restrict_to_mask,
    shrink,
    shrink_groups,
)
from hybrid_optax._transforms.proximal import Penalty, Prox, proximal_step

__all__ = ["elastic_net", "group_lasso", "l1", "penalty", "projection", "proximal_step"]

_BOXES = (optax.projections.projection_box, optax.projections.projection_hypercube)
_SEPARABLE = (
    *_BOXES,
    optax.projections.projection_non_negative,
    optax.projections.projection_linf_ball,
)


def elastic_net(l1: ArrayLike, l2: ArrayLike, mask: Mask | None = None) -> Penalty:
    """Returns the elastic net penalty ψ(x) = Σ w·(l1·|x| + l2/2·x²).

    Args:
        l1: The strength of the L1 term, at least 0. It can be traced.
        l2: The strength of the squared L2 term, at least 0. It can be traced.
        mask: The weights w, as in `hx.prox.l1`. They can be traced.

    Returns:
        A penalty with `prox(params, step_size)` and `value(params)`, for use in `proximal_step`,
        `hx.minimize` or `hx.methods.proximal`.

    Examples:
        >>> import hybrid_optax as hx
        >>> penalty = hx.prox.elastic_net(l1=1.0, l2=2.0)
        >>> float(penalty.prox(3.0, 0.5))  # (3 - 0.5 * 1) / (1 + 0.5 * 2)
        1.25
    """
    settings = non_negative("l1", l1), non_negative("l2", l2), checked_mask(mask)
    return Penalty(Pure(shrink, settings), Pure(elastic_value, settings), separable=True)


def l1(strength: ArrayLike, mask: Mask | None = None) -> Penalty:
    """Returns the lasso penalty ψ(x) = strength·Σ w·|x|.

    Args:
        strength: The strength of the penalty, at least 0. It can be traced.
        mask: The weights w, by default 1. It is a pytree with the structure of the params or of a
            prefix of them, or a function from the params to such a pytree. Each leaf is True,
            False, a number, or an array that broadcasts to the matching params.

    Returns:
        A penalty with `prox(params, step_size)` and `value(params)`, for use in `proximal_step`,
        `hx.minimize` or `hx.methods.proximal`.

    Examples:
        >>> import hybrid_optax as hx
        >>> lasso = hx.prox.l1(2.0, mask={"coef": True, "intercept": False})
        >>> float(lasso.value({"coef": -3.0, "intercept": 5.0}))
        6.0
    """
    return elastic_net(non_negative("strength", strength), 0.0, mask)


def group_lasso(strength: ArrayLike, groups: Arrays = None, mask: Mask | None = None) -> Penalty:
    """Returns the group lasso penalty ψ(x) = strength·Σ_g w_g·‖x_g‖, which zeroes whole groups.

    Args:
        strength: The strength of the penalty, at least 0. It can be traced.
        groups: A group label, of any type, for each index on a leaf's first axis. Give one array or
            list, or a dict of them with the structure of the params. By default, and wherever it
            is None, a whole leaf is one group.
        mask: The weights, as in `l1`. A group's weight w_g is the largest among its entries.

    Returns:
        A penalty with `prox(params, step_size)` and `value(params)`, for use in `proximal_step`,
        `hx.minimize` or `hx.methods.proximal`.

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
    """Returns a custom penalty ψ, given its proximal map and its value.

    Args:
        prox: `prox(params, step_size)`, the z that minimizes ψ(z) + ‖z − params‖²/(2·step_size).
        value: `value(params)`, which returns ψ(params). Runs add it to the recorded loss.
        mask: True or False for each leaf, laid out as in `l1`. Both functions then receive an
            empty `optax.MaskedNode` in place of each excluded leaf.

    Returns:
        A penalty with `prox(params, step_size)` and `value(params)`, for use in `proximal_step`,
        `hx.minimize` or `hx.methods.proximal`.

    Examples:
        >>> import hybrid_optax as hx
        >>> ridge = hx.prox.penalty(lambda x, step: x / (1 + step), lambda x: x**2 / 2)
        >>> float(ridge.prox(3.0, 0.5)), float(ridge.value(3.0))
        (2.0, 4.5)
    """
    return restrict_to_mask(Penalty(as_pytree("prox", prox), as_pytree("value", value)), mask)


def _project(
    project: Callable[..., optax.Params],
    args: Arrays,
    kwargs: Arrays,
    params: optax.Params,
    step_size: Scalar,
) -> optax.Params:
    """Applies a constraint's proximal map, which is its projection whatever the step size."""
    if has_masked(params):
        args = [_mask_like_params(params, arg) for arg in args]
        kwargs = {name: _mask_like_params(params, arg) for name, arg in kwargs.items()}
    return project(params, *args, **kwargs)


def _mask_like_params(params: optax.Params, argument: Arrays) -> Arrays:
    """Masks `argument` like `params` if it is shaped like the full model, or else returns it."""
    try:
        return split_by_mask(params, argument)[0]
    except ValueError:
        return argument


def _leaf_by_leaf(
    project: Callable[..., optax.Params], params: optax.Params, *args: Arrays, **kwargs: Arrays
) -> optax.Params:
    """Applies a box projection to each leaf separately, with the bounds broadcast to the leaves.

    Optax's box projections need a bound for each leaf. Here one number can bound a whole subtree.
    """
    leaves, structure = jax.tree.flatten(params)
    bounds = [jax.tree.leaves(jax.tree.broadcast(x, params)) for x in (*args, *kwargs.values())]

    def per_leaf(leaf: jax.Array, *limits: jax.Array) -> jax.Array:
        return project(
            leaf, *limits[: len(args)], **dict(zip(kwargs, limits[len(args) :], strict=True))
        )

    return jax.tree.unflatten(structure, map(per_leaf, leaves, *bounds))


def _zero(params: optax.Params) -> Scalar:
    """Returns the value of a constraint, which adds nothing to the loss."""
    return 0.0


def _takes_mask(project: Callable[..., optax.Params]) -> bool:
    parameters = inspect.signature(project).parameters.values()
    return any(p.name == "mask" or p.kind is p.VAR_KEYWORD for p in parameters)


def projection(project: Callable[..., optax.Params], *args: Arrays, **kwargs: Arrays) -> Penalty:
    """Returns a constraint, given a projection such as those in `optax.projections`.

    Args:
        project: The projection, called as `project(params, *args, **kwargs)`.
        *args: Further arguments of `project`: numbers or pytrees of arrays. For a box, one number
            can serve as the bound of all params.
        **kwargs: Keyword arguments of `project`, of the same kinds. `mask` selects leaves as in
            `penalty`, unless `project` itself accepts a `mask`.

    Returns:
        A penalty whose `prox` is the projection and whose `value` is 0, so that it adds nothing to
        the loss.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> box = hx.prox.projection(optax.projections.projection_box, -1.0, 1.0)
        >>> float(box.prox(3.0, 0.1))
        1.0
    """
    function, unwrapped = as_pytree("project", project), getattr(project, "func", project)
    mask = kwargs.pop("mask") if "mask" in kwargs and not _takes_mask(project) else None
    if unwrapped in _BOXES:
        function = jax.tree_util.Partial(_leaf_by_leaf, function)
    constraint = Penalty(
        Pure(_project, (function, args, kwargs)), Pure(_zero), unwrapped in _SEPARABLE
    )
    return restrict_to_mask(constraint, mask)
