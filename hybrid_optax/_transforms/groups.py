"""The group lasso, with a step size for each coordinate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import require_static
from hybrid_optax._base.trees import pytree, real_dtype, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.shrinking import Mask, map_prox, map_weighted, spread_over, total
from hybrid_optax._transforms.step_rule import ratio

_NEWTON_STEPS = 12


@pytree
class _Groups:
    """The group of each place on a leaf's first axis."""

    labels: np.ndarray | jax.Array
    count: int = static()


def checked_groups(groups: Arrays) -> Arrays:
    def is_labels(node: object) -> bool:
        return isinstance(node, list | tuple) and all(np.isscalar(label) for label in node)

    def encoded(given: object) -> _Groups:
        if np.ndim(given) != 1 or not np.size(given):  # type: ignore[arg-type]
            raise ValueError(
                "`groups` must hold a label for each place on a leaf's first axis, such as "
                f"[0, 0, 1]; got {given!r}."
            )
        names, labels = np.unique(np.asarray(given), return_inverse=True)
        return _Groups(labels.astype(np.int32), len(names))

    require_static("groups", groups)
    return jax.tree.map(encoded, groups, is_leaf=is_labels)


class _Grouped:
    """Sums and maxima over the groups of one leaf, and the way back to its entries."""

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

    def spread(self, values: jax.Array) -> jax.Array:
        if self._groups is None:
            return values
        return values[self._groups.labels].reshape((-1,) + (1,) * (len(self._shape) - 1))

    def _reduce(
        self, values: Scalar, along: Callable[..., jax.Array], by_label: Callable[..., jax.Array]
    ) -> jax.Array:
        whole = jnp.broadcast_to(jnp.asarray(values, self._dtype), self._shape)
        if self._groups is None:
            return along(whole, None)
        rows = along(whole, tuple(range(1, whole.ndim)))
        return by_label(rows, self._groups.labels, self._groups.count)


def _root(squares: jax.Array) -> jax.Array:
    """With a finite derivative at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _shrunk(x: jax.Array, weight: Scalar, pull: Scalar, groups: _Groups | None) -> jax.Array:
    """z = x·r/(r + t), where t is each entry's threshold and r = ‖z‖ solves ‖x/(r + t)‖ = 1."""
    group = _Grouped(x, groups)
    threshold, size = pull * group.spread(group.max(weight)), jnp.abs(x)
    # Exact for equal thresholds, and otherwise too small.
    radius = jnp.maximum(_root(group.sum(size**2)) - group.max(threshold), 0)

    def newton(_: int, radius: jax.Array) -> jax.Array:
        """1/‖x/(r + t)‖ is concave and nearly straight in r, so the steps never overshoot."""
        inverse = ratio(1, group.spread(radius) + threshold, 0)
        squares = (size * inverse) ** 2
        summed = group.sum(squares)
        step = ratio(summed * (_root(summed) - 1), group.sum(squares * inverse), 0)
        return jnp.maximum(radius + step, 0)

    if jnp.ndim(pull):
        radius = jnp.maximum(radius, group.max(size - threshold))
        radius = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, radius)
    radius = group.spread(radius)
    return (x * ratio(radius, radius + threshold, 1)).astype(x.dtype)


def shrink_groups(
    strength: Scalar, groups: Arrays, mask: Mask, params: optax.Params, step_size: Scalar
) -> optax.Params:
    def of_leaf(x: jax.Array, weight: Scalar, size: Scalar, own: _Groups | None) -> jax.Array:
        return _shrunk(x, weight, strength * size, own)

    own = spread_over("groups", groups, params, _Groups)
    return map_prox(of_leaf, mask, params, step_size, own)


def group_value(strength: Scalar, groups: Arrays, mask: Mask, params: optax.Params) -> Scalar:
    def of_leaf(x: jax.Array, weight: Scalar, own: _Groups | None) -> jax.Array:
        group = _Grouped(x, own)
        return jnp.sum(group.max(weight) * _root(group.sum(jnp.abs(x) ** 2)))

    own = spread_over("groups", groups, params, _Groups)
    return strength * total(map_weighted(of_leaf, mask, params, own))
