"""Runs one method on one problem."""

import dataclasses
from collections.abc import Callable

import jax
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine import kernel
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Metrics, Monitor, Setup, State, StateMetrics
from hybrid_optax._jobs.devices import Placement, Shardings, shard_like_params, shardings_of
from hybrid_optax._jobs.feeding import Feed
from hybrid_optax._jobs.identity import OPTIMIZER, Contents, contents_of, problem_contents
from hybrid_optax._jobs.inputs import (
    captured_problem,
    captured_setup,
    captured_state_metrics,
    checked_method,
    checked_start,
    usable_constants,
)
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.models import SplitModel
from hybrid_optax._jobs.work import KernelWork, Prepared
from hybrid_optax.methods._method import Method
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._problem import Problem


def run(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    num_records: int = 20,
    *,
    metrics: Metrics | None = None,
    progress: bool | str = False,
    mesh: Mesh | None = None,
    state_metrics: StateMetrics | None = None,
) -> Result:
    """Runs a method on a problem in one compiled loop. It works inside `jit` and `vmap`.

    Args:
        method: A method from `hx.methods`, or any optimizer wrapped in an `hx.Method`.
        problem: A problem from `finite_sum`, `expectation`, `out_of_core` or `hx.problems`.
        params: The starting point: a pytree, or an Equinox or Flax NNX model. Leaves that are not
            floats are held fixed, and are returned in the result. `hx.per_seed(init)` draws the
            start from `key`.
        key: The random key that determines every sample.
        num_records: How many times to record the loss, gradient norm and metrics, in addition to
            the record at the start. Records are evenly spaced in steps, at most one per step. They
            are not charged to the budget, and change the iterates by rounding at most.
        metrics: Further quantities to record: a dict of functions of the params, or one function
            that returns a pytree.
        progress: Whether to show a progress bar, or a string to label one with. It needs the
            `progress` extra.
        mesh: A mesh over whose first axis each batch is split. Sharded params keep their sharding,
            with or without it.
        state_metrics: Like `metrics`, but functions of the params and the optimizer's state, such
            as the error of the estimate v. They join `history.metrics`, and are not charged. The
            first record sees the state from `init`.

    Returns:
        A `Result` with the last params, the history of records and whether the run succeeded.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99), 2)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> result = hx.run(method, problem, 0.0, jax.random.key(0))
        >>> round(float(result.params)), int(result.history.grad_evals[-1])
        (4, 1980)
    """
    job = start_run(
        method,
        problem,
        params,
        key,
        num_records,
        metrics=metrics,
        mesh=mesh,
        state_metrics=state_metrics,
    )
    return job.advance(progress=progress).result()


def start_run(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    num_records: int = 20,
    *,
    metrics: Metrics | None = None,
    mesh: Mesh | None = None,
    state_metrics: StateMetrics | None = None,
) -> Job[Result]:
    """Sets up a run as a `Job`, which can be advanced in parts, saved and restored.

    Args:
        method: A method from `hx.methods`, or any optimizer wrapped in an `hx.Method`.
        problem: A problem from `finite_sum`, `expectation`, `out_of_core` or `hx.problems`.
        params: The starting point, as in `run`.
        key: The random key that determines every sample.
        num_records: The number of records, as in `run`. The job can pause and be saved at each.
        metrics: Further quantities to record, as in `run`.
        mesh: A mesh to split each batch over, as in `run`.
        state_metrics: Functions of the params and the optimizer's state to record, as in `run`.

    Returns:
        A `Job` that has not yet taken a step. Advanced to the end, it gives the result of `run`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
        >>> job.records_done, job.done
        (0, False)
    """
    problem, model, key = checked_start(problem, params, key)
    method, num_records = checked_method(method, problem), whole_number("num_records", num_records)

    def work_of(model: SplitModel, method: Method) -> KernelWork:
        of_params, recorded = model.problem_of_params(problem), model.metrics_of_params(metrics)
        of_state = model.metrics_of_params(state_metrics, "state_metrics")
        prepared = prepared_run(
            method, of_params, model.params, key, num_records, recorded, mesh, of_state
        )
        return KernelWork(prepared)

    return Job(work_of, model, method)


def prepared_run(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    records: int | Monitor,
    metrics: Metrics | None,
    mesh: Mesh | None,
    state_metrics: StateMetrics | None = None,
) -> Prepared:
    """Places and captures a run's checked inputs. `records` is as in `captured_setup`."""
    placement, problem, params = placed(problem, params, mesh)
    with placement.tracing():
        constants = usable_constants(problem, params) if method.recipe.needs_smoothness else None
        captured = CapturedMethod.of(method, problem, params, constants and constants.smoothness)
        for_kernel = captured_problem(captured, problem, params, key)
        setup = captured_setup(captured, for_kernel, params, key, metrics, records)
        of_state = captured_state_metrics(state_metrics, captured, params)
        setup = dataclasses.replace(setup, state_metrics=of_state)
    source = problem.storage.out_of_core
    feed = None if source is None else Feed(source, setup, params, placement)
    loop = Run(setup, shardings_of(params))
    return Prepared(loop, params, placement, method.settings, constants, feed)


def placed(
    problem: Problem, params: optax.Params, mesh: Mesh | None
) -> tuple[Placement, Problem, optax.Params]:
    """Chooses the devices, and returns that placement with the problem and params moved there.

    With `mesh`, the returned problem splits its batches over the mesh's first axis.
    """
    placement = Placement.find(mesh, (params, problem), problem.storage.mesh)
    problem, params = placement.put((problem, params))
    if mesh is not None and placement.mesh is not None and problem.storage.mesh is None:
        rows = NamedSharding(placement.mesh, PartitionSpec(mesh.axis_names[0]))
        problem = dataclasses.replace(problem, batch_sharding=rows)
    return placement, problem, params


@pytree
class Run:
    """The `Loop` of a single run: it applies the kernel to one setup.

    Attributes:
        setup: The run's fixed inputs.
        shardings: The params' shardings, which every part of the state that is shaped like the
            params keeps.
    """

    setup: Setup
    shardings: Shardings = static()
    first_position = kernel.BEFORE_START

    def init(self, params: optax.Params) -> State:
        return self._sharded(kernel.init(self.setup, params))

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        return self._sharded(kernel.advance(self.setup, state, begin, end))

    def has_stopped(self, state: State) -> bool:
        return kernel.has_stopped(self.setup, state)

    def map_entries(
        self, function: Callable[..., T], per_entry: tuple[Arrays, ...], *shared: Arrays
    ) -> T:
        return function(self.setup, *per_entry, *shared)

    def finish(self, result: Result) -> Result:
        return result

    def contents(self) -> Contents:
        method = contents_of(OPTIMIZER, self.setup.method, is_computed=True)
        return problem_contents(self.setup.problem) | method

    def _sharded(self, state: State) -> State:
        iterate = state.iterate
        return state._replace(iterate=shard_like_params(iterate, iterate.params, self.shardings))
