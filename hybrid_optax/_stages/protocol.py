"""The interface between the parts of the solver, and the arithmetic that they share.

A stage is one update at a snapshot, where the exact gradient is known, followed by updates from
mini-batches. The parts are nested, and each tells its inner part which kind of update this is.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import (
    all_finite,
    copy_like,
    epsilon,
    real_dot,
    real_dtype,
    select,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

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


def as_transformation(name: str, part: Part[Any]) -> optax.GradientTransformationExtraArgs:
    """Wraps a part as an Optax transformation, which error messages call `name`."""
    update = _PartUpdate(name, part)
    return optax.GradientTransformationExtraArgs(update.init, update)


def as_part(transformation: optax.GradientTransformation) -> Part[Any]:
    """Returns the part behind a result of `as_transformation`, or wraps any other as a part."""
    update = transformation.update
    if isinstance(update, _PartUpdate) and transformation.init in (update.init, update.part.init):
        return update.part
    return _OtherTransformation(transformation)


@dataclasses.dataclass(frozen=True, eq=False)
class _PartUpdate:
    """The Optax `update` function of a part.

    Only `_OtherTransformation` passes `outer_snapshot`. It carries the `Snapshot` of an outer part
    through a user's transformation to the parts inside.
    """

    name: str
    part: Part[Any]

    def init(self, params: optax.Params) -> optax.OptState:
        return takes_shapes(self.part.init)(params)

    def __call__(
        self,
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        outer_snapshot: Snapshot | None = None,
        **keywords: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None or "restart" not in keywords:
            raise ValueError(
                f"{self.name} needs `params` and `restart`. Begin each stage with: "
                "tx.update(full_gradient, state, params, restart=True, value=full_loss)"
            )
        restart, value = keywords["restart"], keywords.get("value")
        snapshot = Snapshot(keywords.get("grad", updates), value, keywords | {"restart": True})
        step = BatchStep(value, keywords.get("ends_stage"), keywords | {"restart": False})

        def at_snapshot() -> tuple[optax.Updates, optax.OptState]:
            merged = (outer_snapshot or snapshot)._replace(keywords=snapshot.keywords)
            return self.part.update(updates, state, params, merged)

        def within_stage() -> tuple[optax.Updates, optax.OptState]:
            return self.part.update(updates, state, params, step)

        if is_traced(restart):
            return jax.lax.cond(restart, at_snapshot, within_stage)
        return at_snapshot() if restart else within_stage()


@dataclasses.dataclass(frozen=True)
class _OtherTransformation(Part[Any]):
    """A user's transformation, wrapped as a part. It may contain parts, as `optax.chain` can."""

    transformation: optax.GradientTransformation

    def init(self, params: optax.Params) -> optax.OptState:
        return self.transformation.init(params)

    def at_snapshot(
        self, grad: optax.Updates, state: optax.OptState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, optax.OptState]:
        keywords = {**snapshot.keywords, "grad": snapshot.grad, "outer_snapshot": snapshot}
        return self.transformation.update(grad, state, params, **keywords)

    def within_stage(
        self, grad: optax.Updates, state: optax.OptState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, optax.OptState]:
        return self.transformation.update(grad, state, params, **step.keywords)

    def prox_steps(self, state: optax.OptState, multiple: Scalar = 1.0) -> optax.Updates:
        # An Optax wrapper does not expose what it wraps, so the step size is found in its state.
        for node in jax.tree.leaves(state, is_leaf=lambda node: hasattr(node, "prox_steps")):
            if hasattr(node, "prox_steps"):
                return node.prox_steps(multiple)
        return super().prox_steps(state, multiple)


def scalar(params: optax.Params, value: float = 0.0) -> jax.Array:
    """Returns a real scalar for a state, in the params' precision and on their devices."""
    return zero_on_devices_of(params, real_dtype(params)) + value


def weighted_squared_norm(vector: optax.Updates, weights: optax.Updates) -> jax.Array:
    """Returns ⟨v, weights·v⟩. A leaf's weight may be one number, which saves a pass over it."""

    def of_leaf(leaf: jax.Array, weight: jax.Array) -> jax.Array:
        return real_dot(leaf, weight * leaf) if jnp.ndim(weight) else weight * real_dot(leaf, leaf)

    return optax.tree.sum(jax.tree.map(of_leaf, vector, weights))


def abs_dot(first: optax.Updates, second: optax.Updates) -> jax.Array:
    """Returns Σ|a·b| over all entries.

    It measures the size of a gradient along a move, whatever the units of the params and without
    cancellation.
    """
    return real_dot(*jax.tree.map(jnp.abs, (first, second)))


def between(start: optax.Params, end: optax.Params) -> optax.Updates:
    """Returns end − start."""
    return optax.tree.sub(widen(end), widen(start))


def after(params: optax.Params, updates: optax.Updates) -> optax.Params:
    """Returns params + updates."""
    return optax.tree.add(widen(params), updates)


def shifted(params: optax.Params, step_sizes: optax.Updates, vector: optax.Updates) -> optax.Params:
    """Returns params + step_sizes·vector, for one step size or a pytree of them."""
    per_leaf = jax.tree.broadcast(step_sizes, params)
    return jax.tree.map(
        lambda x, t, v: x + (t * v).astype(x.dtype), widen(params), per_leaf, vector
    )


def proximal_gradient_step(
    penalty: Penalty, step_sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Params:
    """Returns prox(params − step_sizes·grad)."""
    return penalty.prox(shifted(params, optax.tree.scale(-1, step_sizes), grad), step_sizes)


def gradient_mapping(
    penalty: Penalty, step_sizes: optax.Updates, params: optax.Params, grad: optax.Updates
) -> optax.Updates:
    """Returns (x − prox(x − η·grad))/η, which plays the role of the gradient for f + ψ."""
    move = between(proximal_gradient_step(penalty, step_sizes, params, grad), params)
    per_leaf = jax.tree.broadcast(step_sizes, params)
    return jax.tree.map(lambda s, t: ratio(s, t, 0).astype(s.dtype), move, per_leaf)


def project_if_constrained(penalty: Penalty | None, params: optax.Params) -> optax.Params:
    """Returns the params projected onto the penalty's constraint, if it has one.

    The projection is a prox with step size zero, which changes nothing for other penalties.
    """
    if penalty is None:
        return params

    def project(point: optax.Params) -> optax.Params:
        return copy_like(penalty.prox(point, scalar(params)), params)

    projected = project(widen(params))
    if not penalty.separable:
        # If rounding has lowered the sum, a projection onto a simplex spreads the deficit over the
        # zeros too. Projecting from slightly farther out keeps them at zero.
        relative_move = _l1_norm(between(params, projected)) / _l1_norm(widen(params)) + epsilon(
            params
        )
        from_outside = project(optax.tree.scale(1 + 4 * relative_move, widen(params)))
        has_more_zeros = _count_nonzero(from_outside) < _count_nonzero(projected)
        projected = select(
            has_more_zeros & (relative_move < epsilon(params) ** 0.5), from_outside, projected
        )
    return select(all_finite(projected), projected, params)


def _l1_norm(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.abs, tree))


def _count_nonzero(tree: optax.Params) -> jax.Array:
    return optax.tree.sum(jax.tree.map(jnp.count_nonzero, tree))
