"""The group lasso's value and proximal map, which accepts a step size for each coordinate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import require_static
from hybrid_optax._base.trees import pytree, real_dtype, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.shrinking import (
    Mask,
    broadcast_to_leaves,
    map_prox,
    map_weighted,
    sum_terms,
)
from hybrid_optax._transforms.step_rule import ratio

_NEWTON_STEPS = 12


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
