"""Vector arithmetic on pytrees, in at least float32."""

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import real_dtype, widen, zero_beside


def scalar(params: optax.Params, value: float = 0.0) -> jax.Array:
    """A number for a state, in the params' precision and on their devices."""
    return zero_beside(params, real_dtype(params)) + value


def dot(first: optax.Updates, second: optax.Updates) -> jax.Array:
    products = jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), first, second)
    return optax.tree.sum(products)


def square(vector: optax.Updates, weights: optax.Updates) -> jax.Array:
    """⟨v, weights·v⟩. A leaf's weight may be one number, which then costs no pass."""

    def of_leaf(leaf: jax.Array, weight: jax.Array) -> jax.Array:
        return dot(leaf, weight * leaf) if jnp.ndim(weight) else weight * dot(leaf, leaf)

    return optax.tree.sum(jax.tree.map(of_leaf, vector, weights))


def overlap(first: optax.Updates, second: optax.Updates) -> jax.Array:
    """Σ|a·b|: the size of a gradient along a move, free of units and of cancellation."""
    return dot(*jax.tree.map(jnp.abs, (first, second)))


def between(start: optax.Params, end: optax.Params) -> optax.Updates:
    return optax.tree.sub(widen(end), widen(start))


def after(params: optax.Params, updates: optax.Updates) -> optax.Params:
    return optax.tree.add(widen(params), updates)
