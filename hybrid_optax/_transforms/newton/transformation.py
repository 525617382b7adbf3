"""`hybrid_newton`: the hybrid estimator with a learnt preconditioner and an adaptive β and step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive
from hybrid_optax._base.trees import (
    all_finite,
    copy_like,
    real_dtype,
    select,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.closures import PackedClosures, SecondBatch, check_update
from hybrid_optax._transforms.hybrid import HybridState, hybrid_estimate, init_state, is_restart
from hybrid_optax._transforms.newton import frozen, preconditioner, start, step, weight
from hybrid_optax._transforms.newton.preconditioner import Metric, Schedule, schedule_at
from hybrid_optax._transforms.packing import Packing, map_stacked
from hybrid_optax._transforms.step_rule import capped_ratio, make_min_move_fn, ratio


class HybridNewtonState(NamedTuple):
    """State of `hybrid_newton`.

    Attributes:
        estimator: The step count, the gradient estimate v and the params at which it was formed.
        preconditioner: The factor Q of the preconditioner P = QᵀQ.
        weight: The noise estimates from which 1 − β is chosen.
        step: The step size, the trust radius and the momentum.
        frozen: Which params a later transformation has frozen.
        gap: An estimate of f − f*. It is infinite during the start, and after a rejected step.
    """

    estimator: HybridState
    preconditioner: preconditioner.PreconditionerState
    weight: weight.WeightState
    step: step.NewtonStepState
    frozen: frozen.FrozenState
    gap: jax.Array


_Outcome: TypeAlias = tuple[optax.Updates, HybridNewtonState]


def hybrid_newton(*, safety: ArrayLike | None = None) -> optax.GradientTransformationExtraArgs:
    """Returns a preconditioned hybrid optimizer that needs no learning rate, β or horizon.

        v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates
        x ← x − η·P·v

    The preconditioner P ≈ H⁻¹ is learnt from one Hessian-vector product per step, so the params may
    be in any units. P is a full matrix for up to 512 params, and diagonal above that. β minimizes
    the variance of v, and η is computed from the gradient differences. These rules are this
    library's own, and the paper's theorems do not cover them. See docs/reference/untuned.md.

    `update` needs `params` and `grad_fn(params)`, the gradient g on a second batch, which may be an
    eighth as large as the first. An update costs three gradients on that batch. If g has no
    forward-mode derivative, or only `grad_diff_fn` is given, a finite difference replaces the
    Hessian-vector product.

    In the first hundred or so steps each param moves by a stride of its own, which is safe from far
    away. If `updates` is not finite, or suddenly huge, the batch is skipped, and the last move is
    undone if it was to blame.

    `optax.tree.get(state, "gap")` estimates f − f*, and `optax.tree.get(state, "step_size")` is η.

    Args:
        safety: The step size near convergence, as a fraction of 1/L, where L is the measured
            Lipschitz constant of the preconditioned gradient; by default 0.1. Steps are longer
            while the params lag behind the estimate v.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> grad = jax.grad(lambda x: 1e4 * (x[0] - 3) ** 2 + 1e-4 * (x[1] - 500) ** 2)
        >>> tx, x = hx.hybrid_newton(), jnp.zeros(2)
        >>> def step(carry, _):
        ...     x, state = carry
        ...     updates, state = tx.update(grad(x), state, x, grad_fn=grad)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> (x, state), _ = jax.lax.scan(step, (x, tx.init(x)), length=300)
        >>> x.round().tolist()
        [3.0, 500.0]

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920. For P compare Li's PSGD,
        arXiv:1512.04202.
    """
    safety_factor = step.SAFETY if safety is None else positive("safety", safety)

    def init(params: optax.Params) -> HybridNewtonState:
        parts = (part.init(params) for part in (preconditioner, weight, step, frozen))
        unknown_gap = zero_on_devices_of(params, real_dtype(params)) + jnp.inf
        return HybridNewtonState(init_state(params), *parts, unknown_gap)  # type: ignore[call-arg]

    def update(
        updates: optax.Updates,
        state: HybridNewtonState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, HybridNewtonState]:
        check_update("hybrid_newton", updates, params, "grad_fn")
        # The rows and columns of a dense Q are in the order of the leaves.
        packing = Packing.of(params, keep_order=state.preconditioner.is_dense)
        prev_params = state.estimator.prev_params
        closures = PackedClosures("hybrid_newton", extra_args, params, prev_params, packing)
        gradient, packed = widen(packing.pack(updates)), _map_params(packing.pack, state)
        output, new = _advance(gradient, packed, closures, safety_factor)
        new_state = _map_params(packing.unpack, copy_like(new, packed))
        return copy_like(packing.unpack(output), updates), new_state

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


def _map_params(
    function: Callable[[Arrays], Arrays], state: HybridNewtonState
) -> HybridNewtonState:
    """Applies `function` to each part of `state` that is shaped like the params."""
    count, v, prev_params = state.estimator
    means = state.weight.innovations.mean, state.weight.mismatches.mean
    return state._replace(
        estimator=HybridState(count, function(v), function(prev_params)),
        preconditioner=state.preconditioner._replace(
            diagonal=function(state.preconditioner.diagonal)
        ),
        weight=state.weight.with_means(*map(function, means)),
        step=state.step._replace(velocity=function(state.step.velocity)),
        frozen=frozen.FrozenState(*map(function, state.frozen)),
    )


class _MetricLengths(NamedTuple):
    """The lengths that a step can measure before it changes any estimate, in one product by Q.

    Attributes:
        v: The length of the old v.
        velocity: That of the old velocity.
        mean_mismatch: That of the old mean difference between the two batches' gradients.
        gradient: That of the first batch's gradient.
        change: That of the correction d.
        mismatch: That of the difference between the two batches' gradients.
        before: That of the second batch's gradient before the last move.
        after: That of its gradient now. The first batch's stands in if there is no second one.
    """

    v: jax.Array
    velocity: jax.Array
    mean_mismatch: jax.Array
    gradient: jax.Array
    change: jax.Array
    mismatch: jax.Array
    before: jax.Array
    after: jax.Array


class _Measurements(NamedTuple):
    """What one step has measured, before it changes any estimate.

    Attributes:
        params: The params.
        gradient: The first batch's gradient.
        second: The second batch's measurements, with zeros for the params that the loss ignores.
        batches: The comparison of the two gradients, or None if there is no second one.
        lengths: The lengths of these and of the state's vectors, in `metric`.
        move: The last move, as it was really made.
        probe: The random signs of which `second.hvp` is the response.
        metric: The preconditioner, on the params that are free to move.
        is_projected: For each entry, whether a later transformation projected the last move.
        frozen: Which entries a later transformation has frozen.
        restart: Whether v is to be replaced by `gradient`.
    """

    params: optax.Params
    gradient: optax.Updates
    second: SecondBatch
    batches: weight.BatchComparison | None
    lengths: _MetricLengths
    move: optax.Updates
    probe: Arrays
    metric: Metric
    is_projected: Arrays
    frozen: frozen.FrozenState
    restart: ArrayLike


def _advance(
    gradient: optax.Updates, state: HybridNewtonState, closures: PackedClosures, safety: Scalar
) -> _Outcome:
    """Returns the updates and the new state for one step, all on packed params."""
    is_starting, strides = ~state.step.found, start.load(state.step, state.weight)
    schedule = schedule_at(
        state.estimator.count, state.weight.gain, is_starting, strides.warm_up_rate
    )

    seen = _measure(gradient, state, closures)
    new, innovation, fresh_weight = _estimate(state, seen, schedule)
    new = _precondition(state, new, seen, innovation, schedule)
    newton_step, v_norm = _step(new, seen, fresh_weight, safety)

    # The guards: strides during the start, nudges for frozen params, and retreat from a bad step.
    min_move_fn = make_min_move_fn(closures, gradient, seen.second.change, state.estimator)
    start_step = _start_step(strides, new, seen, v_norm, min_move_fn)
    updates, new = select(is_starting, start_step, newton_step)
    updates, frozen_state = frozen.nudge(seen.frozen, updates, new.estimator.v, seen.params)
    is_rejected, retreat = _retreat(state, seen, schedule)
    return select(is_rejected, retreat, (updates, new._replace(frozen=frozen_state)))


def _measure(
    gradient: optax.Updates, state: HybridNewtonState, closures: PackedClosures
) -> _Measurements:
    """Evaluates the second batch, and finds out which params are free to move."""
    (count, v, prev_params), params = state.estimator, closures.packing.pack(closures.params)
    restart, zeros = is_restart(count, closures.extra_args), optax.tree.zeros_like(v)
    move = select(count == 0, zeros, optax.tree.sub(widen(params), widen(prev_params)))
    probe = preconditioner.probe(state.preconditioner, count, closures.packing)
    direction, requested = _probe_direction_and_last_request(state, probe)
    frozen_state, is_projected = frozen.observe(state.frozen, requested, move, params)
    # An earlier transformation, or the loss itself, freezes a param by keeping its gradient zero.
    is_used = jax.tree.map(lambda new, old: (new != 0) | (old != 0), gradient, v)
    metric = Metric(state.preconditioner, _without(is_used, frozen_state.is_held))

    second = SecondBatch(None, zeros, zeros)
    if restart is not True:
        second = closures.probe(gradient, metric.free_part(direction))
    change, hvp = select(restart, (zeros, zeros), (second.change, second.hvp))
    second, batches = second._replace(change=_apply_mask(is_used, change), hvp=hvp), None
    of_second = zeros, gradient, gradient
    if (raw_gradients := second.raw_gradients) is not None:
        second = second._replace(gradient=_apply_mask(is_used, second.gradient))
        batches = weight.compare(state.weight, gradient, second.gradient)
        of_second = batches.mismatch, raw_gradients[0], second.gradient
    of_state = v, state.step.velocity, state.weight.mismatches.mean
    lengths = _MetricLengths(*metric.lengths(*of_state, gradient, second.change, *of_second))
    return _Measurements(
        params,
        gradient,
        second,
        batches,
        lengths,
        move,
        probe,
        metric,
        is_projected,
        frozen_state,
        restart,
    )


def _probe_direction_and_last_request(
    state: HybridNewtonState, probe: Arrays
) -> tuple[optax.Updates, optax.Updates]:
    """Returns Qᵀ·probe, and the update that `step.descend` gave along with `state`."""
    velocity = state.step.velocity
    metric = Metric(state.preconditioner, optax.tree.ones_like(velocity, bool))
    direction, last = map_stacked(
        lambda whitened: metric.to_move(whitened, velocity), probe, metric.whiten(velocity)
    )
    was_free = jax.tree.map(lambda leaf: leaf != 0, velocity)
    return direction, _apply_mask(was_free, optax.tree.scale(-state.step.step_size, last))


def _estimate(
    state: HybridNewtonState, seen: _Measurements, schedule: Schedule
) -> tuple[HybridNewtonState, optax.Updates, jax.Array]:
    """Updates v, its noise and the curvature. It also returns the innovation and 1 − β."""
    count, v, _ = state.estimator
    gradient, change, lengths = seen.gradient, seen.second.change, seen.lengths
    secant = step.secant_of(state.step, seen.move, change, lengths.velocity, lengths.change)
    noise, fresh = state.weight, gradient
    fresh_weight = weight.fresh_weight(
        noise, secant.clip_factor * secant.change_norm, state.step.smooth_fraction, schedule
    )
    fresh_weight = jnp.where(seen.restart, 1, fresh_weight)
    if seen.batches is not None:
        fresh, noise = weight.pool(
            noise, seen.batches, lengths.mismatch, lengths.mean_mismatch, schedule
        )
    # With negative mean curvature, each correction would lengthen v, and so the next move.
    trust = jnp.where(state.step.means.trusted_curvature < 0, 0, secant.clip_factor)
    change = optax.tree.scale(trust, change)

    innovation = optax.tree.sub(fresh, optax.tree.add(v, change))
    innovation = select(seen.restart, optax.tree.zeros_like(v), innovation)
    truncation, innovation_norm, noise = weight.observe(
        noise, innovation, lengths.v, fresh_weight, seen.metric, schedule
    )
    v = select(seen.restart, gradient, hybrid_estimate(v, change, fresh, truncation * fresh_weight))
    new = state._replace(
        estimator=HybridState(optax.safe_increment(count), v, seen.params),
        weight=noise,
        step=step.observe(state.step, secant, innovation_norm, schedule),
    )
    return new, optax.tree.scale(truncation, innovation), fresh_weight


def _precondition(
    old: HybridNewtonState,
    new: HybridNewtonState,
    seen: _Measurements,
    innovation: optax.Updates,
    schedule: Schedule,
) -> HybridNewtonState:
    """Updates Q, except for params that are projected or that the loss ignores, and adjusts v."""
    second, v, lengths = seen.second, new.estimator.v, seen.lengths
    sample = seen.gradient if second.gradient is None else second.gradient
    scales = old.preconditioner.scales(v)
    length = jnp.maximum(lengths.after, old.weight.innovations.rms)
    is_flat = frozen.find_flat(sample, second, scales, length)
    metric = seen.metric._replace(is_free=_without(seen.metric.is_free, seen.is_projected))
    learnt = preconditioner.learn(
        metric, is_flat, seen.probe, second.hvp, innovation, new.weight.innovations.rms, schedule
    )
    learnt = preconditioner.decouple(learnt, old.preconditioner, seen.is_projected, sample)

    v = jax.tree.map(_discount, v, seen.gradient, scales, learnt.scales(v))
    # During the start v remembers nothing.
    factor = weight.gradient_factor(old.weight, lengths.gradient, lengths.v, schedule)
    v = select(schedule.in_warm_up, optax.tree.scale(factor, seen.gradient), v)
    return new._replace(estimator=new.estimator._replace(v=v), preconditioner=learnt)


def _discount(v: jax.Array, gradient: jax.Array, scale: jax.Array, grown: jax.Array) -> jax.Array:
    """Shrinks the entries of v that exceed the fresh gradient, by as much as P has grown there.

    P grows where the gradients have shrunk. What v remembers of the larger ones would otherwise
    drive ever longer moves, which shrink the gradients further.
    """
    return jnp.where(abs(v) > abs(gradient), v * capped_ratio(scale, grown) ** 2, v)


def _step(
    state: HybridNewtonState, seen: _Measurements, fresh_weight: jax.Array, safety: Scalar
) -> tuple[_Outcome, jax.Array]:
    """Moves the params along P·v. It also returns the length of v."""
    (_, v, params), error = state.estimator, state.weight.standard_error
    metric = seen.metric._replace(state=state.preconditioner)
    updates, step_state, v_norm = step.descend(
        state.step, v, params, fresh_weight, error, safety, metric
    )
    is_moving = frozen.can_move(updates, params)
    gap = _estimate_gap(v_norm, error, metric.state.mean_eigenvalue, step_state, is_moving)
    return (updates, state._replace(step=step_state, gap=gap)), v_norm


def _start_step(
    own: start.StartState,
    state: HybridNewtonState,
    seen: _Measurements,
    v_norm: jax.Array,
    min_move_fn: Callable[[optax.Updates], jax.Array] | None,
) -> _Outcome:
    """Moves each param by its stride, and hands over to `_step` if the start has ended."""
    v, noise = state.estimator.v, state.weight.innovations.rms
    updates, own = start.descend(own, state.estimator, seen.move, seen.second, noise, min_move_fn)
    step_state, weight_state = select(
        own.has_ended,
        (step.after_start(updates, v, v_norm, noise), state.weight),
        start.store(own, state.step, state.weight),
    )
    return updates, state._replace(step=step_state, weight=weight_state, gap=jnp.array(jnp.inf))


def _retreat(
    state: HybridNewtonState, seen: _Measurements, schedule: Schedule
) -> tuple[jax.Array, _Outcome]:
    """Returns whether the gradient is unusable, and the step to take in that case.

    The second batch shows what is to blame. If it has become unusable over the last move, the place
    is bad: the move is undone, and the start takes over again, since v led there. If it was
    unusable before the move too, the batch is bad, and the params stay. Otherwise either may be,
    and half of the move is undone, which costs little and leaves a bad place if it is repeated.
    """
    lengths, raw_gradients = seen.lengths, seen.second.raw_gradients or (seen.gradient,) * 2
    is_finite = jnp.stack(map_stacked(all_finite, seen.gradient, *raw_gradients))
    norms = jnp.stack([lengths.gradient, lengths.before, lengths.after])
    is_unusable, before, after = ~is_finite | weight.is_outlier(
        state.weight, norms, lengths.v, schedule
    )
    is_known = seen.second.raw_gradients is not None
    is_bad_place, is_bad_batch = is_known & after & ~before, is_known & after & before
    # A rejection leaves the gap infinite. A huge gradient that persists after one is real.
    may_reject = is_bad_place | jnp.isfinite(state.gap) | ~is_finite[0]

    restarted = start.store(start.after_retreat(seen.move), state.step, state.weight)
    step_state, weight_state = select(is_bad_place, restarted, (state.step, state.weight))
    undone = jnp.where(is_bad_place, 1, jnp.where(is_bad_batch, 0, 0.5))
    return may_reject & is_unusable, (
        optax.tree.scale(-undone, seen.move),
        state._replace(step=step_state, weight=weight_state, gap=jnp.array(jnp.inf)),
    )


def _estimate_gap(
    v_norm: jax.Array,
    standard_error: jax.Array,
    mean_eigenvalue: jax.Array,
    step_state: step.NewtonStepState,
    is_moving: jax.Array,
) -> jax.Array:
    """Estimates f − f* as ⟨g, H⁻¹g⟩/2, where the true gradient g is v plus an error.

    The error is spread over all directions, so its term uses the mean curvature. v points along the
    move, so its term uses the curvature along the move if that is smaller.
    """
    move_curvature = step_state.means.curvature
    # Only the moves show the curvature of kinks. Once they have stalled, they show only rounding.
    kink_curvature = jnp.where(is_moving, (1 - step_state.smooth_fraction) * move_curvature, 0)
    mean_curvature = jnp.maximum(mean_eigenvalue, 0) + kink_curvature
    v_term = ratio(v_norm, jnp.minimum(mean_curvature, move_curvature), jnp.inf) * v_norm
    gap = (v_term + ratio(standard_error, mean_curvature, jnp.inf) * standard_error) / 2
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def _apply_mask(mask: Arrays, tree: optax.Updates) -> optax.Updates:
    return jax.tree.map(lambda is_kept, leaf: jnp.where(is_kept, leaf, 0), mask, tree)


def _without(mask: Arrays, excluded: Arrays) -> Arrays:
    return jax.tree.map(lambda is_in, is_out: is_in & ~is_out, mask, excluded)
