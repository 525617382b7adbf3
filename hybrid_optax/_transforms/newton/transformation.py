"""`hybrid_newton`: the hybrid estimator with a learnt preconditioner and an adaptive β and step."""

from collections.abc import Mapping
from typing import NamedTuple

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
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.closures import SecondBatch, probe_second_batch, require_params
from hybrid_optax._transforms.first_moves import make_min_move_fn
from hybrid_optax._transforms.newton import frozen, preconditioner, step, weight
from hybrid_optax._transforms.newton.averages import schedule_at
from hybrid_optax._transforms.newton.preconditioner import Metric
from hybrid_optax._transforms.recursion import HybridState, init_state, is_restart
from hybrid_optax._transforms.step_rule import ratio


class HybridNewtonState(NamedTuple):
    """State of `hybrid_newton`.

    Attributes:
        estimator: The step count, the gradient estimate v and the params at which it was formed.
        preconditioner: The factor Q of the preconditioner P = QᵀQ.
        weight: The noise estimates from which 1 − β is chosen.
        step: The step size, the trust radius and the momentum.
        frozen: Which params a later transformation has frozen.
        gap: An estimate of f − f*. It is infinite until the curvature has been measured.
    """

    estimator: HybridState
    preconditioner: preconditioner.PreconditionerState
    weight: weight.WeightState
    step: step.NewtonStepState
    frozen: frozen.FrozenState
    gap: jax.Array


def hybrid_newton(*, safety: ArrayLike | None = None) -> optax.GradientTransformationExtraArgs:
    """Returns a preconditioned hybrid optimizer that needs no learning rate, β or horizon.

        v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates
        x ← x − η·P·v

    The preconditioner P ≈ H⁻¹ is learnt from one Hessian-vector product per step, so the params may
    be in any units. P is a full matrix for up to 512 params, and diagonal above that. β minimizes
    the variance of v, and η is computed from the gradient differences. These rules are this
    library's own, and the paper's theorems do not cover them; the manual derives them.

    `update` needs `params` and `grad_fn(params)`, the gradient g on a second batch, which may be an
    eighth as large as the first. An update costs three gradients on that batch. If g has no
    forward-mode derivative, or only `grad_diff_fn` is given, a finite difference replaces the
    Hessian-vector product. If `updates` is not finite, or suddenly huge, the last move is undone.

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
        require_params("hybrid_newton", params, "grad_fn")
        output, new_state = _advance(widen(updates), state, params, extra_args, safety_factor)
        return copy_like(output, updates), copy_like(new_state, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _advance(
    gradient: optax.Updates,
    state: HybridNewtonState,
    params: optax.Params,
    extra_args: Mapping[str, object],
    safety: Scalar,
) -> tuple[optax.Updates, HybridNewtonState]:
    """Returns the updates and the new state for one step of `hybrid_newton`."""
    count, v, prev_params = state.estimator
    restart, schedule = is_restart(count, extra_args), schedule_at(count, state.weight.gain)
    move = optax.tree.sub(widen(params), widen(prev_params))
    frozen_state = frozen.observe(state.frozen, move)
    # An earlier transformation, or the loss itself, freezes a param by keeping its gradient zero.
    is_used = jax.tree.map(lambda new, old: (new != 0) | (old != 0), gradient, v)
    is_free = jax.tree.map(lambda used, held: used & ~held, is_used, frozen_state.is_held)
    metric = Metric(state.preconditioner, is_free)

    signs, zeros = preconditioner.probe(state.preconditioner, count), optax.tree.zeros_like(v)
    second = SecondBatch(None, zeros, zeros)
    if restart is not True:
        direction = metric.to_move(signs, params)
        second = probe_second_batch(
            "hybrid_newton", gradient, params, prev_params, direction, extra_args
        )
    change = _apply_mask(is_used, select(restart, zeros, second.change))
    secant = step.secant_of(state.step, move, change, metric)

    # A huge gradient that persists after the move was undone is real, and is then accepted.
    v_norm = metric.length(v)
    is_huge = weight.is_outlier(state.weight, metric.length(gradient), v_norm, schedule)
    is_rejected = ~all_finite(gradient) | is_huge & (secant.move_norm > 0)

    noise, fresh = state.weight, gradient
    fresh_weight = weight.fresh_weight(
        noise, secant.clip_factor * secant.change_norm, state.step.smooth_fraction, schedule
    )
    if second.gradient is not None:
        fresh, noise = weight.pool(
            noise, gradient, _apply_mask(is_used, second.gradient), metric, schedule
        )
    predicted = select(restart, gradient, optax.tree.add_scale(v, secant.clip_factor, change))
    innovation = select(restart, zeros, optax.tree.sub(fresh, predicted))
    fresh_weight = jnp.where(restart, 1, fresh_weight)
    innovation, innovation_norm, noise = weight.observe(
        noise, innovation, v_norm, fresh_weight, metric, schedule
    )
    v = optax.tree.add_scale(predicted, fresh_weight, innovation)

    hvp = select(restart, zeros, second.hvp)
    learnt = preconditioner.learn(metric, signs, hvp, innovation, noise.innovations.rms, schedule)
    metric, step_state = (
        Metric(learnt, is_free),
        step.observe(state.step, secant, innovation_norm, schedule),
    )
    min_move_fn = make_min_move_fn(
        "hybrid_newton", gradient, change, state.estimator, params, extra_args
    )
    updates, step_state = step.descend(
        step_state, v, params, secant, fresh_weight, safety, metric, schedule, min_move_fn
    )
    updates, frozen_state = frozen.nudge(frozen_state, updates, v, params)
    gap = _estimate_gap(metric.length(v), noise.standard_error, learnt.mean_eigenvalue, step_state)
    estimator = HybridState(optax.safe_increment(count), v, params)
    accepted = updates, HybridNewtonState(estimator, learnt, noise, step_state, frozen_state, gap)
    return select(is_rejected, _backtrack(state, move), accepted)


def _backtrack(
    state: HybridNewtonState, move: optax.Updates
) -> tuple[optax.Updates, HybridNewtonState]:
    """Returns the update that undoes `move`, and the old state with a smaller trust radius."""
    step_state = state.step._replace(radius=state.step.radius / 4)
    return optax.tree.scale(-1, move), state._replace(step=step_state)


def _estimate_gap(
    v_norm: jax.Array,
    standard_error: jax.Array,
    mean_eigenvalue: jax.Array,
    step_state: step.NewtonStepState,
) -> jax.Array:
    """Estimates f − f* as ⟨g, H⁻¹g⟩/2, where the true gradient g is v plus an error.

    The error is spread over all directions, so its term uses the mean curvature. v points along the
    move, so its term uses the curvature along the move if that is smaller.
    """
    move_curvature = step_state.means.curvature
    mean_curvature = (
        jnp.maximum(mean_eigenvalue, 0) + (1 - step_state.smooth_fraction) * move_curvature
    )
    v_term = ratio(v_norm, jnp.minimum(mean_curvature, move_curvature), jnp.inf) * v_norm
    gap = (v_term + ratio(standard_error, mean_curvature, jnp.inf) * standard_error) / 2
    return jnp.where(step_state.found & ~jnp.isnan(gap), gap, jnp.inf)


def _apply_mask(mask: Arrays, tree: optax.Updates) -> optax.Updates:
    return jax.tree.map(lambda is_kept, leaf: jnp.where(is_kept, leaf, 0), mask, tree)
