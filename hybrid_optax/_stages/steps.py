"""The steps within a stage: the estimate, preconditioned, with a step size read from secants."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, is_traced, positive
from hybrid_optax._base.trees import all_finite, nodes_of_type, norm, select, widen, zero_beside
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.curvature import (
    Curvature,
    init_curvature,
    observe,
    precondition,
    refresh,
)
from hybrid_optax._stages.protocol import (
    Extras,
    Update,
    between,
    dot,
    epsilon,
    overlap,
    scalar,
    staged,
)
from hybrid_optax._transforms.closures import call_closure
from hybrid_optax._transforms.proximal import Penalty, ProximalState, require_penalty
from hybrid_optax._transforms.recursion import HybridState, corrected, init_state, recurse
from hybrid_optax._transforms.step_rule import at_most_one, ratio, running_mean

SAFETY = 0.4
_NAME = "preconditioned_svrg"
_MEMORY = 0.03
_FIRST_MOVE, _FIRST_MOVE_FROM_ZERO = 1e-4, 1e-7
_SEARCH_GROWTH, _GROWTH = 10.0, 1.5
_CLEAR_CHANGE = 0.02
_BEARABLE = 0.7
_RETREAT = 0.25
_MOST_SURPRISE, _CLEAR_OF_ROUNDING = 1e4, 4


class Pace(NamedTuple):
    """`stiffness` is the mean of ⟨d, Pd⟩/|⟨d, s⟩|. `found` ends the first, fast growth.

    `longest` is the largest step size of this stage.
    """

    step_size: jax.Array
    stiffness: jax.Array
    found: jax.Array
    longest: jax.Array


def _new_pace(step_size: Scalar, found: bool) -> Pace:
    """A step that is found is one for a P that makes the stiffness 1."""
    return Pace(*map(jnp.asarray, (step_size, float(found), found, step_size)))


class StepsState(NamedTuple):
    """`anchor` is SVRG's state. `hybrid` is None for β = 0, and `proximal` without a penalty."""

    anchor: HybridState
    hybrid: HybridState | None
    curvature: Curvature
    pace: Pace
    proximal: ProximalState | None


def preconditioned_svrg(
    penalty: Penalty | None = None, *, beta: ArrayLike = 0.0, safety: ArrayLike = SAFETY
) -> optax.GradientTransformationExtraArgs:
    """Steps from a snapshot x̃, and learns its step size and preconditioner as it goes.

    With s = x − x̃ and d = g(x) − g(x̃) on one batch, u = ∇f(x̃) + d is SVRG's estimate, and

        x ← prox(x − η·P·v),  P ∝ mean(d·dᵀ/⟨d, s⟩)⁻¹,  η ≈ safety / mean(⟨d, Pd⟩/⟨d, s⟩)

    where v is the hybrid estimate with u as its unbiased part. P changes only at a snapshot.
    `update` needs `params`, `restart`, and but for a restart `same_batch_grad_fn`. Given `value`,
    the batch's loss, it also backs out of places where only that is not finite.

    Args:
        penalty: ψ, from `hx.prox`.
        beta: β in [0, 1]. Above 0, `update` also needs `grad_fn`.
        safety: Scales the step.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> grad, tx = jax.grad(lambda x: 1e6 * (x - 3) ** 2), hx.stages.preconditioned_svrg()
        >>> def step(carry, restart):
        ...     x, state = carry
        ...     updates, state = tx.update(grad(x), state, x, restart=restart,
        ...                                same_batch_grad_fn=grad)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> (x, _), _ = jax.lax.scan(step, (1.0, tx.init(1.0)), jnp.arange(40) % 20 == 0)
        >>> round(float(x), 3)
        3.0
    """
    if penalty is not None:
        require_penalty(penalty)
    beta = in_range("beta", beta, 0, 1, "[]")
    return steps(penalty, unless_zero(beta), positive("safety", safety))


def unless_zero(beta: Scalar | None) -> Scalar | None:
    return beta if is_traced(beta) or beta != 0 else None


