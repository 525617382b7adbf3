"""Prepares a fit on a finite sum: its limits, its plan, and its params as one vector.

A saved fit may be resumed with another tolerance or a larger budget, and then continues to those.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import (
    Pure,
    abstract,
    as_pytree,
    epsilon,
    holds_users_code,
    nodes_of_type,
    pytree,
    real_dtype,
    static,
    widen,
)
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._engine.setup import MetricFn, Metrics
from hybrid_optax._jobs.checkpoint import another_job_error
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.identity import (
    About,
    Fingerprint,
    Identity,
    ProbePoint,
    contents_of,
    identity_of,
    problem_contents,
    problem_fingerprint,
)
from hybrid_optax._jobs.inputs import captured_metrics
from hybrid_optax._jobs.run import placed
from hybrid_optax._newton.arrays import Array, namespace
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._stages.protocol import project_if_constrained
from hybrid_optax._tracing.capture import Captured, capture
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._linear.centring import Standardization
from hybrid_optax.problems._problem import (
    CHUNK_SIZE,
    Hints,
    Problem,
    Request,
    ValueAndGrad,
    evaluation_request,
)
from hybrid_optax.problems._streamed.out_of_core import require_untraced

_MAX_PARAMS_FOR_MATRIX = 1024
# The operations that a Hessian matrix may take, and the estimated operations of one column for
# each number that a row's gradient computes.
_MAX_OPERATIONS, _OPERATIONS_PER_NUMBER = 2**32, 4
# These limit the number of rows times the number of params.
_MAX_ENTRIES_WITHOUT_SAMPLING, _MAX_ENTRIES_WITHOUT_STAGES = 2**22, 2**24
_SAMPLED_ROWS_PER_PARAM, _MIN_ROWS_PER_PARAM = 32, 2
_NUMBERS_AT_ONCE = 2**23  # Limits the memory of the columns that are computed together.


class Limits(NamedTuple):
    """The conditions that end a fit.

    Attributes:
        tolerance: The gap to reach.
        budget: The most single-sample gradients to spend.
    """

    tolerance: Tolerance
    budget: int

    @classmethod
    def saved_in(cls, about: About) -> "Limits | None":
        """Returns the limits in a save's description, or None if it has none."""
        if (saved := about.get("limits")) is None:
            return None
        return cls(Tolerance(saved["tol"], saved["atol"]), int(saved["grad_evals"]))

    def require_budget_of(self, saved: "Limits", directory: FilePath) -> None:
        """Raises ValueError if these limits have a smaller budget than those of a save."""
        if self.budget < saved.budget:
            raise smaller_budget_error(directory)

    def as_saved(self) -> dict[str, float]:
        """Returns the limits in the form that a save's description holds."""
        tol, atol = map(float, self.tolerance)
        return {"tol": tol, "atol": atol, "grad_evals": self.budget}


def smaller_budget_error(directory: FilePath) -> ValueError:
    """Returns the error for resuming a fit with a smaller budget than it was saved with."""
    return another_job_error(directory, "it had a larger `max_epochs`, which can only be raised")


