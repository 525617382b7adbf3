"""Step sizes from secant pairs, with the running means and first moves that they need.

A secant pair is a move s = x − x_prev and the change d = g(x) − g(x_prev) of one batch's gradient.
The rule works with any estimator that forms such a d. It stores root mean squares and computes
with ratios, so that it never holds a number in the squared units of the loss, which could overflow
or underflow. See docs/reference/untuned.md.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import moved
from hybrid_optax._base.trees import (
    copy_like,
    norm,
    real_dot,
    real_dtype,
    select,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.closures import PackedClosures, has_any
from hybrid_optax._transforms.hybrid import HybridState
from hybrid_optax._transforms.packing import map_stacked

SAFETY = 0.3
# The rate of a running mean is the weight of its newest value.
SHORT_MEAN_RATE = 0.1
MEDIUM_MEAN_RATE = 0.03  # The rate of a medium-term mean.
MEASURABLE_CHANGE = 0.02  # A relative change of the gradient that rounding cannot explain.
_MIN_MEAN_RATE = 2**-16  # Float32 would round away the update of a slower mean.
# If the last update moved nothing, the step may grow until the move is this long: relative to ‖x‖,
# or absolute at x = 0.
_MAX_MOVE_IF_STUCK, _MAX_MOVE_IF_STUCK_AT_ZERO = 0.1, 1e-3
_MAX_MOVE_RATIO = 1e7  # The step may grow until it requests this multiple of the last actual move.
_CLIPPING_ULPS = 16  # Norms that agree to this many units in the last place count as equal.
_CORRECTION_LIMIT = 7 / 6  # d is clipped so that η·‖d‖/‖s‖ is at most this multiple of `safety`.

_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-6, 1e-12  # Relative to ‖x‖, and absolute at x = 0.
_ROUNDING_TOLERANCE = 1e-5  # A relative change of the gradient this small is not taken for noise.
_SEARCH_GROWTH, _MAX_TRIALS, _MAX_GRADIENT_CHANGE = 3.0, 64, 0.2


class Growth(NamedTuple):
    """The largest factors by which a step size may grow in one update.

    Attributes:
        searching: The factor during the initial search for the scale of the step size.
        settled: The factor after that search.
    """

    searching: float
    settled: float

    def next_step(
        self,
        step_size: jax.Array,
        found: jax.Array,
        *,
        limit: jax.Array,
        may_grow_to: Callable[[jax.Array], jax.Array],
        is_measurable: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the next step size, at most `limit`, and whether the initial search has ended.

        `found` says whether the search had ended before. It ends when the limit binds, or when
        `is_measurable` says that a step has changed the gradient by enough to measure curvature.
        The step size grows only if `may_grow_to` accepts the larger value.
        """
        grown = step_size * jnp.where(found, self.settled, self.searching)
        proposed = jnp.where(may_grow_to(grown), grown, step_size)
        return jnp.minimum(proposed, limit), found | (limit < proposed) | is_measurable


_GROWTH = Growth(searching=3.0, settled=1.1)


class SgdSecant(NamedTuple):
    """The scalars of one secant pair. All are zero if the params did not move.

    Attributes:
        move_norm: ‖s‖.
        change_norm: ‖d‖.
        curvature: The curvature along the move, |⟨d, s⟩|/‖s‖².
    """

    move_norm: jax.Array
    change_norm: jax.Array
    curvature: jax.Array


class Means(NamedTuple):
    """Running means over the secant pairs, where f is the `correction_clip_factor` of each.

    Attributes:
        trusted: The mean of f·curvature, which is the curvature that the clipped d shows.
        stretch: The root mean square of f·‖d‖/‖s‖, a local Lipschitz constant of the gradient.
        curvature: The mean curvature along the moves, without clipping.
    """

    trusted: jax.Array
    stretch: jax.Array
    curvature: jax.Array


class StepState(NamedTuple):
    """State of the step size rule.

    Attributes:
        step_size: η. It is zero until the gradient estimate has been non-zero.
        found: Whether the initial search, in which η grows quickly, has ended.
        recent: The short-term means, which follow changes of the curvature.
        lasting: The long-term means, which remember rare, steep batches.
    """

    step_size: jax.Array
    found: jax.Array
    recent: Means
    lasting: Means


def init_step(params: optax.Params) -> StepState:
    def zero() -> jax.Array:
        return zero_on_devices_of(params, real_dtype(params))

    recent, lasting = (Means(zero(), zero(), zero()) for _ in range(2))
    return StepState(zero(), zero() != 0, recent, lasting)


