"""Proximal steps with a step size for each coordinate, and the projection onto a constraint."""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, copy_like, epsilon, select, widen
from hybrid_optax._stages.vectors import between, scalar
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio


def shifted(params: optax.Params, sizes: optax.Updates, vector: optax.Updates) -> optax.Params:
    """Returns params + sizes·vector, where `sizes` is one number or is shaped like the params."""
    each = jax.tree.broadcast(sizes, params)
    return jax.tree.map(lambda x, t, v: x + (t * v).astype(x.dtype), widen(params), each, vector)


def proximal_gradient_step(
    penalty: Penalty, sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Params:
    """Returns prox(params − sizes·grad)."""
    return penalty.prox(shifted(params, optax.tree.scale(-1, sizes), grad), sizes)


def gradient_mapping(
    penalty: Penalty, sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Updates:
    """Returns a proximal step's move over its size, which stands for the gradient of f + ψ."""
    move = between(proximal_gradient_step(penalty, sizes, params, grad), params)
    each = jax.tree.broadcast(sizes, params)
    return jax.tree.map(lambda s, t: ratio(s, t, 0).astype(s.dtype), move, each)


def feasible(penalty: Penalty | None, params: optax.Params) -> optax.Params:
    """A prox step of size zero, which is a constraint's projection and otherwise nothing."""
    if penalty is None:
        return params

    def project(point: optax.Params) -> optax.Params:
        return copy_like(penalty.prox(point, scalar(params)), params)

    projected = project(widen(params))
    if not penalty.separable:
        # What rounding has taken from its sum, a simplex spreads over the zeros too. From a little
        # farther out, it leaves them.
        moved = _total(between(params, projected)) / _total(widen(params)) + epsilon(params)
        from_outside = project(optax.tree.scale(1 + 4 * moved, widen(params)))
        has_more_zeros = _nonzeros(from_outside) < _nonzeros(projected)
        projected = select(
            has_more_zeros & (moved < epsilon(params) ** 0.5), from_outside, projected
        )
    return select(all_finite(projected), projected, params)


def _total(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.abs, tree))


def _nonzeros(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.count_nonzero, tree))
