"""One method on one problem."""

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
from hybrid_optax._engine.setup import Metrics, Monitor, Setup, State
from hybrid_optax._jobs.constants import usable_constants
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax._jobs.devices import Placement, Shardings, shard_like_params, shardings_of
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.feeding import Feed
from hybrid_optax._jobs.fingerprint import OPTIMIZER, problem_contents
from hybrid_optax._jobs.inputs import (
    captured_problem,
    captured_setup,
    checked_method,
    checked_start,
)
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.work import Prepared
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
) -> Result:
    """Runs a method on a problem in one compiled loop. It works inside `jit` and `vmap`.

    Args:
        method: From `hx.methods`, or any optimizer in an `hx.Method`.
        problem: From `finite_sum`, `expectation`, `out_of_core` or `hx.problems`.
        params: The starting point: a pytree, or a model of Equinox or Flax NNX. What is not a float
            is set aside, and comes back in the result.
        key: Decides every sample.
        num_records: Records after the one at the start, evenly spaced in steps and at most one
            a step. They are not charged to the budget and change the path by rounding at most.
        metrics: More to record: a dict of functions of the params, or one function that
            returns a pytree.
        progress: Show a progress bar; a string is its label. Needs the extra `progress`.
        mesh: Split each batch over this mesh's first axis. Sharded params keep their sharding,
            with or without it.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99), 2)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> result = hx.run(method, problem, 0.0, jax.random.key(0))
        >>> round(float(result.params)), int(result.history.grad_evals[-1])
        (4, 1980)
    """
    job = start_run(method, problem, params, key, num_records, metrics=metrics, mesh=mesh)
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
) -> Job[Result]:
    """Sets up `run`, with the same arguments, as a `Job` that has not yet taken a step."""
    problem, model, key = checked_start(problem, params, key)
    params, metrics = model.params, model.metrics_of_params(metrics)
    method, num_records = checked_method(method, problem), whole_number("num_records", num_records)

    def driver_of(own: Method) -> Driver:
        earlier = own.recipe.predecessor
        prepared = prepared_run(own, problem, params, key, num_records, metrics, mesh)
        return Driver(prepared, lambda: None if earlier is None else driver_of(earlier))

    return Job(driver_of(method), model)


def prepared_run(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    records: int | Monitor,
    metrics: Metrics | None,
    mesh: Mesh | None,
) -> Prepared:
    """Captures a run's checked inputs. `records` is as in `captured_setup`."""
    placement, problem, params = placed(problem, params, mesh)
    with placement.tracing():
        constants = usable_constants(problem, params) if method.recipe.needs_smoothness else None
        captured = CapturedMethod.of(method, params, constants and constants.smoothness)
        for_kernel = captured_problem(captured, problem, params, key)
        setup = captured_setup(captured, for_kernel, params, key, metrics, records)
    source = problem.storage.out_of_core
    feed = None if source is None else Feed(source, setup, params, placement)
    work = Run(setup, shardings_of(params))
    return Prepared(work, params, placement, method.settings, constants, feed)


def placed(
    problem: Problem, params: optax.Params, mesh: Mesh | None
) -> tuple[Placement, Problem, optax.Params]:
    """On the devices that will work on them. With `mesh`, the problem splits its batches."""
    placement = Placement.find(mesh, (params, problem), problem.storage.mesh)
    problem, params = placement.put((problem, params))
    if mesh is not None and placement.mesh is not None and problem.storage.mesh is None:
        rows = NamedSharding(placement.mesh, PartitionSpec(mesh.axis_names[0]))
        problem = dataclasses.replace(problem, batch_sharding=rows)
    return placement, problem, params


@pytree
class Run:
    """The kernel on one setup, keeping the params' sharding."""

    setup: Setup
    shardings: Shardings = static()
    first_position = kernel.BEFORE_START

    def init(self, params: optax.Params) -> State:
        return self._sharded(kernel.init(self.setup, params))

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        return self._sharded(kernel.advance(self.setup, state, begin, end))

    def has_stopped(self, state: State) -> bool:
        return kernel.has_stopped(self.setup, state)

    def each(self, function: Callable[..., T], own: tuple[Arrays, ...], *shared: Arrays) -> T:
        return function(self.setup, *own, *shared)

    def finish(self, result: Result) -> Result:
        return result

    def contents(self) -> Contents:
        method = contents_of(OPTIMIZER, self.setup.method, is_computed=True)
        return problem_contents(self.setup.problem) | method

    def _sharded(self, state: State) -> State:
        iterate = state.iterate
        return state._replace(iterate=shard_like_params(iterate, iterate.params, self.shardings))
