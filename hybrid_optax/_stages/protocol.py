"""What the parts share: how they learn where in a stage they are, and wrap one another."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import copy_like, real_dtype, widen, zero_beside

Extras: TypeAlias = Mapping[str, object]
Update: TypeAlias = tuple[optax.Updates, optax.OptState]
Phase: TypeAlias = Callable[[optax.Updates, optax.OptState, optax.Params, Extras], Update]

_MOST_MISFIT = 4.0


class Trial(NamedTuple):
    """Where the last stage led, be it kept or not, and the share of its move that was taken."""

    params: optax.Params
    grad: optax.Updates
    reach: jax.Array

    def stretching(self, slope: jax.Array, bend: jax.Array) -> jax.Array:
        """A damped factor for the next move, by how much farther along this one its least loss lay.

        `slope` is the loss's along the move at its start, and `bend` is how much that rose.
        """
        misfit = self.reach * -slope / bend
        return jnp.sqrt(jnp.clip(misfit, 1 / _MOST_MISFIT, _MOST_MISFIT))


def staged(
    owner: str, init: optax.TransformInitFn, at_snapshot: Phase, within_stage: Phase
) -> optax.GradientTransformationExtraArgs:
    """A transformation with one rule for a snapshot and one for the steps after it."""

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> Update:
        if params is None or "restart" not in extra_args:
            raise ValueError(
                f"{owner} needs `params` and `restart`. Begin each stage with: "
                "tx.update(full_gradient, state, params, restart=True, value=full_loss)"
            )

        def take(restart: bool) -> Update:
            phase = at_snapshot if restart else within_stage
            moved = phase(updates, state, params, extra_args | {"restart": restart})
            return copy_like(moved, (widen(params), state))

        restart = extra_args["restart"]
        if is_traced(restart):
            return jax.lax.cond(restart, lambda: take(True), lambda: take(False))
        return take(bool(restart))

    return optax.GradientTransformationExtraArgs(init, update)


def ends_stage(owner: str, extra_args: Extras) -> jax.Array:
    if "ends_stage" not in extra_args:
        raise ValueError(
            f"{owner} needs `ends_stage` in every update but a restart: true for the last one "
            "before the next snapshot."
        )
    return jnp.asarray(cast(bool, extra_args["ends_stage"]), bool)


def scalar(params: optax.Params, value: float = 0.0) -> jax.Array:
    """A number for a state, in the params' precision and on their devices."""
    return zero_beside(params, real_dtype(params)) + value


def epsilon(params: optax.Params) -> float:
    """The rounding of the coarsest leaf."""
    return max(float(jnp.finfo(jnp.result_type(x)).eps) for x in jax.tree.leaves(params))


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
