"""L-BFGS across snapshots, with a whole stage in the place of its initial matrix."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.trees import (
    all_finite,
    copy_like,
    norm,
    select,
    widen,
)
from hybrid_optax._stages.pairs import (
    Pairs,
    affordable_pairs,
    first_loop,
    no_pairs,
    second_loop,
    with_pair,
)
from hybrid_optax._stages.protocol import (
    Extras,
    Trial,
    Update,
    after,
    between,
    dot,
    ends_stage,
    epsilon,
    overlap,
    scalar,
    staged,
)
from hybrid_optax._stages.steps import (
    gradient_mapping,
    prox_steps,
    pushed,
    steps_within,
)
from hybrid_optax._transforms.proximal import Penalty

_NUMBERS_FOR_PAIRS = 2**23
_LEAST_STRETCH, _MOST_STRETCH = 0.5, 1e3
_PINNING = 2.0
_NEXT_TO_NOTHING = 0.05
_LEAST_TRUSTED_REACH = 0.02


class AccelerationState(NamedTuple):
    """`shares` are the first loop's coefficients, and `stretch` scales the stage's own move."""

    base: optax.Params
    base_grad: optax.Updates
    pairs: Pairs
    shares: jax.Array
    stretch: jax.Array
    steps: jax.Array
    inner: optax.OptState


def accelerate(
    inner: optax.GradientTransformationExtraArgs,
    penalty: Penalty | None = None,
    *,
    memory: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Runs L-BFGS on the snapshots' exact gradients, with a stage of `inner` between its loops.

    The first loop takes from the gradient what earlier snapshots explain, the stage descends
    along the rest, and the second loop corrects its move. `update` needs `params`, `restart`,
    and but for a restart `ends_stage`. Put `safeguard` around it.

    Args:
        inner: A part whose steps follow the gradient that a restart gives it.
        penalty: The ψ of `inner`.
        memory: The pairs of snapshots to keep, each twice the size of the params. By default 16,
            falling to 2 as the params grow from half a million to three million.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.stages.accelerate(hx.stages.preconditioned_svrg(), memory=4)
        >>> tx.init(0.0).pairs.moves.shape
        (4,)

    References:
        Nocedal, 1980, doi:10.1090/S0025-5718-1980-0572855-7.
    """
    given = None if memory is None else whole_number("memory", memory)

    def init(params: optax.Params) -> AccelerationState:
        base = copy_like(params, widen(params))
        pairs = no_pairs(base, given or affordable_pairs(base, _NUMBERS_FOR_PAIRS))
        return AccelerationState(
            base,
            optax.tree.zeros_like(base),
            pairs,
            jnp.zeros_like(pairs.weights),
            scalar(params, 1),
            scalar(params),
            inner.init(params),
        )

    def at_snapshot(
        grad: optax.Updates, state: AccelerationState, params: optax.Params, extra_args: Extras
    ) -> Update:
        def mapping(point: optax.Params, gradient: optax.Updates) -> optax.Updates:
            return gradient_mapping(state.inner, penalty, point, gradient)

        trial = cast(Trial, extra_args.get("trial", Trial(params, grad, jnp.ones([]))))
        before = mapping(state.base, state.base_grad)
        reached = mapping(*trial[:2])
        move, change = between(state.base, trial.params), between(before, reached)
        bend = dot(move, change)
        convex = (state.steps > 0) & (bend > 0) & jnp.isfinite(bend + 1 / bend)
        # A stage that left next to nothing is more exact than its own long secant.
        unfinished = norm(reached) > _NEXT_TO_NOTHING * norm(before)
        pairs = with_pair(state.pairs, move, change, bend, convex & unfinished)
        stretch = state.stretch * jnp.where(convex, trial.stretching(dot(before, move), bend), 1)
        slope = mapping(params, grad)
        explained, shares = first_loop(pairs, slope)
        # Along one line the pairs explain all, and a stage that stands still learns no curvature.
        left = overlap(between(explained, slope), move)
        idle = left < epsilon(params) ** 0.5 * overlap(slope, move)
        # Across a penalty's kinks they may point uphill, which no shorter move would cure.
        misled = (penalty is not None) & (trial.reach < _LEAST_TRUSTED_REACH)
        used = explained, shares, pairs.weights
        explained, shares, weights = select(idle | misled, optax.tree.zeros_like(used), used)
        pairs = pairs._replace(weights=weights)
        rest = between(explained, grad)
        updates, inner_state = inner.update(
            rest, state.inner, params, **{"grad": grad, **extra_args}
        )
        stretch = jnp.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)
        steps = jnp.ones([])
        return updates, AccelerationState(params, grad, pairs, shares, stretch, steps, inner_state)

    def corrected(
        updates: optax.Updates, state: AccelerationState, params: optax.Params
    ) -> optax.Updates:
        end = after(params, updates)
        own = optax.tree.scale(state.stretch, between(state.base, end))
        target = after(state.base, second_loop(state.pairs, state.shares, own))
        if penalty is not None:
            # A long prox step from against ψ's slope at `end` holds the zeros and bounds there.
            mapping = gradient_mapping(state.inner, penalty, end, state.base_grad)
            sizes = prox_steps(steps_within(state.inner), _PINNING * state.steps)
            target = penalty.prox(pushed(target, sizes, between(state.base_grad, mapping)), sizes)
        return select(all_finite(target), copy_like(between(params, target), updates), updates)

    def within_stage(
        grad: optax.Updates, state: AccelerationState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, inner_state = inner.update(grad, state.inner, params, **extra_args)
        state = state._replace(steps=state.steps + 1, inner=inner_state)
        last = ends_stage("accelerate", extra_args)
        return jax.lax.cond(last, lambda: corrected(updates, state, params), lambda: updates), state

    return staged("accelerate", init, at_snapshot, within_stage)
