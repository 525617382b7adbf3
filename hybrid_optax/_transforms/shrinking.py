"""The masks of penalties, and the proximal map and value of the elastic net.

A mask includes or excludes each leaf of the params, or gives its entries weights in the penalty.
"""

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
from hybrid_optax._transforms.masking import fill_masked, split_by_mask
from hybrid_optax._transforms.proximal import Penalty

Mask: TypeAlias = Arrays | Callable[[optax.Params], Arrays]


@pytree
class _Switch:
    """A boolean leaf of a mask, held in the tree structure so that it stays static under `jit`.

    Attributes:
        on: Whether the penalty applies to the matching params.
    """

    on: bool = static()


def _is_switch(node: object) -> bool:
    return isinstance(node, _Switch)


def checked_mask(mask: Mask | None) -> Mask:
    """Validates a user's mask, and returns it as a pytree that can pass through `jit`.

    Booleans become `_Switch` nodes and numbers become arrays of weights. None includes every leaf.
    """

    def checked(path: jax.tree_util.KeyPath, leaf: object) -> Arrays:
        if isinstance(leaf, bool | np.bool_):
            return _Switch(bool(leaf))
        return weights_of(f"mask{jax.tree_util.keystr(path)}", leaf)

    # A mask in the form of a model is callable too, but its leaves are flags.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        return as_pytree("mask", mask)
    return jax.tree.map_with_path(checked, True if mask is None else mask)


def broadcast_to_leaves(
    name: str, tree: Arrays, params: optax.Params, leaf_type: type
) -> list[Arrays]:
    """Returns the entry of `tree` that applies to each leaf of the params.

    `tree` is a prefix of the params, in which None and instances of `leaf_type` count as leaves.
    `name` is the user's argument, for the error message.
    """
    entries, structure = jax.tree.flatten(
        tree, lambda node: node is None or isinstance(node, leaf_type)
    )
    try:
        branches = structure.flatten_up_to(params)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"`{name}` must be laid out like the params, {jax.tree.structure(params)}, or like "
            f"their upper levels; got {structure}."
        ) from None
    return [
        entry
        for entry, branch in zip(entries, branches, strict=True)
        for _ in jax.tree.leaves(branch)
    ]


def _mask_entries(mask: Mask, params: optax.Params) -> list[Arrays]:
    """Returns a `_Switch` or an array of weights for each leaf of the params."""
    given = checked_mask(mask(params)) if isinstance(mask, jax.tree_util.Partial) else mask
    entries = broadcast_to_leaves("mask", given, params, _Switch)
    if any(entry is None for entry in entries):
        raise ValueError("`mask` holds None. Use False to spare a leaf, and True to include it.")
    return entries


def map_weighted(
    function: Callable[..., jax.Array], mask: Mask, params: optax.Params, *others: list[Arrays]
) -> list[jax.Array | None]:
    """Returns `function(leaf, weights, *others)` for each leaf, or None where the mask excludes it.

    Each of `others` is a list with one item per leaf.
    """

    def per_leaf(leaf: jax.Array, entry: Arrays, *args: Arrays) -> jax.Array | None:
        leaf = jnp.asarray(leaf)
        if _is_switch(entry):
            return function(leaf, 1, *args) if entry.on else None
        pairs = zip(entry.shape[::-1], leaf.shape[::-1], strict=False)
        if entry.ndim > leaf.ndim or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(
                f"`mask` has weights of shape {entry.shape} for a leaf of shape {leaf.shape}. "
                "Make them broadcast to it, as with weights[:, None] for one a row."
            )
        return function(leaf, jnp.asarray(entry, real_dtype(leaf)), *args)

    return list(map(per_leaf, jax.tree.leaves(params), _mask_entries(mask, params), *others))


def map_prox(
    function: Callable[..., jax.Array],
    mask: Mask,
    params: optax.Params,
    step_size: Scalar,
    *others: list[Arrays],
) -> optax.Params:
    """Replaces each leaf included by `mask` with `function(leaf, weights, step, *others)`."""
    leaves, structure = jax.tree.flatten(params)
    step_sizes = jax.tree.leaves(jax.tree.broadcast(step_size, params))
    pairs = zip(map_weighted(function, mask, params, step_sizes, *others), leaves, strict=True)
    return jax.tree.unflatten(structure, [old if new is None else new for new, old in pairs])


def sum_terms(terms: list[jax.Array | None]) -> Scalar:
    return sum((term for term in terms if term is not None), 0.0)


def shrink(
    l1: Scalar, l2: Scalar, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    """Applies the proximal map of the elastic net: soft thresholding, then ridge shrinkage."""

    def per_leaf(x: jax.Array, weight: Scalar, step: Scalar) -> jax.Array:
        threshold = step * weight * l1
        shrunk = jnp.sign(x) * jnp.maximum(jnp.abs(x) - threshold, 0)
        # With a zero threshold, thresholding is the identity, whose derivative is 1 at x = 0 too.
        return jnp.where((x == 0) & (threshold == 0), x, shrunk) / (1 + step * weight * l2)

    return map_prox(per_leaf, mask, params, step_size)


def elastic_value(l1: Scalar, l2: Scalar, mask: Mask, params: optax.Params) -> Scalar:
    """Returns the elastic net penalty Σ w·(l1·|x| + l2/2·|x|²), with the weights w of `mask`."""

    def per_leaf(x: jax.Array, weight: Scalar) -> jax.Array:
        return l1 * jnp.sum(weight * jnp.abs(x)) + l2 / 2 * jnp.sum(weight * jnp.abs(x) ** 2)

    return sum_terms(map_weighted(per_leaf, mask, params))


def restrict_to_mask(penalty: Penalty, mask: Mask | None) -> Penalty:
    """Returns `penalty` restricted to the leaves for which `mask` is True."""
    if mask is None:
        return penalty
    settings = penalty, checked_mask(mask)
    return Penalty(Pure(_masked_prox, settings), Pure(_masked_value, settings), penalty.separable)


def _included_params(mask: Mask, params: optax.Params) -> optax.Params:
    """Returns the params with an `optax.MaskedNode` in place of each leaf that `mask` excludes."""
    entries, (leaves, structure) = _mask_entries(mask, params), jax.tree.flatten(params)
    if not all(map(_is_switch, entries)):
        raise ValueError(
            "For a constraint or a penalty of your own, `mask` must hold True and False only. "
            "Put any weights into the function."
        )
    pairs = zip(leaves, entries, strict=True)
    return jax.tree.unflatten(
        structure, [x if entry.on else optax.MaskedNode() for x, entry in pairs]
    )


def _masked_prox(
    penalty: Penalty, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    part = _included_params(mask, params)
    step_sizes = (
        step_size if jax.tree_util.all_leaves([step_size]) else split_by_mask(part, step_size)[0]
    )
    return fill_masked(penalty.prox(part, step_sizes), params)


def _masked_value(penalty: Penalty, mask: Mask, params: optax.Params) -> Scalar:
    return penalty.value(_included_params(mask, params))
