"""The hybrid estimator with a learnt preconditioner, an adaptive β and a measured step."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive
from hybrid_optax._base.trees import all_finite, copy_like, real_dtype, select, widen, zero_beside
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.closures import SecondBatch, probe_second_batch, require_params
from hybrid_optax._transforms.first_moves import head_start
from hybrid_optax._transforms.newton import frozen, preconditioner, step, weight
from hybrid_optax._transforms.newton.averages import clock_at
from hybrid_optax._transforms.newton.preconditioner import Metric
from hybrid_optax._transforms.recursion import HybridState, init_state, restarts
from hybrid_optax._transforms.step_rule import ratio


class HybridNewtonState(NamedTuple):
    """State of `hybrid_newton`. `gap` estimates f − f*, and is infinite until that can be done."""

    estimator: HybridState
    preconditioner: preconditioner.PreconditionerState
    weight: weight.WeightState
    step: step.NewtonStepState
    frozen: frozen.FrozenState
    gap: jax.Array


def hybrid_newton(*, safety: ArrayLike | None = None) -> optax.GradientTransformationExtraArgs:
    """The hybrid estimator with curvature: no learning rate, β or horizon, in any units.

        v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates
        x ← x − η·P·v

    P ≈ H⁻¹ is learnt from one Hessian-vector product a step. It is a full matrix for up to 512
    params, and diagonal above that. β minimizes the variance of v, and η is read from the
    gradient differences. These rules are this library's own, and the paper's theorems do not
    cover them; the manual derives them.

    `update` needs `params` and `grad_fn(params)`, the gradient g on a second batch, for which an
    eighth of the first one's size is enough. It costs three gradients on that batch. Where g has
    no forward derivative, or only `grad_diff_fn` is given, a difference stands in for the product.
    If `updates` is not finite, or suddenly huge, the params go back by one step.

    `optax.tree.get(state, "gap")` estimates f − f*, and `"step_size"` is η.

    Args:
        safety: The step that a settled run takes, as a share of 1/L for the measured steepness L;
            by default 0.1. Steps are longer while the params lag behind the estimate.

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
    factor = step.SAFETY if safety is None else positive("safety", safety)

    def init(params: optax.Params) -> HybridNewtonState:
        parts = (part.init(params) for part in (preconditioner, weight, step, frozen))
        unknown = zero_beside(params, real_dtype(params)) + jnp.inf
        return HybridNewtonState(init_state(params), *parts, unknown)  # type: ignore[call-arg]

    def update(
        updates: optax.Updates,
        state: HybridNewtonState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, HybridNewtonState]:
        require_params("hybrid_newton", params, "grad_fn")
        output, new_state = _advance(widen(updates), state, params, extra_args, factor)
        return copy_like(output, updates), copy_like(new_state, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _advance(
    gradient: optax.Updates,
    state: HybridNewtonState,
    params: optax.Params,
    extra_args: Mapping[str, object],
    safety: Scalar,
) -> tuple[optax.Updates, HybridNewtonState]:
    count, v, earlier = state.estimator
    restart, clock = restarts(count, extra_args), clock_at(count, state.weight.gain)
    move = optax.tree.sub(widen(params), widen(earlier))
    holding = frozen.observe(state.frozen, move)
    # An earlier link, or the loss itself, freezes a param by keeping its gradient at zero.
    is_used = jax.tree.map(lambda new, old: (new != 0) | (old != 0), gradient, v)
    is_free = jax.tree.map(lambda used, held: used & ~held, is_used, holding.is_held)
    metric = Metric(state.preconditioner, is_free)

    signs, nothing = preconditioner.probe(state.preconditioner, count), optax.tree.zeros_like(v)
    second = SecondBatch(None, nothing, nothing)
    if restart is not True:
        direction = metric.to_move(signs, params)
        second = probe_second_batch(
            "hybrid_newton", gradient, params, earlier, direction, extra_args
        )
    change = _only(is_used, select(restart, nothing, second.change))
    secant = step.secant_of(state.step, move, change, metric)

    # A huge gradient that is still there after going back is real, and is then admitted.
    estimate = metric.length(v)
    is_huge = weight.is_outlier(state.weight, metric.length(gradient), estimate, clock)
    is_rejected = ~all_finite(gradient) | is_huge & (secant.distance > 0)

    noise, fresh = state.weight, gradient
    share = weight.fresh_weight(
        noise, secant.trusted * secant.change, state.step.smooth_share, clock
    )
    if second.gradient is not None:
        fresh, noise = weight.pool(noise, gradient, _only(is_used, second.gradient), metric, clock)
    carried = select(restart, gradient, optax.tree.add_scale(v, secant.trusted, change))
    innovation = select(restart, nothing, optax.tree.sub(fresh, carried))
    share = jnp.where(restart, 1, share)
    innovation, length, noise = weight.observe(noise, innovation, estimate, share, metric, clock)
    v = optax.tree.add_scale(carried, share, innovation)

    product = select(restart, nothing, second.product)
    learnt = preconditioner.learn(metric, signs, product, innovation, noise.innovations.rms, clock)
    metric, stepping = Metric(learnt, is_free), step.observe(state.step, secant, length, clock)
    least = head_start("hybrid_newton", gradient, change, state.estimator, params, extra_args)
    updates, stepping = step.descend(
        stepping, v, params, secant, share, safety, metric, clock, least
    )
    updates, holding = frozen.nudge(holding, updates, v, params)
    gap = _gap(metric.length(v), noise.standard_error, learnt.mean_eigenvalue, stepping)
    estimator = HybridState(optax.safe_increment(count), v, params)
    forward = updates, HybridNewtonState(estimator, learnt, noise, stepping, holding, gap)
    return select(is_rejected, _retreat(state, move), forward)


def _retreat(
    state: HybridNewtonState, move: optax.Updates
) -> tuple[optax.Updates, HybridNewtonState]:
    """Goes back to where v was formed, and takes shorter moves from there."""
    shorter = state.step._replace(radius=state.step.radius / 4)
    return optax.tree.scale(-1, move), state._replace(step=shorter)


def _gap(
    estimate: jax.Array, error: jax.Array, eigenvalue: jax.Array, stepping: step.NewtonStepState
) -> jax.Array:
    """⟨g, H⁻¹g⟩/2 for g = v + its error. The error lies in all directions, and v along the move."""
    along_move = stepping.means.curvature
    overall = jnp.maximum(eigenvalue, 0) + (1 - stepping.smooth_share) * along_move
    of_v = ratio(estimate, jnp.minimum(overall, along_move), jnp.inf) * estimate
    gap = (of_v + ratio(error, overall, jnp.inf) * error) / 2
    return jnp.where(stepping.found & ~jnp.isnan(gap), gap, jnp.inf)


def _only(mask: Arrays, tree: optax.Updates) -> optax.Updates:
    return jax.tree.map(lambda is_kept, leaf: jnp.where(is_kept, leaf, 0), mask, tree)
