"""The interface between the parts of the solver.

A stage is one update at a snapshot, where the exact gradient is known, followed by updates from
mini-batches. The parts are nested, and each tells its inner part which kind of update this is.
"""

import abc
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import copy_like, widen
from hybrid_optax._base.types import Scalar

S = TypeVar("S")

Keywords: TypeAlias = Mapping[str, object]
"""The keywords of the user's call to `update`, which include the closures."""


class Evaluated(NamedTuple):
    """A point, with the exact gradient at that point."""

    params: optax.Params
    grad: optax.Updates


class LastStage(NamedTuple):
    """The stage that has just ended, whether or not its end was accepted.

    Attributes:
        start: The snapshot that it started from.
        end: The point that it reached, or `start` if the loss there was too high to learn from.
        step_fraction: The fraction of its proposed move that was taken.
    """

    start: Evaluated
    end: Evaluated
    step_fraction: jax.Array


class Snapshot(NamedTuple):
    """Describes the update that starts a stage.

    Attributes:
        grad: The exact gradient, even if an outer part passes on another direction to follow.
        value: The full loss, if the user gave it.
        keywords: The keywords of `update`. Parts read the closures from them, and pass them on to a
            transformation from outside this library.
        last_stage: The stage that has just ended, or None unless `Safeguard` has set it.
        step_fraction: The fraction of this stage's move that `Safeguard` allows.
    """

    grad: optax.Updates
    value: Scalar | None
    keywords: Keywords
    last_stage: LastStage | None = None
    step_fraction: Scalar = 1.0


class BatchStep(NamedTuple):
    """Describes an update from a mini-batch.

    Attributes:
        value: The batch's loss, if the user gave it.
        ends_stage: Whether a snapshot comes next, or None if the user did not say.
        keywords: The keywords of `update`, as in `Snapshot`.
    """

    value: Scalar | None
    ends_stage: ArrayLike | None
    keywords: Keywords

    def is_last(self, needed_by: str) -> jax.Array:
        """Returns `ends_stage`, or raises an error that names `needed_by` if it was not given."""
        if self.ends_stage is None:
            raise ValueError(
                f"{needed_by} needs `ends_stage` in every update but a restart: true for the last "
                "one before the next snapshot."
            )
        return jnp.asarray(self.ends_stage, bool)


class Part(abc.ABC, Generic[S]):
    """One part of the solver, whose state has the type S."""

    @abc.abstractmethod
    def init(self, params: optax.Params) -> S: ...

    @abc.abstractmethod
    def at_snapshot(
        self, grad: optax.Updates, state: S, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, S]:
        """Returns the updates and the new state for the first update of a stage."""

    @abc.abstractmethod
    def within_stage(
        self, grad: optax.Updates, state: S, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, S]:
        """Returns the updates and the new state for an update from a mini-batch."""

    def prox_steps(self, state: S, multiple: Scalar = 1.0) -> optax.Updates:
        """Returns `multiple` times the innermost part's step size, in the form that a prox takes.

        That is one number or, for a separable penalty, one number for each coordinate.
        """
        raise ValueError(
            "With a `penalty`, the innermost part must be hx.stages.preconditioned_svrg."
        )

    def update(
        self, grad: optax.Updates, state: S, params: optax.Params, step: Snapshot | BatchStep
    ) -> tuple[optax.Updates, S]:
        """Calls `at_snapshot` or `within_stage`, and preserves the dtypes of the state."""
        if isinstance(step, Snapshot):
            result = self.at_snapshot(grad, state, params, step)
        else:
            result = self.within_stage(grad, state, params, step)
        return copy_like(result, (widen(params), state))
