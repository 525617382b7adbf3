"""Runs many configurations and seeds in one compiled program."""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import optax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.contexts import no_mesh
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.configs import (
    Configs,
    Makers,
    captured_maker,
    checked_configs,
    making_predecessors,
)
from hybrid_optax._jobs.constants import usable_constants
from hybrid_optax._jobs.devices import Placement
from hybrid_optax._jobs.driver import Driver
from hybrid_optax._jobs.inputs import captured_problem, captured_setup, checked_key
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.models import Model
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._jobs.sweep_work import Sweep
from hybrid_optax._jobs.work import Prepared
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem, checked_problem
from hybrid_optax.problems._streamed.out_of_core import NOT_TRACED


def sweep(
    make_method: Callable[..., Method],
    problem: Problem | Callable[..., Problem],
    params: optax.Params,
    key: jax.Array,
    configs: Mapping[str, ArrayLike],
    num_seeds: int = 1,
    num_records: int = 20,
    *,
    metrics: Metrics | None = None,
    chunk_size: int | None = None,
    progress: bool | str = False,
    mesh: Mesh | None = None,
) -> SweepResult:
    """Runs every configuration with every seed. New values reuse the compiled program.

    Up to rounding, entry [i, s] is `run` of configuration i with the key `jax.random.split(key,
    num_seeds)[s]`. An entry that diverges, or whose settings are out of range, has `succeeded`
    False and does not affect the others.

    Args:
        make_method: A function that takes one configuration as traced keyword arguments and returns
            a `Method`.
        problem: A problem as in `run`, or a function that makes one from traced settings. Each of
            the two functions then gets the settings that it names as arguments, and `make_method`
            may also name `problem`.
        params: The starting point of every entry, as in `run`.
        key: The random key that determines every sample.
        configs: A dict of equally long arrays, such as `grid` returns. Sizes cannot be swept.
        num_seeds: The number of independent runs of each configuration.
        num_records: The number of records, as in `run`.
        metrics: Further quantities to record, as in `run`.
        chunk_size: The most configurations that a device works on at once. It limits the working
            memory, but the results of all configurations are still kept.
        progress: Whether to show a progress bar, as in `run`.
        mesh: A mesh over all of whose devices the configurations are divided.

    Returns:
        A `SweepResult`, whose arrays have the leading axes (configuration, seed).

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
        >>> def make_method(step):
        ...     return hx.Method(hx.hybrid_sgd(step, 0.99), num_steps=200, init_batch_size=99)
        >>> configs = hx.grid(step=[1e-4, 0.1, 10.0])
        >>> results = hx.sweep(make_method, problem, 0.0, jax.random.key(0), configs)
        >>> results.succeeded[:, 0].tolist(), results.best().config
        ([True, True, False], {'step': 0.1})
    """
    job = start_sweep(
        make_method,
        problem,
        params,
        key,
        configs,
        num_seeds,
        num_records,
        metrics=metrics,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    return job.advance(progress=progress).result()


def start_sweep(
    make_method: Callable[..., Method],
    problem: Problem | Callable[..., Problem],
    params: optax.Params,
    key: jax.Array,
    configs: Mapping[str, ArrayLike],
    num_seeds: int = 1,
    num_records: int = 20,
    *,
    metrics: Metrics | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Job[SweepResult]:
    """Sets up a sweep as a `Job`, which can be advanced in parts, saved and restored.

    Args:
        make_method: A function from one configuration to a `Method`, as in `sweep`.
        problem: A problem, or a function that makes one, as in `sweep`.
        params: The starting point of every entry, as in `run`.
        key: The random key that determines every sample.
        configs: A dict of equally long arrays, such as `grid` returns.
        num_seeds: The number of independent runs of each configuration.
        num_records: The number of records, as in `run`. The job can pause and be saved at each.
        metrics: Further quantities to record, as in `run`.
        chunk_size: The most configurations that a device works on at once.
        mesh: A mesh over all of whose devices the configurations are divided.

    Returns:
        A `Job` that has not yet taken a step. Advanced to the end, it gives the result of `sweep`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
        >>> def make_method(step):
        ...     return hx.Method(hx.hybrid_sgd(step, 0.99), num_steps=200, init_batch_size=99)
        >>> configs = hx.grid(step=[1e-4, 0.1, 1e-3])
        >>> job = hx.start_sweep(make_method, problem, 0.0, jax.random.key(0), configs)
        >>> job.advance(4).result().history.loss.shape
        (3, 1, 5)
    """
    problem = problem if callable(problem) else checked_problem(problem)
    model, key = Model(params), checked_key(key)
    configs, num_records = checked_configs(configs), whole_number("num_records", num_records)
    if not callable(problem):
        _require_sweepable(problem, mesh)
    sizes = _Sizes(
        whole_number("num_seeds", num_seeds),
        num_records,
        None if chunk_size is None else whole_number("chunk_size", chunk_size),
    )

    def driver_of(model: Model) -> Driver:
        of_params = problem if callable(problem) else model.problem_of_params(problem)
        makers, recorded = Makers(make_method, of_params, model), model.metrics_of_params(metrics)
        return _driver_of(makers, key, configs, sizes, recorded, mesh)

    return Job(driver_of, model)


class _Sizes(NamedTuple):
    """The checked integer arguments of `sweep`."""

    num_seeds: int
    num_records: int
    chunk_size: int | None


def _require_sweepable(problem: Problem, mesh: Mesh | None) -> None:
    if problem.storage.out_of_core is not None:
        raise ValueError(NOT_TRACED)
    if mesh is not None and problem.storage.mesh is not None:
        raise ValueError(
            "`mesh` gives each device configurations of its own, for which it needs all the rows. "
            "With a `per_process` problem, leave `mesh` out."
        )


def _driver_of(
    makers: Makers,
    key: jax.Array,
    configs: Configs,
    sizes: _Sizes,
    metrics: Metrics | None,
    mesh: Mesh | None,
) -> Driver:
    """Places and captures a sweep's checked inputs, and returns its driver."""
    placement = Placement.find(mesh, (makers.model.params, makers.problem))
    problem, params = placement.put((makers.problem, makers.model.params))
    makers, constants = makers._replace(problem=problem), None
    with placement.tracing():
        with contextlib.nullcontext() if mesh is None else no_mesh():
            maker, (method, problem_template), needs_smoothness, has_predecessor = captured_maker(
                makers, configs, params, key
            )
            common_problem = problem_template or captured_problem(
                method, checked_problem(problem), params, key
            )
            setup = captured_setup(method, common_problem, params, key, metrics, sizes.num_records)
        if needs_smoothness and callable(problem):
            constants = jax.lax.map(
                lambda config: usable_constants(makers.problem_for(config), params), configs
            )
        elif needs_smoothness:
            constants = usable_constants(checked_problem(problem), params)
    work = Sweep(
        setup,
        maker,
        configs,
        smoothness=1.0 if constants is None else constants.smoothness,
        num_seeds=sizes.num_seeds,
        chunk_size=sizes.chunk_size,
        # Seeds share no samples, so on a CPU vectorizing them only overflows the cache.
        vectorize_seeds=sizes.chunk_size is None and jax.default_backend() != "cpu",
        mesh=None if mesh is None else placement.mesh,
        # An explicitly sharded axis could not be indexed to select one configuration.
        split_results=placement.explicit_mesh is None,
    )
    settings = {f"configs[{name!r}]": values for name, values in configs.items()}

    def predecessor() -> Driver | None:
        earlier = makers._replace(method=making_predecessors(makers.method))
        return _driver_of(earlier, key, configs, sizes, metrics, mesh) if has_predecessor else None

    return Driver(Prepared(work, params, placement, settings, constants), predecessor)