def ratio(numerator: Scalar, denominator: Scalar, default: Scalar) -> jax.Array:
    """Returns numerator/denominator, or `default` where the denominator is not positive."""
    return jnp.where(
        denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), default
    )


def capped_ratio(numerator: Scalar, denominator: Scalar) -> jax.Array:
    """Returns min(1, numerator/denominator), or 1 where the denominator is not positive."""
    return jnp.minimum(1, ratio(numerator, denominator, 1))


def long_mean_rate(count: jax.Array) -> jax.Array:
    """Returns the rate of a running mean that spans about the last third of `count` steps."""
    return jnp.maximum(3 / (count.astype(float) + 3), _MIN_MEAN_RATE)


def running_mean(mean: Scalar, value: jax.Array, rate: Scalar) -> jax.Array:
    return (1 - rate) * mean + rate * value


def running_rms(rms: jax.Array, value: jax.Array, rate: Scalar) -> jax.Array:
    """Updates a running root mean square without forming the squares."""
    return jnp.hypot(jnp.sqrt(1 - rate) * rms, jnp.sqrt(rate) * value)


def secant_of(move: optax.Updates, change: optax.Updates) -> SgdSecant:
    """Returns the scalars of the secant pair s = `move`, d = `change`.

    Coordinates that did not move are left out of d, since a mask may have frozen them.
    """
    change = jax.tree.map(lambda s, d: jnp.where(s == 0, 0, d), move, change)
    move, change = jax.lax.stop_gradient((move, change))
    move_norm, change_norm = constant_norms(move, change)
    direction = jax.tree.map(lambda s: ratio(s, move_norm, 0), move)
    return SgdSecant(move_norm, change_norm, ratio(abs(real_dot(direction, change)), move_norm, 0))


def constant_norm(tree: optax.Updates) -> jax.Array:
    """Returns the Euclidean norm of `tree`, treated as a constant under differentiation."""
    return norm(jax.lax.stop_gradient(tree))


def constant_norms(*trees: optax.Updates) -> list[jax.Array]:
    """Returns the `constant_norm` of each of `trees`, which have one shape."""
    return map_stacked(constant_norm, *trees)


def is_norm_clipped(grad_norm: jax.Array, prev_norm: jax.Array) -> jax.Array:
    """Returns whether an earlier transformation seems to have clipped the gradient's norm.

    Two gradients have the same norm, up to rounding, only under clipping or on a constant slope.
    """
    return abs(grad_norm - prev_norm) < _CLIPPING_ULPS * jnp.finfo(grad_norm.dtype).eps * grad_norm


def correction_clip_factor(state: StepState, secant: SgdSecant, safety: Scalar) -> jax.Array:
    """Returns the factor f ≤ 1 that shortens d to a norm that is safe at the current step size.

    It is below 1 for a rare, steep batch, whose d would leave a lasting error in the estimate.
    """
    max_norm = ratio(_CORRECTION_LIMIT * safety * secant.move_norm, state.step_size, jnp.inf)
    return jnp.where(state.found, capped_ratio(max_norm, secant.change_norm), 1)


def observe(
    state: StepState, secant: SgdSecant, clip_factor: Scalar, count: jax.Array
) -> StepState:
    """Adds a secant pair to the running means, unless the params did not move.

    During the initial search the means hold only the newest pair, because rounding errors dominate
    the earlier, shorter ones.
    """

    def updated(means: Means, rate: Scalar) -> Means:
        rate = jnp.where(state.found, rate, 1)
        lipschitz = ratio(clip_factor * secant.change_norm, secant.move_norm, 0)
        new = Means(
            running_mean(means.trusted, clip_factor * secant.curvature, rate),
            running_rms(means.stretch, lipschitz, rate),
            running_mean(means.curvature, secant.curvature, rate),
        )
        return select(secant.move_norm > 0, copy_like(new, means), means)

    return state._replace(
        recent=updated(state.recent, SHORT_MEAN_RATE),
        lasting=updated(state.lasting, long_mean_rate(count)),
    )


def stable_step(state: StepState, safety: Scalar) -> jax.Array:
    """Returns safety·E[|⟨d, s⟩|/‖s‖²]/E[‖d‖²/‖s‖²], a step that is stable under the noise of d.

    It is the smaller of the values from the short-term and the long-term means, with d clipped. It
    is infinite while no curvature is known.
    """

    def step(means: Means) -> jax.Array:
        alignment = ratio(means.trusted, means.stretch, 0)
        return jnp.where(alignment > 0, ratio(alignment, means.stretch, 0), jnp.inf)

    return safety * jnp.minimum(step(state.recent), step(state.lasting))