class Coordinates(NamedTuple):
    """The layout of the params in one real vector.

    A complex leaf contributes its real parts, then its imaginary parts.

    Attributes:
        structure: The params' tree structure.
        leaves: The shape and dtype of each leaf.
        dtype: The vector's dtype.
        epsilon: The machine epsilon of the least precise leaf.
    """

    structure: PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype
    epsilon: float

    @classmethod
    def of(cls, params: optax.Params) -> "Coordinates":
        leaves, structure = jax.tree.flatten(abstract(params))
        return cls(structure, tuple(leaves), real_dtype(leaves), epsilon(leaves))

    @property
    def like(self) -> optax.Params:
        """A pytree of the params' shapes and dtypes."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def size(self) -> int:
        return sum(map(_real_size, self.leaves))

    @property
    def is_real(self) -> bool:
        return all(leaf.dtype.kind != "c" for leaf in self.leaves)

    def ravel(self, tree: optax.Params) -> Array:
        leaves, parts = jax.tree.leaves(tree), []
        xp = namespace(*leaves)
        for leaf, like in zip(leaves, self.leaves, strict=True):
            parts += [xp.real(leaf), xp.imag(leaf)] if like.dtype.kind == "c" else [leaf]
        return xp.concatenate([xp.ravel(part).astype(self.dtype) for part in parts])

    def unravel(self, vector: Array, *, rounded: bool = True) -> optax.Params:
        """Returns the vector as a pytree in the params' dtypes.

        With `rounded=False`, a leaf that is narrower than float32 is returned in float32.
        """
        bounds = itertools.pairwise(itertools.accumulate(map(_real_size, self.leaves), initial=0))
        leaves = []
        for like, (start, stop) in zip(self.leaves, bounds, strict=True):
            part, half = vector[start:stop], (stop - start) // 2
            if like.dtype.kind == "c":
                part = part[:half] + 1j * part[half:]
            is_narrow = like.dtype.itemsize < 4 and not rounded
            leaves.append(part.reshape(like.shape).astype("float32" if is_narrow else like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def round(self, vector: jax.Array) -> jax.Array:
        """Rounds the vector to values that the params' dtypes can represent.

        Casting there and back would not do, because XLA may keep the extra digits.
        """
        if all(leaf.dtype == self.dtype for leaf in self.leaves):
            return vector
        bounds = itertools.accumulate(map(_real_size, self.leaves[:-1]))
        parts = zip(jnp.split(vector, list(bounds)), self.leaves, strict=True)
        infos = ((part, jnp.finfo(like.dtype)) for part, like in parts)
        return jnp.concatenate([jax.lax.reduce_precision(x, i.nexp, i.nmant) for x, i in infos])


def _real_size(leaf: jax.ShapeDtypeStruct) -> int:
    return math.prod(leaf.shape) * (2 if leaf.dtype.kind == "c" else 1)


class FitPlan(NamedTuple):
    """The static choices of a fit, which determine what is compiled.

    Attributes:
        has_stages: Whether the fit starts with SVRG stages, before Newton's method.
        matrix_rows: The number of rows to compute a Hessian matrix on, or 0 for no matrix.
        products_at_once: How many columns of that matrix are computed together.
        has_secants: Whether BFGS takes over where Newton's method is stuck, as at a kink.
    """

    has_stages: bool
    matrix_rows: int
    products_at_once: int
    has_secants: bool


def _plan_for(problem: Problem, num_params: int, rows_in_memory: int) -> FitPlan:
    """Returns the plan for a problem. It must be captured, so that its cost per row is known."""
    size, row_cost = problem.evaluation_size, problem.hints.numbers_per_gradient
    at_once = min(
        max(1, _NUMBERS_AT_ONCE // (row_cost * min(size, CHUNK_SIZE))), max(1, num_params)
    )
    rows = _matrix_rows(problem, num_params, rows_in_memory)
    has_stages = not rows or size * num_params > _MAX_ENTRIES_WITHOUT_STAGES
    has_secants = problem.hints.may_have_kinks and num_params <= _MAX_PARAMS_FOR_MATRIX
    return FitPlan(has_stages, rows, at_once, has_secants)


def _matrix_rows(problem: Problem, num_params: int, rows_in_memory: int) -> int:
    """Returns the number of rows for the Hessian matrix, or 0 if a matrix would not pay."""
    size, row_cost = problem.evaluation_size, problem.hints.numbers_per_gradient
    if num_params > _MAX_PARAMS_FOR_MATRIX:
        return 0
    operations_per_row = max(1, num_params * (num_params + _OPERATIONS_PER_NUMBER * row_cost))
    affordable = min(_MAX_OPERATIONS // operations_per_row, rows_in_memory, size)
    if affordable == size and size * num_params <= _MAX_ENTRIES_WITHOUT_SAMPLING:
        return size
    if problem.hints.has_sparse_rows:
        # A matrix would cost more than all the products that it saves.
        return 0
    rows = min(max(_SAMPLED_ROWS_PER_PARAM * num_params, 4 * CHUNK_SIZE), affordable)
    if CHUNK_SIZE < rows < size:
        rows -= rows % CHUNK_SIZE
    return problem.snapshot_size(rows) if rows >= min(size, _MIN_ROWS_PER_PARAM * num_params) else 0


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
    plan: FitPlan = static()
    budget: int = static()
    is_smooth: bool = static()
    coordinates: Coordinates = static()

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


class Fit:
    """One call of `minimize` on a finite sum, with its inputs placed, standardized and captured.

    Attributes:
        placement: The devices to run on.
        problem: The user's problem.
        start: The user's starting params.
        standard_problem: The standardized problem, whose functions are not captured.
        task: What Newton's method needs, as one pytree.
        limits, penalty, metrics, mesh: As the user gave them.
    """

    def __init__(
        self,
        problem: Problem,
        params: optax.Params,
        key: jax.Array,
        limits: Limits,
        penalty: Penalty | None,
        metrics: Metrics | None,
        mesh: Mesh | None,
    ) -> None:
        self.limits, self.penalty, self.metrics, self.mesh = limits, penalty, metrics, mesh
        self.placement, self.problem, self.start = placed(problem, params, mesh)
        with self.placement.tracing():
            self.standard_problem, mapping = _standardized(self.problem, self.start, penalty)
            self.task = self.placement.put(self._captured(mapping, key))
        if problem.storage.out_of_core is not None:
            require_untraced(self.task)
        # `device_put` returns a tracer inside `jit`, where even a fit of constants must be traced.
        self.is_traced = is_traced(self.task, self.start, jax.device_put(np.float32(0)))

    def feasible(self, params: optax.Params) -> optax.Params:
        """Returns the params, projected onto the penalty's constraint if it has one."""
        if self.task.penalty is None:
            return params
        with self.placement.tracing():
            return CompiledCode.of(self.task).jit(project_if_constrained)(self.task.penalty, params)

    def to_standard(self, params: optax.Params) -> optax.Params:
        mapping, placement = self.task.standardization, self.placement
        if mapping is None:
            return params
        if is_traced(mapping, params):
            return mapping.to_standard(jax.tree.map(jnp.asarray, params))
        standard = placement.to_host(mapping).to_standard(placement.to_host(params))
        return placement.from_host(standard, self.start)

    def to_user(self, params: optax.Params) -> optax.Params:
        if (mapping := self.task.standardization) is None:
            return params
        if not is_traced(mapping, params):
            mapping, params = self.placement.to_host((mapping, params))
        with self.placement.tracing():
            return mapping.to_user(params)

    @functools.cached_property
    def identity(self) -> Identity:
        """The fit's identity, which is that of the user's problem and not the standardized one."""
        task, placement, code = self.task, self.placement, CompiledCode.of(self.task)
        if task.standardization is not None:
            requests = [evaluation_request(self.problem)]
            with placement.tracing():
                captured = self.problem.captured(task.coordinates.like, requests)
            task = dataclasses.replace(task, problem=captured)
        start = self.feasible(self.start)

        def measure(where: ProbePoint) -> Fingerprint:
            with placement.tracing():
                point, streamed = code.jit(where)(start), None
            if self.problem.storage.out_of_core is not None:
                streamed = placement.put(self.problem.evaluate(point))
            with placement.tracing():
                compiled = code.jit(_fingerprint, static_argnums=(0,))
                return compiled(placement.mesh, task, start, point, streamed)

        contents = problem_contents(task.problem) | contents_of("the penalty", task.penalty)
        return identity_of(self.problem, task.key, measure, contents, {})

    def _captured(self, standardization: Standardization | None, key: jax.Array) -> Task:
        """Captures the functions of the standardized problem, and plans its fit."""
        problem, coordinates = self.standard_problem, Coordinates.of(self.start)
        like, requests = coordinates.like, [evaluation_request(problem)]
        captured, source = problem.captured(like, requests), problem.storage.out_of_core
        rows_in_memory = problem.evaluation_size if source is None else source.window().rows.size
        plan = _plan_for(captured, coordinates.size, rows_in_memory)
        plan = plan._replace(has_stages=plan.has_stages or source is not None)
        if 0 < plan.matrix_rows < problem.evaluation_size:
            requests.append(Request(plan.matrix_rows, key.dtype, is_snapshot=True))
            captured = problem.captured(like, requests)
        programs = (function.programs[0] for function in nodes_of_type(captured, Captured))
        return Task(
            captured,
            _captured_penalty(self.penalty, like),
            captured_metrics(in_user_units(self.metrics, standardization), like),
            standardization,
            self.limits.tolerance,
            key,
            plan,
            self.limits.budget,
            all(program.supports_forward_mode for program in programs),
            coordinates,
        )


def _fingerprint(
    mesh: Mesh | None,
    task: Task,
    start: optax.Params,
    point: optax.Params,
    streamed: ValueAndGrad | None,
) -> Fingerprint:
    """Returns named numbers that identify the start, and the problem and penalty at `point`.

    `streamed` is the loss and gradient at `point` if the data is out of core, and otherwise None.
    """
    numbers = problem_fingerprint(start, streamed or task.problem.evaluate(point))
    if task.penalty is not None:
        prox_norm = optax.tree.norm(task.penalty.prox(point, 1.0))
        numbers["the penalty"] = jnp.stack([task.penalty.value(point) + 0 * prox_norm, prox_norm])
    return replicate(numbers, mesh)


def _standardized(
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
    metric: MetricFn, standardization: Standardization, params: optax.Params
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
