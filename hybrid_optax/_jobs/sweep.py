"""Runs many configurations and seeds in one compiled program."""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.contexts import no_mesh
from hybrid_optax._base.trees import real_dtype
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.constants import Constants
from hybrid_optax._engine.setup import Metrics, StateMetrics
from hybrid_optax._jobs.configs import (
    Configs,
    Makers,
    captured_maker,
    checked_configs,
)
from hybrid_optax._jobs.constants import usable_constants
from hybrid_optax._jobs.devices import Placement
from hybrid_optax._jobs.inputs import captured_problem, captured_setup, checked_key
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.models import PerSeed, SplitModel
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._jobs.sweep_work import BySeed, Sweep
from hybrid_optax._jobs.work import KernelWork, Prepared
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
    state_metrics: StateMetrics | None = None,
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
        params: The starting point of every entry, as in `run`, or `hx.per_seed(init)`.
        key: The random key that determines every sample.
        configs: A dict of equally long arrays, such as `grid` returns. Sizes cannot be swept.
        num_seeds: The number of independent runs of each configuration.
        num_records: The number of records, as in `run`.
        metrics: Further quantities to record, as in `run`.
        chunk_size: The most configurations that a device works on at once. It limits the working
            memory, but the results of all configurations are still kept.
        progress: Whether to show a progress bar, as in `run`.
        mesh: A mesh over all of whose devices the configurations are divided.
        state_metrics: Functions of the params and the optimizer's state to record, as in `run`.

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
        state_metrics=state_metrics,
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
    state_metrics: StateMetrics | None = None,
) -> Job[SweepResult]:
    """Sets up a sweep as a `Job`, which can be advanced in parts, saved and restored.

    Args:
        make_method: A function from one configuration to a `Method`, as in `sweep`.
        problem: A problem, or a function that makes one, as in `sweep`.
        params: The starting point of every entry, as in `run`, or `hx.per_seed(init)`.
        key: The random key that determines every sample.
        configs: A dict of equally long arrays, such as `grid` returns.
        num_seeds: The number of independent runs of each configuration.
        num_records: The number of records, as in `run`. The job can pause and be saved at each.
        metrics: Further quantities to record, as in `run`.
        chunk_size: The most configurations that a device works on at once.
        mesh: A mesh over all of whose devices the configurations are divided.
        state_metrics: Functions of the params and the optimizer's state to record, as in `run`.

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
    key = checked_key(key)
    configs, num_records = checked_configs(configs), whole_number("num_records", num_records)
    if not callable(problem):
        _require_sweepable(problem, mesh)
    sizes = _SweepCounts(
        whole_number("num_seeds", num_seeds),
        num_records,
        None if chunk_size is None else whole_number("chunk_size", chunk_size),
    )
    if isinstance(params, PerSeed):
        model = SplitModel.of_seeds(list(map(params.start, jax.random.split(key, sizes.num_seeds))))
    else:
        model = SplitModel(params)

    def work_of(model: SplitModel, make_method: Callable[..., Method]) -> KernelWork:
        makers = Makers(make_method, problem, model, metrics, state_metrics)
        return KernelWork(_prepared(makers, key, configs, sizes, mesh))

    return Job(work_of, model, make_method)


class _SweepCounts(NamedTuple):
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


def _prepared(
    makers: Makers, key: jax.Array, configs: Configs, sizes: _SweepCounts, mesh: Mesh | None
) -> Prepared:
    """Places and captures a sweep's checked inputs."""
    model = makers.model
    placement = Placement.find(mesh, (model.params, makers.problem))
    problem, params, starts = placement.put((makers.problem, model.params, model.seed_params))
    makers, constants = makers._replace(problem=problem), None
    with placement.tracing():
        with contextlib.nullcontext() if mesh is None else no_mesh():
            maker, made, needs_smoothness = captured_maker(makers, configs, params, key)
            common = made.problem or captured_problem(
                made.method, makers.problem_for({}), params, key
            )
            metrics = None if makers.makes_metrics else model.metrics_of_params(makers.metrics)
            setup = captured_setup(made.method, common, params, key, metrics, sizes.num_records)
        shape = len(next(iter(configs.values()))), sizes.num_seeds
        if needs_smoothness and starts is None:
            constants = _constants_at(params, makers, configs)
        elif needs_smoothness:
            constants = _constants_by_seed(starts, makers, configs, shape)
    unused = 1.0 if starts is None else jnp.ones(shape, real_dtype(params))
    loop = Sweep(
        setup,
        maker,
        configs,
        smoothness=unused if constants is None else constants.smoothness,
        seed_constants=model.seed_constants,
        num_seeds=sizes.num_seeds,
        chunk_size=sizes.chunk_size,
        # Seeds share no samples, so on a CPU vectorizing them only overflows the cache.
        vectorize_seeds=sizes.chunk_size is None and jax.default_backend() != "cpu",
        mesh=None if mesh is None else placement.mesh,
        # An explicitly sharded axis could not be indexed to select one configuration.
        split_results=placement.explicit_mesh is None,
    )
    settings = {f"configs[{name!r}]": values for name, values in configs.items()}

    start = params if starts is None else BySeed(starts)
    return Prepared(loop, start, placement, settings, constants)


def _constants_at(params: optax.Params, makers: Makers, configs: Configs) -> Constants:
    """Estimates L once, or for each configuration if each has its own problem."""
    if not callable(makers.problem):
        return usable_constants(makers.problem_for({}), params)
    return jax.lax.map(lambda config: usable_constants(makers.problem_for(config), params), configs)


def _constants_by_seed(
    starts: optax.Params, makers: Makers, configs: Configs, shape: tuple[int, int]
) -> Constants:
    """Estimates L at each seed's start, with the axes (configuration, seed)."""

    def of_seed(seed: Arrays) -> Constants:
        model = makers.model.with_constants(seed[1])
        return _constants_at(seed[0], makers._replace(model=model), configs)

    constants = jax.lax.map(of_seed, (starts, makers.model.seed_constants))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf.T, shape), constants)