def newton_step(state: StepState) -> jax.Array:
    """Returns the inverse of the mean curvature along the moves, by the larger of its two means.

    Unlike `stable_step`, it is not lowered by noise in d that is orthogonal to the move.
    """
    return ratio(1, jnp.maximum(state.recent.curvature, state.lasting.curvature), jnp.inf)


def next_step_size(
    state: StepState,
    secant: SgdSecant,
    limit: jax.Array,
    v_norm: jax.Array,
    params_norm: jax.Array,
    min_move: Scalar,
) -> StepState:
    """Returns the state with the next step size η.

    η grows towards `limit`. It exceeds `limit` only if the move η·‖v‖ would otherwise be shorter
    than `min_move`.
    """
    first_step = ratio(first_move_length(params_norm), v_norm, 0)
    # If rounding or a later transformation cancels the updates, only this bound stops the growth.
    max_move = jnp.where(
        secant.move_norm > 0,
        jnp.minimum(_MAX_MOVE_RATIO * secant.move_norm, jnp.finfo(params_norm.dtype).max ** 0.5),
        jnp.where(params_norm > 0, _MAX_MOVE_IF_STUCK * params_norm, _MAX_MOVE_IF_STUCK_AT_ZERO),
    )
    has_step = state.step_size > 0

    def may_grow_to(grown: jax.Array) -> jax.Array:
        return has_step & (v_norm > 0) & (grown * v_norm <= max_move) & jnp.isfinite(grown)

    step_size, found = _GROWTH.next_step(
        jnp.where(has_step, state.step_size, first_step),
        state.found,
        limit=limit,
        may_grow_to=may_grow_to,
        is_measurable=secant.change_norm > MEASURABLE_CHANGE * v_norm,
    )
    step_size = jnp.maximum(step_size, ratio(min_move, v_norm, 0))
    return copy_like(state._replace(step_size=step_size, found=found), state)


def first_move_length(params_norm: jax.Array) -> jax.Array:
    """Returns the length of a first move, short enough to be harmless in any units."""
    return jnp.where(params_norm > 0, _FIRST_MOVE * params_norm, _FIRST_MOVE_FROM_ZERO)


def make_min_move_fn(
    closures: PackedClosures, updates: optax.Updates, change: optax.Updates, state: HybridState
) -> Callable[[optax.Updates], jax.Array] | None:
    """Returns a function from a direction to the minimum length of this update's move, if any.

    There is usually none, since tiny first moves give time to measure the noise. But a solver such
    as Optimistix takes tiny moves for convergence. It is known by passing what a line search needs,
    and no closure of ours. If its second update shows no gradient noise, a search makes that move
    as long as it can be without changing the gradient by a fifth.
    """
    is_solver = all(has_any(closures.extra_args, name) for name in ("value", "grad", "value_fn"))
    if not is_solver or has_any(closures.extra_args, "grad_fn", "grad_diff_fn"):
        return None
    # At the second update v is the first gradient, so without noise `updates` − v equals `change`.
    deviation = norm(optax.tree.sub(updates, state.v))
    is_noise_free = deviation <= 2 * norm(change) + _ROUNDING_TOLERANCE * norm(state.v)
    return functools.partial(_line_search, closures, is_noise_free & (state.count == 1))


def _line_search(
    closures: PackedClosures, should_search: jax.Array, direction: optax.Updates
) -> jax.Array:
    """Returns the longest trial move along −`direction` that changes the gradient only a little.

    The trial lengths grow geometrically from `first_move_length`. The result is 0 unless
    `should_search` is true.
    """
    params, direction = jax.lax.stop_gradient((closures.packing.pack(closures.params), direction))
    start, direction_norm = first_move_length(norm(params)), norm(direction)

    def gradient_at(length: jax.Array) -> optax.Updates:
        point = moved(params, -length / direction_norm, direction)
        return jax.lax.stop_gradient(closures.first_batch_gradient(point))

    gradient = jax.lax.stop_gradient(closures.first_batch_gradient(params))

    def try_longer(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, trials_left = carry
        change = norm(optax.tree.sub(gradient_at(_SEARCH_GROWTH * length), gradient))
        accepted = change < _MAX_GRADIENT_CHANGE * norm(gradient)
        return jnp.where(accepted, _SEARCH_GROWTH * length, length), accepted * (trials_left - 1)

    trials = jnp.where(should_search & (direction_norm > 0), _MAX_TRIALS, 0).astype(jnp.int32)
    return (
        should_search
        * jax.lax.while_loop(lambda carry: carry[1] > 0, try_longer, (start, trials))[0]
    )
