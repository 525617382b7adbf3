"""The weights that a mask gives the params, and the elastic net under them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.arrays import weights_of
from hybrid_optax._base.functions import Pure, as_pytree
from hybrid_optax._base.trees import pytree, real_dtype, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.masking import filled_in, split_by_mask
from hybrid_optax._transforms.proximal import Penalty

Mask: TypeAlias = Arrays | Callable[[optax.Params], Arrays]


@pytree
class _Switch:
    """True or False as part of the structure, so that it is still known inside `jit`."""

    on: bool = static()


def _is_switch(node: object) -> bool:
    return isinstance(node, _Switch)


def checked_mask(mask: Mask | None) -> Mask:
    def checked(path: jax.tree_util.KeyPath, leaf: object) -> Arrays:
        if isinstance(leaf, bool | np.bool_):
            return _Switch(bool(leaf))
        return weights_of(f"mask{jax.tree_util.keystr(path)}", leaf)

    # A model can be both callable and a pytree of flags.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        return as_pytree("mask", mask)
    return jax.tree.map_with_path(checked, True if mask is None else mask)


def spread_over(name: str, tree: Arrays, params: optax.Params, kind: type) -> list[Arrays]:
    """What `tree`, whose leaves may be of the type `kind`, holds for each leaf of the params."""
    own, structure = jax.tree.flatten(tree, lambda node: node is None or isinstance(node, kind))
    try:
        branches = structure.flatten_up_to(params)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"`{name}` must be laid out like the params, {jax.tree.structure(params)}, or like "
            f"their upper levels; got {structure}."
        ) from None
    return [
        each for each, branch in zip(own, branches, strict=True) for _ in jax.tree.leaves(branch)
    ]


def _entries(mask: Mask, params: optax.Params) -> list[Arrays]:
    given = checked_mask(mask(params)) if isinstance(mask, jax.tree_util.Partial) else mask
    entries = spread_over("mask", given, params, _Switch)
    if any(entry is None for entry in entries):
        raise ValueError("`mask` holds None. Use False to spare a leaf, and True to include it.")
    return entries


def map_weighted(
    function: Callable[..., jax.Array], mask: Mask, params: optax.Params, *others: list[Arrays]
) -> list[jax.Array | None]:
    """`function(leaf, weights, *others)` for each leaf, or None for one that is spared."""

    def of_leaf(leaf: jax.Array, entry: Arrays, *own: Arrays) -> jax.Array | None:
        leaf = jnp.asarray(leaf)
        if _is_switch(entry):
            return function(leaf, 1, *own) if entry.on else None
        pairs = zip(entry.shape[::-1], leaf.shape[::-1], strict=False)
        if entry.ndim > leaf.ndim or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(
                f"`mask` has weights of shape {entry.shape} for a leaf of shape {leaf.shape}. "
                "Make them broadcast to it, as with weights[:, None] for one a row."
            )
        return function(leaf, jnp.asarray(entry, real_dtype(leaf)), *own)

    return list(map(of_leaf, jax.tree.leaves(params), _entries(mask, params), *others))


def map_prox(
    function: Callable[..., jax.Array],
    mask: Mask,
    params: optax.Params,
    step_size: Scalar,
    *others: list[Arrays],
) -> optax.Params:
    """The params with `function(leaf, weights, step size, *others)` for each leaf not spared."""
    leaves, structure = jax.tree.flatten(params)
    sizes = jax.tree.leaves(jax.tree.broadcast(step_size, params))
    moved = zip(map_weighted(function, mask, params, sizes, *others), leaves, strict=True)
    return jax.tree.unflatten(structure, [old if new is None else new for new, old in moved])


def total(terms: list[jax.Array | None]) -> Scalar:
    return sum((term for term in terms if term is not None), 0.0)


def shrink(
    l1: Scalar, l2: Scalar, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    def of_leaf(x: jax.Array, weight: Scalar, size: Scalar) -> jax.Array:
        threshold = size * weight * l1
        shrunk = jnp.sign(x) * jnp.maximum(jnp.abs(x) - threshold, 0)
        # An entry with no weight is free to move, and its derivative must say so at 0 too.
        return jnp.where((x == 0) & (threshold == 0), x, shrunk) / (1 + size * weight * l2)

    return map_prox(of_leaf, mask, params, step_size)


def elastic_value(l1: Scalar, l2: Scalar, mask: Mask, params: optax.Params) -> Scalar:
    def of_leaf(x: jax.Array, weight: Scalar) -> jax.Array:
        return l1 * jnp.sum(weight * jnp.abs(x)) + l2 / 2 * jnp.sum(weight * jnp.abs(x) ** 2)

    return total(map_weighted(of_leaf, mask, params))


def on_leaves(penalty: Penalty, mask: Mask | None) -> Penalty:
    """Any penalty, on the leaves for which `mask` is True."""
    if mask is None:
        return penalty
    settings = penalty, checked_mask(mask)
    return Penalty(Pure(_masked_prox, settings), Pure(_masked_value, settings), penalty.separable)


def _included(mask: Mask, params: optax.Params) -> optax.Params:
    entries, (leaves, structure) = _entries(mask, params), jax.tree.flatten(params)
    if not all(map(_is_switch, entries)):
        raise ValueError(
            "For a constraint or a penalty of your own, `mask` must hold True and False only. "
            "Put any weights into the function."
        )
    pairs = zip(leaves, entries, strict=True)
    return jax.tree.unflatten(structure, [x if own.on else optax.MaskedNode() for x, own in pairs])


def _masked_prox(
    penalty: Penalty, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    part = _included(mask, params)
    sizes = (
        step_size if jax.tree_util.all_leaves([step_size]) else split_by_mask(part, step_size)[0]
    )
    return filled_in(penalty.prox(part, sizes), params)


def _masked_value(penalty: Penalty, mask: Mask, params: optax.Params) -> Scalar:
    return penalty.value(_included(mask, params))
