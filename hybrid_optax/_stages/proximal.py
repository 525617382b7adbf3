"""Proximal steps with a step size for each coordinate, and the projection onto a constraint."""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import all_finite, copy_like, epsilon, select, widen
from hybrid_optax._stages.vectors import between, scalar
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio


def shifted(params: optax.Params, step_sizes: optax.Updates, vector: optax.Updates) -> optax.Params:
    """Returns params + step_sizes·vector, for one step size or a pytree of them."""
    per_leaf = jax.tree.broadcast(step_sizes, params)
    return jax.tree.map(
        lambda x, t, v: x + (t * v).astype(x.dtype), widen(params), per_leaf, vector
    )


def proximal_gradient_step(
    penalty: Penalty, step_sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Params:
    """Returns prox(params − step_sizes·grad)."""
    return penalty.prox(shifted(params, optax.tree.scale(-1, step_sizes), grad), step_sizes)


def gradient_mapping(
    penalty: Penalty, step_sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Updates:
    """Returns (x − prox(x − η·grad))/η, which plays the role of the gradient for f + ψ."""
    move = between(proximal_gradient_step(penalty, step_sizes, params, grad), params)
    per_leaf = jax.tree.broadcast(step_sizes, params)
    return jax.tree.map(lambda s, t: ratio(s, t, 0).astype(s.dtype), move, per_leaf)


def project_if_constrained(penalty: Penalty | None, params: optax.Params) -> optax.Params:
    """Returns the params projected onto the penalty's constraint, if it has one.

    The projection is a prox with step size zero, which changes nothing for other penalties.
    """
    if penalty is None:
        return params

    def project(point: optax.Params) -> optax.Params:
        return copy_like(penalty.prox(point, scalar(params)), params)

    projected = project(widen(params))
    if not penalty.separable:
        # If rounding has lowered the sum, a projection onto a simplex spreads the deficit over the
        # zeros too. Projecting from slightly farther out keeps them at zero.
        relative_move = _l1_norm(between(params, projected)) / _l1_norm(widen(params)) + epsilon(
            params
        )
        from_outside = project(optax.tree.scale(1 + 4 * relative_move, widen(params)))
        has_more_zeros = _count_nonzero(from_outside) < _count_nonzero(projected)
        projected = select(
            has_more_zeros & (relative_move < epsilon(params) ** 0.5), from_outside, projected
        )
    return select(all_finite(projected), projected, params)


def _l1_norm(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.abs, tree))


def _count_nonzero(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.count_nonzero, tree))
