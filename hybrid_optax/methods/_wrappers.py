"""Support for the Optax wrappers that need special handling from the training loop.

These are `lookahead`, `MultiSteps`, SAM and schedule-free optimizers. Each is recognized by the
type of its state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from hybrid_optax._base.trees import (
    copy_like,
    fill_masked,
    map_nodes,
    nodes_of_type,
    pytree,
    select,
    split_by_mask,
    widen,
)
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax._transforms.hybrid import HybridState
from hybrid_optax._transforms.mars import MarsState
from hybrid_optax.methods._method import Recipe, Update

_MAX_MICRO_STEPS = 2**16  # Ends the loop in `accumulate_until_emitted` if a wrapper never emits.


def _contrib_state_class(name: str) -> Any:
    """Returns a state class of `optax.contrib`, for use with `isinstance`.

    Names in `optax.contrib` may change, so a missing one gives `()`, which matches nothing.
    """
    return getattr(getattr(optax, "contrib", None), name, ())


def holds_estimator(state: optax.OptState) -> bool:
    """Returns whether `state` contains the state of a recursive gradient estimator or of MARS."""
    return any(nodes_of_type(state, kind) for kind in (HybridState, MarsState))


def adapt_to_wrappers(recipe: Recipe, state: optax.OptState) -> Recipe:
    """Returns the recipe, adapted to the Optax wrappers that appear in its `state`.

    Only the structure of `state` is read. Wrappers that cannot be supported raise an error.
    """
    if nodes_of_type(state, _contrib_state_class("DifferentiallyPrivateAggregateState")):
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
        return WithWholeSnapshots(recipe)
    return recipe


class SlowWeightsState(NamedTuple):
    """The state of a run with `optax.lookahead`, in which the params are the fast weights.

    Attributes:
        slow: The slow weights.
        inner: The state of the lookahead optimizer.
    """

    slow: optax.Params
    inner: optax.OptState


@pytree
class _WithSlowWeights(Recipe):
    """Adapts `optax.lookahead` to plain params, by keeping the slow weights in the state."""

    recipe: Recipe

    def build(self) -> optax.GradientTransformationExtraArgs:
        inner = self.recipe.build()

        def init(params: optax.Params) -> SlowWeightsState:
            return SlowWeightsState(params, inner.init(optax.LookaheadParams.init_synced(params)))

        def update(
            updates: optax.Updates, state: SlowWeightsState, params: optax.Params, **extra: object
        ) -> Update:
            lookahead_params = optax.LookaheadParams(fast=params, slow=state.slow)
            lookahead_updates, inner_state = inner.update(
                updates, state.inner, lookahead_params, **extra
            )
            slow = optax.apply_updates(state.slow, lookahead_updates.slow)
            return lookahead_updates.fast, SlowWeightsState(slow, inner_state)

        return optax.GradientTransformationExtraArgs(init, update)


@pytree
class WithWholeSnapshots(Recipe):
    """Adapts a gradient estimator inside `optax.MultiSteps`, so that it receives every snapshot.

    `MultiSteps` keeps only the inner update of its last micro-step, so it would lose a restart on
    any other. A snapshot is therefore repeated until it fills a whole accumulation.
    """

    recipe: Recipe

    def build(self) -> optax.GradientTransformationExtraArgs:
        inner = self.recipe.build()

        def update(
            updates: optax.Updates, state: optax.OptState, params: optax.Params, **extra: object
        ) -> Update:
            def difference(_: optax.Params, prev_params: optax.Params) -> optax.Updates:
                # The estimator's `updates` are a mean over several batches, so it cannot use them
                # as this batch's gradient in the difference.
                prev_grad = extra["same_batch_grad_fn"](prev_params)  # type: ignore[operator]
                return optax.tree.sub(widen(updates), widen(prev_grad))

            def micro_step(state: optax.OptState) -> Update:
                return inner.update(updates, state, params, same_batch_diff_fn=difference, **extra)

            if extra.get("restart"):
                return accumulate_until_emitted(micro_step, state, updates)
            return micro_step(state)

        return optax.GradientTransformationExtraArgs(inner.init, update)


def _accumulators(state: optax.OptState) -> list[optax.MultiStepsState]:
    """Returns every `optax.MultiStepsState` in `state`, including nested ones."""
    outer = nodes_of_type(state, optax.MultiStepsState)
    return outer + [inner for node in outer for inner in _accumulators(node.inner_opt_state)]


def _reset_accumulators(state: optax.OptState) -> optax.OptState:
    """Returns `state` with the accumulation of every `optax.MultiSteps` reset."""

    def empty(node: optax.MultiStepsState) -> optax.MultiStepsState:
        return node._replace(
            mini_step=0 * node.mini_step,
            acc_grads=optax.tree.zeros_like(node.acc_grads),
            inner_opt_state=_reset_accumulators(node.inner_opt_state),
        )

    return map_nodes(empty, state, optax.MultiStepsState)


def accumulate_until_emitted(
    micro_step: Callable[[optax.OptState], Update], state: optax.OptState, like: optax.Updates
) -> Update:
    """Resets every `optax.MultiSteps`, then repeats `micro_step` until they all emit an update.

    Returns the sum of the updates, in the shapes and dtypes of `like`, and the final state.
    """
    if not _accumulators(state):
        return micro_step(state)

    def unfinished(carry: tuple[Update, jax.Array]) -> jax.Array:
        (_, state), count = carry
        waiting = jnp.array([node.mini_step != 0 for node in _accumulators(state)]).any()
        return (count == 0) | waiting & (count < _MAX_MICRO_STEPS)

    def accumulate(carry: tuple[Update, jax.Array]) -> tuple[Update, jax.Array]:
        (total, state), count = carry
        updates, state = micro_step(state)
        return (copy_like(optax.tree.add(total, updates), total), state), count + 1

    start = (optax.tree.zeros_like(like), _reset_accumulators(state))
    return jax.lax.while_loop(unfinished, accumulate, (start, jnp.int32(0)))[0]


def has_separate_evaluation_params(state: optax.OptState) -> bool:
    """Returns whether the params to report can differ from those at which gradients are taken."""
    kinds = (
        SlowWeightsState,
        _contrib_state_class("ScheduleFreeState"),
        _contrib_state_class("SAMState"),
        SafeguardState,
    )
    return any(nodes_of_type(state, kind) for kind in kinds)


def evaluation_params(params: optax.Params, state: optax.OptState) -> optax.Params:
    """Returns the params to record and return, which are not always the current iterate.

    They are the slow weights for `lookahead`, the best snapshot for the safeguard, the unperturbed
    params for SAM, and the averaged params for a schedule-free optimizer.
    """
    for node in nodes_of_type(state, SlowWeightsState):
        return node.slow
    for guarded in nodes_of_type(state, SafeguardState):
        return guarded.best_params
    for node in nodes_of_type(state, _contrib_state_class("SAMState")):
        if node.cache is not None:  # Between two outer steps, the params are perturbed.
            choose = functools.partial(select, node.steps_since_sync != 0, node.cache)
            params = _apply_to_part(choose, params, node.cache)
    for node in nodes_of_type(state, _contrib_state_class("ScheduleFreeState")):
        params = _apply_to_part(
            functools.partial(optax.contrib.schedule_free_eval_params, node), params, node.z
        )
    return params


def _apply_to_part(
    function: Callable[[optax.Params], optax.Params], params: optax.Params, part: optax.Params
) -> optax.Params:
    """Applies `function` to the params in the layout of `part`, and restores their layout.

    `part` comes from a transformation's state, so it may be masked, or flattened by
    `optax.flatten`.
    """
    if jax.tree_util.all_leaves([part]):
        flat, unravel = ravel_pytree(params)
        return unravel(function(flat.reshape(part.shape)).ravel().astype(flat.dtype))
    changed = function(split_by_mask(part, params)[0])
    return copy_like(fill_masked(changed, params), params)
