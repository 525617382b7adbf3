"""All that stays fixed during a fit."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import numpy as np
import optax

from hybrid_optax._base.functions import Pure, as_pytree, holds_users_code
from hybrid_optax._base.trees import abstract, nodes_of_type, pytree, real_dtype, static, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._engine.setup import Metric, Metrics
from hybrid_optax._jobs.inputs import captured_metrics
from hybrid_optax._minimize.coordinates import Coordinates
from hybrid_optax._minimize.plan import Plan, plan_for
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._tracing.capture import Captured, capture
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._batches import Request
from hybrid_optax.problems._hints import Hints
from hybrid_optax.problems._linear.centring import Standardization
from hybrid_optax.problems._problem import Problem, evaluation_request


@pytree
class Task:
    """Its functions are captured, and take the params of the standardized problem.

    Attributes:
        standardization: The map to the user's params, or None if they are the same.
        budget: The most single-sample gradients to spend.
        is_smooth: Whether JAX can take the loss's second derivative.
    """

    problem: Problem
    penalty: Penalty | None
    metrics: Metrics
    standardization: Standardization | None
    tolerance: Tolerance
    key: jax.Array
    plan: Plan = static()
    budget: int = static()
    is_smooth: bool = static()
    coordinates: Coordinates = static()

    @classmethod
    def of(
        cls,
        problem: Problem,
        standardization: Standardization | None,
        params: optax.Params,
        key: jax.Array,
        tolerance: Tolerance,
        budget: int,
        penalty: Penalty | None,
        metrics: Metrics | None,
    ) -> "Task":
        coordinates = Coordinates.of(params)
        like, requests = coordinates.like, [evaluation_request(problem)]
        captured = problem.captured(like, requests)
        source = problem.storage.out_of_core
        held = problem.evaluation_size if source is None else source.window().rows.size
        plan = plan_for(captured, coordinates.size, held)
        plan = plan._replace(has_stages=plan.has_stages or source is not None)
        if 0 < plan.matrix_rows < problem.evaluation_size:
            requests.append(Request(plan.matrix_rows, key.dtype, is_snapshot=True))
            captured = problem.captured(like, requests)
        return cls(
            captured,
            _captured_penalty(penalty, like),
            captured_metrics(in_user_units(metrics, standardization), like),
            standardization,
            tolerance,
            key,
            plan,
            budget,
            all(own.programs[0].is_differentiable for own in nodes_of_type(captured, Captured)),
            coordinates,
        )

    @functools.cached_property
    def hints(self) -> Hints:
        return self.problem.hints

    @property
    def accuracy(self) -> float:
        """The relative error of a Hessian-vector product, or of the difference that stands in."""
        return self.coordinates.epsilon ** (1 if self.is_smooth else 0.5)

    @property
    def has_row_curvatures(self) -> bool:
        """Whether the Hessian is XᵀDX, with one number a row in D."""
        return self.problem.slopes_shape == () and self.is_smooth and self.coordinates.is_real

    @property
    def record_metrics(self) -> Arrays:
        """The shapes and dtypes of one record's metrics."""
        if isinstance(self.metrics, Mapping) and not self.metrics:
            return {}
        return jax.eval_shape(metrics_at, self.metrics, self.coordinates.like)

    def for_host(self) -> "Task":
        """With its standardization in NumPy."""
        units = jax.tree.map(np.asarray, self.standardization)
        return dataclasses.replace(self, standardization=units)


def standardized(
    problem: Problem, params: optax.Params, penalty: Penalty | None
) -> tuple[Problem, Standardization | None]:
    def is_penalized(name: str) -> bool:
        """A prox hands back the very leaf that its mask spares."""
        if penalty is None:
            return False
        spared = []

        def look(point: optax.Params) -> None:
            spared.append(penalty.prox(point, 1.0)[name] is point[name])

        jax.eval_shape(look, abstract(params))
        return not spared[0]

    standardize = problem.hints.standardized
    return (problem, None) if standardize is None else standardize(is_penalized)


def in_user_units(metrics: Metrics | None, units: Standardization | None) -> Metrics | None:
    if metrics is None or units is None:
        return metrics
    if not isinstance(metrics, Mapping):
        return Pure(_of_user_params, (as_pytree("metrics", metrics), units))
    return {
        name: Pure(_of_user_params, (as_pytree(f"metrics[{name!r}]", metric), units))
        for name, metric in metrics.items()
    }


def user_gradient(units: Standardization | None, gradient: optax.Updates) -> optax.Updates:
    return gradient if units is None else units.gradient_to_user(gradient)


def _of_user_params(metric: Metric, units: Standardization, params: optax.Params) -> Arrays:
    return metric(units.to_user(params))


def _captured_penalty(penalty: Penalty | None, like: optax.Params) -> Penalty | None:
    """So that what its functions close over are leaves."""
    if penalty is None or not holds_users_code(penalty):
        return penalty
    point, number = jax.eval_shape(widen, like), jax.ShapeDtypeStruct((), real_dtype(like))
    examples = [(point, number), *[(point, point)] * penalty.separable]
    prox, value = capture(penalty.prox, examples), capture(penalty.value, [(point,)])  # type: ignore[arg-type]
    return Penalty(prox, value, penalty.separable)
