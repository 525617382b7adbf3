"""A step size read from secants: pairs of a move s and the change d of a batch's gradient.

It needs no estimator in particular, only one that forms such a d. Its means are roots and its
formulas ratios, so that no square of the loss's unit is ever held. docs/untuned.md gives the
reason for each part.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import (
    copy_like,
    norm,
    real_dtype,
    select,
    split_exponent,
    times_power_of_two,
    zero_beside,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.first_moves import tiny_move

SAFETY = 0.3
SHORT_MEMORY = 0.1
CLEAR_CHANGE = 0.02  # A relative change of the gradient that rounding cannot explain.
_LONGEST_MEMORY = 2**-16  # Float32 would round away a smaller share.
_UNSEEN_MOVE, _UNSEEN_MOVE_FROM_ZERO = 0.1, 1e-3
_MOST_SHORTENING = 1e7
_ULPS_OF_CLIPPING = 16
_TRUSTED_REACH = 7 / 6


class Growth(NamedTuple):
    """The factors by which a step size may grow in one update, before and after it is found."""

    searching: float
    settled: float

    def next_step(
        self,
        step_size: jax.Array,
        found: jax.Array,
        *,
        limit: jax.Array,
        may_grow_to: Callable[[jax.Array], jax.Array],
        is_clear: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """Grows the step size up to `limit`, and returns it with the new `found`.

        The search ends when the limit binds, or when `is_clear` says that a step has changed the
        gradient by enough to measure curvature.
        """
        grown = step_size * jnp.where(found, self.settled, self.searching)
        wanted = jnp.where(may_grow_to(grown), grown, step_size)
        return jnp.minimum(wanted, limit), found | (limit < wanted) | is_clear


_GROWTH = Growth(searching=3.0, settled=1.1)


class Secant(NamedTuple):
    """‖s‖, ‖d‖, and the curvature along the move, |⟨d, s⟩|/‖s‖². All are zero without a move."""

    move: jax.Array
    change: jax.Array
    curvature: jax.Array


class Means(NamedTuple):
    """With f the trusted share: the mean of f·curvature, the RMS of f·‖d‖/‖s‖, and of curvature
    the plain mean."""

    trusted: jax.Array
    stretch: jax.Array
    curvature: jax.Array


class StepState(NamedTuple):
    """`step_size` is zero until there has been a direction. `found` ends its first, fast growth."""

    step_size: jax.Array
    found: jax.Array
    recent: Means
    lasting: Means


def init_step(params: optax.Params) -> StepState:
    def zero() -> jax.Array:
        return zero_beside(params, real_dtype(params))

    recent, lasting = (Means(zero(), zero(), zero()) for _ in range(2))
    return StepState(zero(), zero() != 0, recent, lasting)


def ratio(above: Scalar, below: Scalar, otherwise: Scalar) -> jax.Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), otherwise)


def at_most_one(above: Scalar, below: Scalar) -> jax.Array:
    return jnp.minimum(1, ratio(above, below, 1))


def long_memory(count: jax.Array) -> jax.Array:
    """The newest value's share in a mean over about the last third of the run."""
    return jnp.maximum(3 / (count.astype(float) + 3), _LONGEST_MEMORY)


def running_mean(mean: Scalar, value: jax.Array, share: Scalar) -> jax.Array:
    return (1 - share) * mean + share * value


def running_rms(rms: jax.Array, value: jax.Array, share: Scalar) -> jax.Array:
    return jnp.hypot(jnp.sqrt(1 - share) * rms, jnp.sqrt(share) * value)


def secant_of(move: optax.Updates, change: optax.Updates) -> Secant:
    """Coordinates that did not move are left out: a mask may be holding them."""
    change = jax.tree.map(lambda s, d: jnp.where(s == 0, 0, d), move, change)
    (s, s_exponent), (d, d_exponent) = map(split_exponent, jax.lax.stop_gradient((move, change)))
    product = optax.tree.sum(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), s, d))
    s_norm, d_norm = optax.tree.norm(s), optax.tree.norm(d)
    length = times_power_of_two(s_norm, s_exponent)
    along = times_power_of_two(ratio(jnp.abs(product), s_norm, 0), d_exponent)
    return Secant(length, times_power_of_two(d_norm, d_exponent), ratio(along, length, 0))


