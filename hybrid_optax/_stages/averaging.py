"""Ends a stage at a mean of its iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import select, widen
from hybrid_optax._stages.protocol import (
    Extras,
    Update,
    ends_stage,
    scalar,
    staged,
)

_LATENESS = 3


class AverageState(NamedTuple):
    steps: jax.Array
    mean_move: optax.Updates
    inner: optax.OptState


def average(inner: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """Ends each stage at a mean of its iterates, the t-th weighted about as t³.

    That takes most of the batches' noise out of the next snapshot. `update` needs `params`,
    `restart`, and but for a restart `ends_stage`.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> tx = hx.stages.average(optax.chain(optax.sgd(1.0)))
        >>> _, state = tx.update(-1.0, tx.init(0.0), 0.0, restart=True)
        >>> updates, _ = tx.update(-5.0, state, 1.0, restart=False, ends_stage=True)
        >>> round(1.0 + float(updates), 3)  # Between the iterates 1 and 6.
        5.0
    """

    def init(params: optax.Params) -> AverageState:
        return AverageState(
            scalar(params), optax.tree.zeros_like(widen(params)), inner.init(params)
        )

    def at_snapshot(
        grad: optax.Updates, state: AverageState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, inner_state = inner.update(grad, state.inner, params, **extra_args)
        return updates, AverageState(jnp.ones([]), optax.tree.zeros_like(updates), inner_state)

    def within_stage(
        grad: optax.Updates, state: AverageState, params: optax.Params, extra_args: Extras
    ) -> Update:
        updates, inner_state = inner.update(grad, state.inner, params, **extra_args)
        # The mean is held as a move from the newest iterate, which float32 does not round away.
        kept = state.steps / (state.steps + 1 + _LATENESS)
        to_mean = optax.tree.scale(kept, optax.tree.sub(state.mean_move, updates))
        last = ends_stage("average", extra_args)
        updates = select(last, optax.tree.add(updates, to_mean), updates)
        return updates, AverageState(state.steps + 1, to_mean, inner_state)

    return staged("average", init, at_snapshot, within_stage)
