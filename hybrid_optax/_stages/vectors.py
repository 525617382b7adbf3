"""Vector arithmetic on pytrees, in at least float32."""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dot, real_dtype, widen, zero_on_devices_of


def scalar(params: optax.Params, value: float = 0.0) -> jax.Array:
    """Returns a real scalar for a state, in the params' precision and on their devices."""
    return zero_on_devices_of(params, real_dtype(params)) + value


def weighted_squared_norm(vector: optax.Updates, weights: optax.Updates) -> jax.Array:
    """Returns ⟨v, weights·v⟩. A leaf's weight may be one number, which saves a pass over it."""

    def of_leaf(leaf: jax.Array, weight: jax.Array) -> jax.Array:
        return real_dot(leaf, weight * leaf) if jnp.ndim(weight) else weight * real_dot(leaf, leaf)

    return optax.tree.sum(jax.tree.map(of_leaf, vector, weights))


def abs_dot(first: optax.Updates, second: optax.Updates) -> jax.Array:
    """Returns Σ|a·b| over all entries.

    It measures the size of a gradient along a move, whatever the units of the params and without
    cancellation.
    """
    return real_dot(*jax.tree.map(jnp.abs, (first, second)))


def between(start: optax.Params, end: optax.Params) -> optax.Updates:
    """Returns end − start."""
    return optax.tree.sub(widen(end), widen(start))


def after(params: optax.Params, updates: optax.Updates) -> optax.Params:
    """Returns params + updates."""
    return optax.tree.add(widen(params), updates)
