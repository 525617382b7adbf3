"""Ends each stage at a weighted mean of its iterates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import (
    select,
    widen,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.protocol import BatchStep, Part, Snapshot
from hybrid_optax._stages.vectors import scalar

_WEIGHT_DEGREE = 3  # The weight of the t-th iterate is a polynomial in t of this degree.


class AverageState(NamedTuple):
    """The state of `hx.stages.average`.

    Attributes:
        steps: The number of updates in this stage so far.
        mean_move: The move from the newest iterate to the mean of the stage's iterates.
        inner: The state of the inner part.
    """

    steps: jax.Array
    mean_move: optax.Updates
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Averaging(Part[AverageState]):
    """The part that implements `hx.stages.average`."""

    inner: Part[Any]

    def init(self, params: optax.Params) -> AverageState:
        no_move = optax.tree.zeros_like(widen(params))
        return AverageState(scalar(params), no_move, self.inner.init(params))

    def at_snapshot(
        self, grad: optax.Updates, state: AverageState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, AverageState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, snapshot)
        return updates, AverageState(jnp.ones([]), optax.tree.zeros_like(updates), inner_state)

    def within_stage(
        self, grad: optax.Updates, state: AverageState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, AverageState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, step)
        # The mean is stored relative to the newest iterate, so float32 keeps its small changes.
        decay = state.steps / (state.steps + 1 + _WEIGHT_DEGREE)
        to_mean = optax.tree.scale(decay, optax.tree.sub(state.mean_move, updates))
        updates = select(step.is_last("average"), optax.tree.add(updates, to_mean), updates)
        return updates, AverageState(state.steps + 1, to_mean, inner_state)

    def prox_steps(self, state: AverageState, multiple: Scalar = 1.0) -> optax.Updates:
        return self.inner.prox_steps(state.inner, multiple)
