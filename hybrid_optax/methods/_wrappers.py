"""What some of Optax's wrappers need from a loop. They are known by their states."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import (
    copy_like,
    map_nodes,
    nodes_of_type,
    pytree,
    select,
    widen,
)
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._transforms.mars import MarsState
from hybrid_optax._transforms.masking import filled_in, split_by_mask
from hybrid_optax._transforms.recursion import HybridState
from hybrid_optax.methods._recipe import Recipe, Update

_MOST_MICRO_STEPS = 2**16


def _contrib(name: str) -> Any:
    """A state class of `optax.contrib`, whose names may change. A missing one matches nothing."""
    return getattr(getattr(optax, "contrib", None), name, ())


def holds_estimator(state: optax.OptState) -> bool:
    return any(nodes_of_type(state, kind) for kind in (HybridState, MarsState))


def adapted(recipe: Recipe, state: optax.OptState) -> Recipe:
    """The recipe with what its wrappers need; `state` has the shapes of its own."""
    if nodes_of_type(state, _contrib("DifferentiallyPrivateAggregateState")):
        raise ValueError(
            "Differentially private optimizers need a gradient for each sample, and a Method "
            "gives their mean. Use this optimizer in a loop of your own."
        )
    if nodes_of_type(state, optax.LookaheadState):
        if holds_estimator(state):
            raise ValueError(
                "optax.lookahead passes no closures on and changes what params are, so it cannot "
                "be combined with an estimator. Leave one of the two out."
            )
        return _WithSlowWeights(recipe)
    if holds_estimator(nodes_of_type(state, optax.MultiStepsState)):
        return _WithWholeSnapshots(recipe)
    return recipe


class SlowWeightsState(NamedTuple):
    """The state of a run with `optax.lookahead`, whose iterate is the fast weights."""

    slow: optax.Params
    inner: optax.OptState


@pytree
class _WithSlowWeights(Recipe):
    recipe: Recipe

    def build(self) -> optax.GradientTransformationExtraArgs:
        inner = self.recipe.build()

        def init(params: optax.Params) -> SlowWeightsState:
            return SlowWeightsState(params, inner.init(optax.LookaheadParams.init_synced(params)))

        def update(
            updates: optax.Updates, state: SlowWeightsState, params: optax.Params, **extra: object
        ) -> Update:
            both = optax.LookaheadParams(fast=params, slow=state.slow)
            moves, inner_state = inner.update(updates, state.inner, both, **extra)
            slow = optax.apply_updates(state.slow, moves.slow)
            return moves.fast, SlowWeightsState(slow, inner_state)

        return optax.GradientTransformationExtraArgs(init, update)


@pytree
class _WithWholeSnapshots(Recipe):
    """For an estimator inside `optax.MultiSteps`, which keeps only the last micro-step's call."""

    recipe: Recipe

    @property
    def revised(self) -> bool:
        return True

    def build(self) -> optax.GradientTransformationExtraArgs:
        inner = self.recipe.build()

        def update(
            updates: optax.Updates, state: optax.OptState, params: optax.Params, **extra: object
        ) -> Update:
            def difference(_: optax.Params, earlier: optax.Params) -> optax.Updates:
                # The estimator gets the mean of several batches, which is no end of this one's.
                before = extra["same_batch_grad_fn"](earlier)  # type: ignore[operator]
                return optax.tree.sub(widen(updates), widen(before))

            def micro_step(state: optax.OptState) -> Update:
                return inner.update(updates, state, params, same_batch_diff_fn=difference, **extra)

            if extra.get("restart"):
                return whole_accumulation(micro_step, state, updates)
            return micro_step(state)

        return optax.GradientTransformationExtraArgs(inner.init, update)


def _accumulators(state: optax.OptState) -> list[optax.MultiStepsState]:
    outer = nodes_of_type(state, optax.MultiStepsState)
    return outer + [inner for node in outer for inner in _accumulators(node.inner_opt_state)]


def _emptied(state: optax.OptState) -> optax.OptState:
    def empty(node: optax.MultiStepsState) -> optax.MultiStepsState:
        return node._replace(
            mini_step=0 * node.mini_step,
            acc_grads=optax.tree.zeros_like(node.acc_grads),
            inner_opt_state=_emptied(node.inner_opt_state),
        )

    return map_nodes(empty, state, optax.MultiStepsState)


def whole_accumulation(
    micro_step: Callable[[optax.OptState], Update], state: optax.OptState, like: optax.Updates
) -> Update:
    """Empties every `optax.MultiSteps`, then repeats one micro-step until they all emit."""
    if not _accumulators(state):
        return micro_step(state)

    def unfinished(carry: tuple[Update, jax.Array]) -> jax.Array:
        (_, state), turns = carry
        waiting = jnp.array([node.mini_step != 0 for node in _accumulators(state)]).any()
        return (turns == 0) | waiting & (turns < _MOST_MICRO_STEPS)

    def turn(carry: tuple[Update, jax.Array]) -> tuple[Update, jax.Array]:
        (total, state), turns = carry
        updates, state = micro_step(state)
        return (copy_like(optax.tree.add(total, updates), total), state), turns + 1

    start = (optax.tree.zeros_like(like), _emptied(state))
    return jax.lax.while_loop(unfinished, turn, (start, jnp.int32(0)))[0]


def iterates_elsewhere(state: optax.OptState) -> bool:
    """Whether the optimizer takes its gradients at other params than those that it stands for."""
    kinds = SlowWeightsState, _contrib("ScheduleFreeState"), _contrib("SAMState"), SafeguardState
    return any(nodes_of_type(state, kind) for kind in kinds)


def evaluation_params(params: optax.Params, state: optax.OptState) -> optax.Params:
    """The params to record and return."""
    for node in nodes_of_type(state, SlowWeightsState):
        return node.slow
    for guarded in nodes_of_type(state, SafeguardState):
        return guarded.best_params
    for node in nodes_of_type(state, _contrib("SAMState")):
        if node.cache is not None:  # Between two real steps, params are the adversary's.
            choose = functools.partial(select, node.steps_since_sync != 0, node.cache)
            params = _on_part(choose, params, node.cache)
    for node in nodes_of_type(state, _contrib("ScheduleFreeState")):
        params = _on_part(
            functools.partial(optax.contrib.schedule_free_eval_params, node), params, node.z
        )
    return params


def _on_part(
    function: Callable[[optax.Params], optax.Params], params: optax.Params, part: optax.Params
) -> optax.Params:
    """Changes those of the params that a link sees, under a mask or `optax.flatten`."""
    if jax.tree_util.all_leaves([part]):
        flat, unravel = ravel_pytree(params)
        return unravel(function(flat.reshape(part.shape)).ravel().astype(flat.dtype))
    changed = function(split_by_mask(part, params)[0])
    return copy_like(filled_in(changed, params), params)
