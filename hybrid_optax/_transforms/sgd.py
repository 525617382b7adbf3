"""`hybrid_sgd`, the paper's Algorithm 1, and its adaptive step size and β.

Here u is the fresh gradient, v the hybrid estimate, s = x − x_prev the last move, and
d = g(x) − g(x_prev) the correction from the second batch. With the fresh weight w = 1 − β, the
correction's clip factor f and the momentum μ, an update without a learning rate is

    v ← (1 − w)·(v + f·d) + w·u
    x ← x − η·(1 − μ)·v + μ·s

See docs/reference/untuned.md.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive
from hybrid_optax._base.trees import (
    copy_like,
    real_dtype,
    select,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms import step_rule
from hybrid_optax._transforms.closures import PackedClosures, check_update
from hybrid_optax._transforms.hybrid import (
    HybridState,
    averaging_weight,
    init_state,
    is_restart,
    recurse_with,
    scale_by_hybrid,
    weight_schedule,
)
from hybrid_optax._transforms.packing import Packing
from hybrid_optax._transforms.step_rule import (
    SAFETY,
    StepState,
    capped_ratio,
    constant_norm,
    constant_norms,
    make_min_move_fn,
    ratio,
)

_MIN_WEIGHT_FACTOR = 0.3  # 1 − β is at least this multiple of rms‖d‖/rms‖u‖.
_FLOOR_FRACTION = 2 / 3  # The step floor is at most this fraction of safety/curvature.
_MAX_MOMENTUM = 0.9
_SMOOTH_THRESHOLD = 0.2  # The loss counts as smooth if clipping retains this much of the curvature.
_NONSMOOTH_WEIGHT_FACTOR = 4  # Multiplies 1 − β on a wholly non-smooth loss.
_STALE_RATIO = 5  # Old gradients are stale if their norms were this many times the recent ones.


def hybrid_sgd(
    learning_rate: optax.ScalarOrSchedule | None = None,
    beta: optax.ScalarOrSchedule | None = None,
    *,
    safety: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns an optimizer that steps along the hybrid estimate, with optional learning rate and β.

    Given both, it is the paper's Algorithm 1: `scale_by_hybrid`, then x ← x − η·v. Without a
    learning rate, η is computed from the last move s = x − x_prev and the gradient difference
    d = g(x) − g(x_prev) that the estimate already uses:

        η ≈ safety · mean(|⟨d, s⟩|/‖s‖²) / mean(‖d‖²/‖s‖²)

    That costs no further gradient. `optax.tree.get(state, "step_size")` is the current η. The
    rule is this library's own and the paper's theorems do not cover it. See
    docs/reference/untuned.md.

    `update` needs `params` and `grad_fn`, as for `scale_by_hybrid`. A second batch an eighth as
    large as the first is enough.

    Args:
        learning_rate: η, or a schedule of it. By default η is adaptive.
        beta: β in [0, 1], or a schedule of it. By default 1 − β = 2/(t + 2); without a learning
            rate, it is also adapted to the noise of d.
        safety: Scales the adaptive step size; by default 0.3. It cannot be combined with
            `learning_rate`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import jax, optax, hybrid_optax as hx
        >>> grad, tx = jax.grad(lambda x: 1e6 * (x - 3) ** 2), hx.hybrid_sgd()
        >>> def step(carry, _):
        ...     x, state = carry
        ...     updates, state = tx.update(grad(x), state, x, grad_fn=grad)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> (x, state), _ = jax.lax.scan(step, (1.0, tx.init(1.0)), length=200)
        >>> round(float(x), 3)
        3.0

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920. For 1 − β compare ROOT-SGD,
        arXiv:2008.12690, and for the step AI-SARAH, arXiv:2102.09700.
    """
    if learning_rate is None:
        weight = None if beta is None else weight_schedule("hybrid_sgd", beta)
        return untuned_hybrid(weight, SAFETY if safety is None else positive("safety", safety))
    if safety is not None:
        raise ValueError(
            "`safety` scales the step that is read from the gradients, and `learning_rate` "
            "replaces that step. Give one of the two."
        )
    return optax.chain(scale_by_hybrid(beta), scale_by_step(learning_rate))


