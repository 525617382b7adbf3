"""The proximal maps and values of the elastic net and the group lasso, and their masks.

A mask includes or excludes each leaf of the params, or gives its entries weights in the penalty.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import require_static, weights_of
from hybrid_optax._base.trees import (
    Pure,
    as_pytree,
    fill_masked,
    pytree,
    real_dtype,
    split_by_mask,
    static,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

Mask: TypeAlias = Arrays | Callable[[optax.Params], Arrays]

_NEWTON_STEPS = 12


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


@pytree
class _Groups:
    """The partition of a leaf's first axis into groups.

    Attributes:
        labels: For each index on that axis, the number of its group, counted from 0.
        count: The number of groups.
    """

    labels: np.ndarray | jax.Array
    count: int = static()


def checked_groups(groups: Arrays) -> Arrays:
    """Validates a user's `groups`, and returns it with each list of labels as a `_Groups`."""

    def is_labels(node: object) -> bool:
        return isinstance(node, list | tuple) and all(np.isscalar(label) for label in node)

    def encode(given: object) -> _Groups:
        if np.ndim(given) != 1 or not np.size(given):  # type: ignore[arg-type]
            raise ValueError(
                "`groups` must hold a label for each place on a leaf's first axis, such as "
                f"[0, 0, 1]; got {given!r}."
            )
        names, labels = np.unique(np.asarray(given), return_inverse=True)
        return _Groups(labels.astype(np.int32), len(names))

    require_static("groups", groups)
    return jax.tree.map(encode, groups, is_leaf=is_labels)


class _GroupReducer:
    """Computes sums and maxima over each group of one leaf, and broadcasts them to its entries.

    If `groups` is None, the whole leaf is one group.
    """

    def __init__(self, leaf: jax.Array, groups: _Groups | None) -> None:
        if groups is not None and leaf.shape[:1] != groups.labels.shape:
            raise ValueError(
                f"`groups` has {len(groups.labels)} labels for a leaf of shape {leaf.shape}. Give "
                "one for each place on its first axis, or spare the leaf with `mask`."
            )
        self._shape, self._dtype, self._groups = leaf.shape, real_dtype(leaf), groups

    def sum(self, values: Scalar) -> jax.Array:
        return self._reduce(values, jnp.sum, jax.ops.segment_sum)

    def max(self, values: Scalar) -> jax.Array:
        return self._reduce(values, lambda x, axis: x.max(axis, initial=0), jax.ops.segment_max)

    def broadcast(self, values: jax.Array) -> jax.Array:
        if self._groups is None:
            return values
        return values[self._groups.labels].reshape((-1,) + (1,) * (len(self._shape) - 1))

    def _reduce(
        self,
        values: Scalar,
        reduce_axes: Callable[..., jax.Array],
        reduce_segments: Callable[..., jax.Array],
    ) -> jax.Array:
        whole = jnp.broadcast_to(jnp.asarray(values, self._dtype), self._shape)
        if self._groups is None:
            return reduce_axes(whole, None)
        rows = reduce_axes(whole, tuple(range(1, whole.ndim)))
        return reduce_segments(rows, self._groups.labels, self._groups.count)


def _safe_sqrt(squares: jax.Array) -> jax.Array:
    """Returns the square root, with a finite derivative at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _shrink_leaf(
    x: jax.Array, weight: Scalar, scaled_strength: Scalar, groups: _Groups | None
) -> jax.Array:
    """Applies the proximal map of the group lasso to one leaf.

    In each group the result is z = x·r/(r + t), where the norm r = ‖z‖ solves ‖x/(r + t)‖ = 1, or
    is 0 if there is no positive solution. An entry's threshold t is its group's weight times
    `scaled_strength`, which is the penalty's strength times the entry's step size.
    """
    group = _GroupReducer(x, groups)
    threshold, magnitude = scaled_strength * group.broadcast(group.max(weight)), jnp.abs(x)
    # This is r if the group's thresholds are equal, and otherwise a lower bound on r.
    group_norm = jnp.maximum(_safe_sqrt(group.sum(magnitude**2)) - group.max(threshold), 0)

    def newton(_: int, group_norm: jax.Array) -> jax.Array:
        """Takes a Newton step on 1/‖x/(r + t)‖ = 1.

        The left side is concave and nearly linear in r, so steps from below never overshoot.
        """
        inverse = ratio(1, group.broadcast(group_norm) + threshold, 0)
        squares = (magnitude * inverse) ** 2
        summed = group.sum(squares)
        step = ratio(summed * (_safe_sqrt(summed) - 1), group.sum(squares * inverse), 0)
        return jnp.maximum(group_norm + step, 0)

    if jnp.ndim(scaled_strength):
        group_norm = jnp.maximum(group_norm, group.max(magnitude - threshold))
        group_norm = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, group_norm)
    group_norm = group.broadcast(group_norm)
    return (x * ratio(group_norm, group_norm + threshold, 1)).astype(x.dtype)


def shrink_groups(
    strength: Scalar, groups: Arrays, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    """Applies the proximal map of the group lasso."""

    def per_leaf(x: jax.Array, weight: Scalar, step: Scalar, labels: _Groups | None) -> jax.Array:
        return _shrink_leaf(x, weight, strength * step, labels)

    leaf_groups = broadcast_to_leaves("groups", groups, params, _Groups)
    return map_prox(per_leaf, mask, params, step_size, leaf_groups)


def group_value(strength: Scalar, groups: Arrays, mask: Mask, params: optax.Params) -> Scalar:
    """Returns the group lasso penalty strength·Σ_g w_g·‖x_g‖."""

    def per_leaf(x: jax.Array, weight: Scalar, labels: _Groups | None) -> jax.Array:
        group = _GroupReducer(x, labels)
        return jnp.sum(group.max(weight) * _safe_sqrt(group.sum(jnp.abs(x) ** 2)))

    leaf_groups = broadcast_to_leaves("groups", groups, params, _Groups)
    return strength * sum_terms(map_weighted(per_leaf, mask, params, leaf_groups))
