"""The `Task`, which holds all that stays fixed during a fit on a finite sum."""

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
    """All that stays fixed during a fit on a finite sum.

    Its functions are captured, so that the arrays they close over are leaves of this pytree. They
    take the params of the standardized problem.

    Attributes:
        problem: The standardized problem.
        penalty: The penalty ψ, or None.
        metrics: The user's metrics.
        standardization: The map to the user's params, or None if they are the same.
        tolerance: The gap to reach.
        key: The PRNG key for every sample.
        plan: How the fit starts, and how it measures curvature.
        budget: The most single-sample gradients to spend.
        is_smooth: Whether JAX can take the loss's second derivative.
        coordinates: The layout of the params in one real vector.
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
        """Captures the functions of a standardized problem, and plans its fit."""
        coordinates = Coordinates.of(params)
        like, requests = coordinates.like, [evaluation_request(problem)]
        captured = problem.captured(like, requests)
        source = problem.storage.out_of_core
        rows_in_memory = problem.evaluation_size if source is None else source.window().rows.size
        plan = plan_for(captured, coordinates.size, rows_in_memory)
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
            all(
                function.programs[0].supports_forward_mode
                for function in nodes_of_type(captured, Captured)
            ),
            coordinates,
        )

    @functools.cached_property
    def hints(self) -> Hints:
        return self.problem.hints

    @property
    def accuracy(self) -> float:
        """The relative error of a Hessian-vector product, or of its finite difference."""
        return self.coordinates.epsilon ** (1 if self.is_smooth else 0.5)

    @property
    def has_row_curvatures(self) -> bool:
        """Whether the Hessian is XᵀDX, where the diagonal matrix D has one curvature per row."""
        return self.problem.slopes_shape == () and self.is_smooth and self.coordinates.is_real

    @property
    def record_metrics(self) -> Arrays:
        """The shapes and dtypes of one record's metrics."""
        if isinstance(self.metrics, Mapping) and not self.metrics:
            return {}
        return jax.eval_shape(metrics_at, self.metrics, self.coordinates.like)

    def for_host(self) -> "Task":
        """Returns the task with its standardization in NumPy arrays."""
        standardization = jax.tree.map(np.asarray, self.standardization)
        return dataclasses.replace(self, standardization=standardization)


def standardized(
    problem: Problem, params: optax.Params, penalty: Penalty | None
) -> tuple[Problem, Standardization | None]:
    """Returns an equivalent problem that rounding harms less, and the map between their params.

    If there is none, it returns `problem` and None. Penalized leaves are left as they are.
    """

    def is_penalized(name: str) -> bool:
        """Detects a masked leaf by identity: a prox returns it as the same object."""
        if penalty is None:
            return False
        is_unchanged = []

        def probe_prox(point: optax.Params) -> None:
            is_unchanged.append(penalty.prox(point, 1.0)[name] is point[name])

        jax.eval_shape(probe_prox, abstract(params))
        return not is_unchanged[0]

    standardize = problem.hints.standardized
    return (problem, None) if standardize is None else standardize(is_penalized)


def in_user_units(
    metrics: Metrics | None, standardization: Standardization | None
) -> Metrics | None:
    """Wraps the user's metrics so that they can be called on standardized params."""
    if metrics is None or standardization is None:
        return metrics
    if not isinstance(metrics, Mapping):
        return Pure(_of_user_params, (as_pytree("metrics", metrics), standardization))
    return {
        name: Pure(_of_user_params, (as_pytree(f"metrics[{name!r}]", metric), standardization))
        for name, metric in metrics.items()
    }


def user_gradient(
    standardization: Standardization | None, gradient: optax.Updates
) -> optax.Updates:
    """Converts a gradient of the standardized problem to the user's units."""
    return gradient if standardization is None else standardization.gradient_to_user(gradient)


def _of_user_params(
    metric: Metric, standardization: Standardization, params: optax.Params
) -> Arrays:
    """Evaluates a metric at the user's params that correspond to the standardized `params`."""
    return metric(standardization.to_user(params))


def _captured_penalty(penalty: Penalty | None, like: optax.Params) -> Penalty | None:
    """Captures a user's penalty, so that the values its functions close over become leaves."""
    if penalty is None or not holds_users_code(penalty):
        return penalty
    point, step_size = jax.eval_shape(widen, like), jax.ShapeDtypeStruct((), real_dtype(like))
    examples = [(point, step_size), *[(point, point)] * penalty.separable]
    prox, value = capture(penalty.prox, examples), capture(penalty.value, [(point,)])  # type: ignore[arg-type]
    return Penalty(prox, value, penalty.separable)