def scale_by_step(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """Returns a version of `optax.scale_by_learning_rate` that preserves dtypes and sharding."""

    def init(params: optax.Params) -> optax.OptState:
        if callable(learning_rate):
            return optax.ScaleByScheduleState(zero_on_devices_of(params, "int32"))
        return optax.EmptyState()

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        rate = learning_rate
        if callable(rate):
            rate = rate(state.count)
            state = optax.ScaleByScheduleState(optax.safe_increment(state.count))
        return copy_like(optax.tree.scale(-rate, widen(updates)), updates), state

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


class Lengths(NamedTuple):
    """Running statistics of the norms of the fresh gradient u and of the correction d.

    Attributes:
        lasting_rms: The long-term root mean square of ‖u‖.
        recent_mean: The medium-term mean of ‖u‖.
        recent_rms: The medium-term root mean square of ‖u‖.
        change_rms: The short-term root mean square of √f·‖d‖, where f is the clip factor.
        last_update: The norm of the last update that was returned.
        written_off: The number of early steps that `_effective_count` leaves out.
    """

    lasting_rms: jax.Array
    recent_mean: jax.Array
    recent_rms: jax.Array
    change_rms: jax.Array
    last_update: jax.Array
    written_off: jax.Array


_SgdState: TypeAlias = tuple[HybridState, StepState, Lengths]


def untuned_hybrid(
    fresh_weight: Callable[[jax.Array], Scalar] | None, safety: Scalar
) -> optax.GradientTransformationExtraArgs:
    """Returns the hybrid optimizer with an adaptive step size.

    `fresh_weight` maps the step count to 1 − β. If it is given, the corrections are not clipped and
    the estimate is exactly the paper's. If it is None, β is adaptive too.
    """

    def init(params: optax.Params) -> _SgdState:
        lengths = Lengths(
            *(zero_on_devices_of(params, real_dtype(params)) for _ in Lengths._fields)
        )
        return init_state(params), step_rule.init_step(params), lengths

    def update(
        updates: optax.Updates,
        state: _SgdState,
        params: optax.Params | None = None,
        **extra: object,
    ) -> tuple[optax.Updates, _SgdState]:
        check_update("hybrid_sgd", updates, params, "grad_fn")
        hybrid, packing = state[0], Packing.of(params)
        closures = PackedClosures("hybrid_sgd", extra, params, hybrid.prev_params, packing)
        packed = hybrid._replace(
            v=packing.pack(hybrid.v), prev_params=packing.pack(hybrid.prev_params)
        )
        output, (packed, step, lengths) = _advance(
            widen(packing.pack(updates)), (packed, *state[1:]), closures, fresh_weight, safety
        )
        hybrid = packed._replace(
            v=packing.unpack(packed.v), prev_params=packing.unpack(packed.prev_params)
        )
        return copy_like(packing.unpack(output), updates), (hybrid, step, lengths)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


def _advance(
    gradient: optax.Updates,
    state: _SgdState,
    closures: PackedClosures,
    fresh_weight: Callable[[jax.Array], Scalar] | None,
    safety: Scalar,
) -> tuple[optax.Updates, _SgdState]:
    """Returns the updates and the new state for one step, all on packed params."""
    (hybrid, prev_step, lengths), params = state, closures.packing.pack(closures.params)
    count, restart = hybrid.count, is_restart(hybrid.count, closures.extra_args)
    move = change = optax.tree.zeros_like(hybrid.v)
    if restart is not True:
        change = closures.difference()
        move = select(restart, move, optax.tree.sub(widen(params), widen(hybrid.prev_params)))

    secant = step_rule.secant_of(move, change)
    clip_factor = (
        1.0 if fresh_weight else step_rule.correction_clip_factor(prev_step, secant, safety)
    )
    step = step_rule.observe(prev_step, secant, clip_factor, count)
    grad_norm, params_norm = constant_norms(gradient, widen(params))
    # If an earlier transformation has clipped u, then u no longer matches the scale of the
    # corrections, so the averaging starts again.
    is_clipped = step_rule.is_norm_clipped(grad_norm, lengths.recent_mean)
    effective_count = jnp.where(is_clipped, 0, _effective_count(lengths, count))
    change_norm = secant.change_norm * clip_factor**0.5
    lengths = _update_lengths(lengths, grad_norm, change_norm, effective_count)

    min_weight = _min_weight(lengths)
    weight = (
        fresh_weight(count) if fresh_weight else _adaptive_weight(step, min_weight, effective_count)
    )
    change = optax.tree.scale(clip_factor, change)
    min_move_fn = make_min_move_fn(closures, gradient, change, hybrid)
    v, hybrid = recurse_with(gradient, hybrid, params, restart, change, weight)

    stable = _stable_step(step, lengths, safety)
    # A user's β may forget the errors of long steps too slowly, so the floor drops to match.
    floor = _floor(step, lengths, params_norm, count, safety) * capped_ratio(weight, min_weight)
    min_move = min_move_fn(v) if min_move_fn else 0.0
    step = step_rule.next_step_size(
        step, secant, jnp.maximum(stable, floor), constant_norm(v), params_norm, min_move
    )

    momentum = _momentum(step, stable)
    descent = optax.tree.scale(-step.step_size * (1 - momentum), v)
    # Momentum must not repeat a move that was too long. So s is cut to the norm of the last
    # update, which a later transformation may have enlarged, and shrinks when η does.
    move_weight = momentum * capped_ratio(lengths.last_update, secant.move_norm)
    move_weight *= capped_ratio(step.step_size, prev_step.step_size)
    output = optax.tree.add_scale(descent, move_weight, move)
    lengths = lengths._replace(
        last_update=constant_norm(output), written_off=count - effective_count
    )
    return output, (hybrid, step, copy_like(lengths, state[2]))


def _momentum(step: StepState, stable: jax.Array) -> jax.Array:
    """Returns the momentum, which is zero unless the step size exceeds the `stable` one.

    Momentum spreads such a step over several moves, each of which gets its own correction.
    """
    return jnp.minimum(1 - capped_ratio(stable, step.step_size) ** 4, _MAX_MOMENTUM)


def _effective_count(lengths: Lengths, count: jax.Array) -> jax.Array:
    """Returns the number of steps that v averages over.

    It decays while earlier gradients were far larger than the recent ones, as after a distant
    start, so that v forgets their noise.
    """
    is_stale = lengths.lasting_rms > _STALE_RATIO * lengths.recent_rms
    return (count - lengths.written_off) * jnp.where(is_stale, 1 - step_rule.MEDIUM_MEAN_RATE, 1)


def _update_lengths(
    lengths: Lengths, grad_norm: jax.Array, change_norm: jax.Array, effective_count: jax.Array
) -> Lengths:
    long_rate = step_rule.long_mean_rate(effective_count)
    medium_rate = jnp.maximum(long_rate, step_rule.MEDIUM_MEAN_RATE)
    return lengths._replace(
        lasting_rms=step_rule.running_rms(lengths.lasting_rms, grad_norm, long_rate),
        recent_mean=step_rule.running_mean(lengths.recent_mean, grad_norm, medium_rate),
        recent_rms=step_rule.running_rms(lengths.recent_rms, grad_norm, medium_rate),
        change_rms=step_rule.running_rms(
            lengths.change_rms, change_norm, step_rule.SHORT_MEAN_RATE
        ),
    )


def _min_weight(lengths: Lengths) -> jax.Array:
    """Returns the lower limit of 1 − β, which balances the noise of d against the noise of u."""
    return jnp.minimum(1, _MIN_WEIGHT_FACTOR * ratio(lengths.change_rms, lengths.lasting_rms, 0))


def _retained_curvature(step: StepState) -> jax.Array:
    """Returns the fraction of the mean curvature that remains after the corrections are clipped."""
    return ratio(step.lasting.trusted, step.lasting.curvature, 1)


def _smooth_fraction(step: StepState) -> jax.Array:
    """Returns how smooth the loss appears, from 0 to 1.

    It is 1 unless clipping removes nearly all of the curvature. That happens with a hinge or an
    absolute loss, whose gradient changes in jumps.
    """
    return jnp.minimum(1, _retained_curvature(step) / _SMOOTH_THRESHOLD)


def _adaptive_weight(
    step: StepState, min_weight: jax.Array, effective_count: jax.Array
) -> jax.Array:
    """Returns 1 − β: a multiple of 2/(effective_count + 2), kept within [min_weight, 1].

    v averages over more steps if some corrections are clipped, and over fewer if the loss is
    non-smooth, so that nearly all are.
    """
    factor = jnp.maximum(
        _retained_curvature(step), _NONSMOOTH_WEIGHT_FACTOR * (1 - _smooth_fraction(step))
    )
    return jnp.clip(factor * averaging_weight(effective_count), min_weight, 1)


def _effective_sample_fraction(lengths: Lengths) -> jax.Array:
    """Returns mean(‖u‖)²/mean(‖u‖²), which is 1 if all recent gradients have the same norm.

    A small value reveals rare samples with large gradients, which the small second batch may not
    have drawn yet.
    """
    return ratio(lengths.recent_mean, lengths.recent_rms, 1) ** 2


def _stable_step(step: StepState, lengths: Lengths, safety: Scalar) -> jax.Array:
    """Returns the stable step size, lowered if the norms of u are heavy-tailed."""
    newton = step_rule.newton_step(step)
    reduced = jnp.where(jnp.isinf(newton), 1, _effective_sample_fraction(lengths) ** 2) * newton
    return jnp.minimum(step_rule.stable_step(step, safety), safety * reduced)


def _floor(
    step: StepState, lengths: Lengths, params_norm: jax.Array, count: jax.Array, safety: Scalar
) -> jax.Array:
    """Returns the step size to use when the stable one is smaller.

    With ReLUs, ‖d‖ shrinks more slowly than the move, so the stable step size falls to zero.
    """
    by_distance = ratio(params_norm / jnp.sqrt(count.astype(float) + 1), lengths.lasting_rms, 0)
    by_curvature = _FLOOR_FRACTION * safety * step_rule.newton_step(step)
    return jnp.minimum(by_curvature, by_distance) * _smooth_fraction(step) ** 2