def steps(
    penalty: Penalty | None, beta: Scalar | None, safety: Scalar, units: optax.Updates | None = None
) -> optax.GradientTransformationExtraArgs:
    def init(params: optax.Params) -> StepsState:
        report = ProximalState(zero_beside(params, jnp.int32), scalar(params), scalar(params))
        return StepsState(
            init_state(params),
            None if beta is None else init_state(params),
            init_curvature(params, penalty, units),
            Pace(scalar(params), scalar(params), scalar(params) != 0, scalar(params)),
            None if penalty is None else report,
        )

    def descend(
        estimate: optax.Updates, state: StepsState, params: optax.Params, extra_args: Extras
    ) -> tuple[optax.Updates, StepsState]:
        if beta is not None:
            estimate, hybrid = recurse(
                _NAME,
                estimate,
                state.hybrid,  # type: ignore[arg-type]
                params,
                extra_args,
                fresh_weight=1 - beta,
                same_batch=False,
            )
            state = state._replace(hybrid=hybrid)
        if penalty is None:
            return optax.tree.scale(-1, _move(state, estimate)), state
        return between(params, _forward_backward(state, penalty, params, estimate)), state

    def at_snapshot(
        grad: optax.Updates, state: StepsState, params: optax.Params, extra_args: Extras
    ) -> Update:
        grad, anchor = corrected(grad, state.anchor, params, True, None, None, keep_snapshot=True)
        curvature = refresh(state.curvature)
        size = norm(widen(params))
        first = ratio(jnp.where(size > 0, _FIRST_MOVE * size, _FIRST_MOVE_FROM_ZERO), norm(grad), 1)
        pace = select(state.anchor.count == 0, _new_pace(first, False), state.pace)
        pace = select(curvature.seen > state.curvature.seen, _new_pace(safety, True), pace)
        state = state._replace(anchor=anchor, curvature=curvature, pace=pace)
        if penalty is not None:
            mapping = gradient_mapping(state, penalty, params, extra_args.get("grad", grad))
            report = ProximalState(anchor.count, penalty.value(widen(params)), norm(mapping))  # type: ignore[arg-type]
            state = state._replace(proximal=report)
        return descend(grad, state, params, extra_args)

    def within_stage(
        grad: optax.Updates, state: StepsState, params: optax.Params, extra_args: Extras
    ) -> Update:
        anchor_grad = call_closure(
            _NAME, "same_batch_grad_fn", extra_args, state.anchor.prev_params
        )
        move, change = between(state.anchor.prev_params, params), between(anchor_grad, grad)
        product, bend = jnp.abs(dot(move, change)), dot(change, _move(state, change))
        # Beyond the wall of a logarithm, the loss is NaN but its gradient is not.
        finite = all_finite((product + bend, extra_args.get("value", 0.0)))
        change, product = select(
            finite, (change, product), optax.tree.zeros_like((change, product))
        )
        stiffness = ratio(ratio(bend, product, 0), state.pace.step_size, 0)
        pace = _paced(state, jnp.where(finite, stiffness, 0), bend, safety)
        # A batch of zero weights does not show that the loss is flat, so the step must not grow.
        empty = (product == 0) & (optax.tree.norm(widen(anchor_grad), ord=1) == 0)
        pace = select(empty, state.pace, pace)
        retreat = state.pace._replace(
            step_size=_RETREAT * state.pace.step_size, found=jnp.asarray(True)
        )
        # One overshoot into exp must not pass for the curvature around the snapshot.
        counted = product * jnp.maximum(1, pace.longest * stiffness / _MOST_SURPRISE)
        rounding = epsilon(params) * overlap(move, widen(anchor_grad))
        counted = jnp.where(finite & (product > _CLEAR_OF_ROUNDING * rounding), counted, 0)
        state = state._replace(
            curvature=observe(state.curvature, change, counted, anchor_grad, state.anchor.v),
            pace=select(finite, pace, retreat),
        )
        # A rare, steep batch is cut down to what the step can bear.
        trusted = jnp.where(finite, at_most_one(_BEARABLE, pace.step_size * stiffness), 0)
        estimate = optax.tree.add_scale(state.anchor.v, trusted, change)
        updates, state = descend(estimate, state, params, extra_args)
        return select(finite, updates, optax.tree.scale(_RETREAT - 1, move)), state

    return staged(_NAME, init, at_snapshot, within_stage)


def _move(state: StepsState, vector: optax.Updates) -> optax.Updates:
    return optax.tree.scale(state.pace.step_size, precondition(state.curvature, vector))


def _paced(state: StepsState, stiffness: jax.Array, bend: jax.Array, safety: Scalar) -> Pace:
    """Until the step is found, only the newest secant is clear of rounding."""
    step_size, mean, found, longest = state.pace
    mean = running_mean(mean, stiffness, jnp.where(found, _MEMORY, 1) * (stiffness > 0))
    limit = jnp.where(stiffness > 0, ratio(safety, mean, jnp.inf), jnp.inf)
    move = _move(state, state.anchor.v)
    # Where nothing curves, only this ends the growth before it overflows.
    room = jnp.maximum(dot(move, move), step_size) < jnp.finfo(step_size.dtype).max ** 0.8
    wanted = step_size * jnp.where(room, jnp.where(found, _GROWTH, _SEARCH_GROWTH), 1)
    clear = bend > _CLEAR_CHANGE**2 * dot(move, state.anchor.v)
    step_size = jnp.minimum(wanted, limit)
    return Pace(step_size, mean, found | (limit < wanted) | clear, jnp.maximum(longest, step_size))


def steps_within(state: optax.OptState) -> StepsState:
    found = nodes_of_type(state, StepsState)
    if not found:
        raise ValueError(f"With a `penalty`, the innermost part must be hx.stages.{_NAME}.")
    return found[0]


def prox_steps(state: StepsState, stretch: Scalar = 1.0) -> optax.Updates:
    """η·P as the prox takes it: one number, or for a separable penalty one a coordinate."""
    size, scales = stretch * state.pace.step_size * state.curvature.unit, state.curvature.scales
    return size if scales is None else optax.tree.scale(size, scales)


def pushed(params: optax.Params, sizes: optax.Updates, vector: optax.Updates) -> optax.Params:
    """params + sizes·vector, for `sizes` from `prox_steps`."""
    each = jax.tree.broadcast(sizes, params)
    return jax.tree.map(lambda x, t, v: x + (t * v).astype(x.dtype), widen(params), each, vector)


def _forward_backward(
    state: StepsState, penalty: Penalty, params: optax.Params, grad: optax.Updates
) -> optax.Params:
    return penalty.prox(pushed(params, prox_steps(state, -1), grad), prox_steps(state))


def gradient_mapping(
    state: optax.OptState, penalty: Penalty | None, params: optax.Params, grad: optax.Updates
) -> optax.Updates:
    """What stands for the gradient of f + ψ: a proximal step's move, over its size."""
    if penalty is None:
        return widen(grad)
    own = steps_within(state)
    move = between(_forward_backward(own, penalty, params, grad), params)
    sizes = jax.tree.broadcast(prox_steps(own), params)
    return jax.tree.map(lambda s, t: ratio(s, t, 0).astype(s.dtype), move, sizes)