def length_of(tree: optax.Updates) -> jax.Array:
    return norm(jax.lax.stop_gradient(tree))


def is_clipped(length: jax.Array, earlier: jax.Array) -> jax.Array:
    """Only clipping, or a slope that never changes, gives two gradients the very same length."""
    return abs(length - earlier) < _ULPS_OF_CLIPPING * jnp.finfo(length.dtype).eps * length


def trusted_share(state: StepState, secant: Secant, safety: Scalar) -> jax.Array:
    """The share of d that the current step can bear. It is below 1 for a rare, steep batch."""
    bearable = ratio(_TRUSTED_REACH * safety * secant.move, state.step_size, jnp.inf)
    return jnp.where(state.found, at_most_one(bearable, secant.change), 1)


def observe(state: StepState, secant: Secant, trusted: Scalar, count: jax.Array) -> StepState:
    """Adds a secant to the means. Until the step is found, only the newest is clear of rounding."""

    def added(means: Means, share: Scalar) -> Means:
        share = jnp.where(state.found, share, 1)
        stretch = ratio(trusted * secant.change, secant.move, 0)
        new = Means(
            running_mean(means.trusted, trusted * secant.curvature, share),
            running_rms(means.stretch, stretch, share),
            running_mean(means.curvature, secant.curvature, share),
        )
        return select(secant.move > 0, copy_like(new, means), means)

    return state._replace(
        recent=added(state.recent, SHORT_MEMORY), lasting=added(state.lasting, long_memory(count))
    )


def stable_step(state: StepState, safety: Scalar) -> jax.Array:
    """safety·E|⟨d, s⟩|/E‖d‖² by the more wary memory; infinite while no curvature is known."""

    def step(means: Means) -> jax.Array:
        alignment = ratio(means.trusted, means.stretch, 0)
        return jnp.where(alignment > 0, ratio(alignment, means.stretch, 0), jnp.inf)

    return safety * jnp.minimum(step(state.recent), step(state.lasting))


def newton_step(state: StepState) -> jax.Array:
    """One over the mean curvature along the moves, which no noise across them lowers."""
    return ratio(1, jnp.maximum(state.recent.curvature, state.lasting.curvature), jnp.inf)


def grow(
    state: StepState,
    secant: Secant,
    limit: jax.Array,
    direction: jax.Array,
    size: jax.Array,
    least_move: Scalar,
) -> StepState:
    """The next step, at most `limit` unless `least_move` needs more.

    `direction` is ‖v‖ and `size` is ‖x‖.
    """
    first = ratio(tiny_move(size), direction, 0)
    # Where rounding or a later link swallows the step, nothing else would end its growth.
    longest = jnp.where(
        secant.move > 0,
        jnp.minimum(_MOST_SHORTENING * secant.move, jnp.finfo(size.dtype).max ** 0.5),
        jnp.where(size > 0, _UNSEEN_MOVE * size, _UNSEEN_MOVE_FROM_ZERO),
    )
    has_step = state.step_size > 0

    def may_grow_to(grown: jax.Array) -> jax.Array:
        return has_step & (direction > 0) & (grown * direction <= longest) & jnp.isfinite(grown)

    step_size, found = _GROWTH.next_step(
        jnp.where(has_step, state.step_size, first),
        state.found,
        limit=limit,
        may_grow_to=may_grow_to,
        is_clear=secant.change > CLEAR_CHANGE * direction,
    )
    step_size = jnp.maximum(step_size, ratio(least_move, direction, 0))
    return copy_like(state._replace(step_size=step_size, found=found), state)
