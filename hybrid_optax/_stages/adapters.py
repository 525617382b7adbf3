"""Converts between the solver's parts and Optax transformations."""

import dataclasses
from typing import Any

import jax
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import takes_shapes
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.protocol import BatchStep, Part, Snapshot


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
