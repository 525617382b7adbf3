"""Runs many configurations and seeds in one compiled program."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.sharding import no_mesh
from hybrid_optax._base.trees import pytree, real_dtype, static
from hybrid_optax._base.types import Arrays, Scalar, T
from hybrid_optax._engine import kernel
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Metrics, Setup, State, StateMetrics
from hybrid_optax._engine.smoothness import Constants
from hybrid_optax._jobs.configs import Configs, Made, Makers, captured_maker, checked_configs
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.identity import Contents, contents_of, problem_contents
from hybrid_optax._jobs.inputs import (
    captured_problem,
    captured_setup,
    checked_key,
    usable_constants,
)
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.models import PerSeed, SplitModel
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._jobs.work import KernelWork, Prepared
from hybrid_optax._tracing.capture import Captured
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


class BySeed(NamedTuple):
    """An argument of `map_entries` that has a leading axis of seeds."""

    stacked: Arrays


@pytree
class Sweep:
    """The `Loop` of a sweep: it applies the kernel to each configuration and seed.

    Each entry's method, problem and key are filled into a common setup. They are made inside the
    compiled program, so `chunk_size` limits their memory too, and whatever does not depend on the
    configuration, such as the data, is held once.

    Attributes:
        setup: The setup that all entries share. Its method has no leaves, and nor has its problem
            if each configuration makes its own.
        maker: Makes the method and the problem from a configuration, L and a seed's constants.
        configs: The settings, with a leading axis of configurations.
        smoothness: The estimate of L, shared or one per configuration. It is 1 if none is needed.
            If each seed has its own start, there is one for each configuration and seed.
        seed_constants: The model's fixed arrays that differ between the seeds, stacked.
        num_seeds: The number of runs of each configuration.
        chunk_size: The most configurations that a device works on at once, or None for all.
        vectorize_seeds: Whether the seeds run under `vmap`, and not one after another.
        mesh: The mesh that the configurations are divided over, or None.
        split_results: Whether the iterates may stay sharded by configuration.
    """

    setup: Setup
    maker: Captured[Made]
    configs: Configs
    smoothness: Scalar
    seed_constants: dict[int, jax.Array]
    num_seeds: int = static()
    chunk_size: int | None = static()
    vectorize_seeds: bool = static()
    mesh: Mesh | None = static()
    split_results: bool = static()
    first_position = 0

    @property
    def num_configs(self) -> int:
        return len(next(iter(self.configs.values())))

    def init(self, params: optax.Params) -> State:
        # Taken outside the loop, the first record needs only one pass for all configurations.
        def with_first_record(setup: Setup, params: optax.Params) -> State:
            return kernel.take_first_record(setup, kernel.init(setup, params))

        return self._sharded(self.map_entries(with_first_record, (), params))

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        return self._sharded(self.map_entries(kernel.advance, (state,), begin, end))

    def has_stopped(self, state: State) -> bool:
        return False

    def setup_for(self, *inputs: Arrays) -> Setup:
        """Returns the setup with the parts that `maker` makes from these inputs."""
        made, setup = self.maker(*inputs), self.setup
        metrics, state_metrics = made.metrics or (setup.metrics, setup.state_metrics)
        return dataclasses.replace(
            setup,
            method=made.method,
            problem=made.problem or setup.problem,
            metrics=metrics,
            state_metrics=state_metrics,
        )

    def map_entries(
        self, function: Callable[..., T], per_entry: tuple[Arrays, ...], *shared: Arrays
    ) -> T:
        num_devices = 1 if self.mesh is None else self.mesh.size
        per_device = -(-self.num_configs // num_devices)
        num_chunks = -(-per_device // (self.chunk_size or per_device))
        width = -(-per_device // num_chunks)

        def on_device(entries: Arrays, sweep: Sweep, shared: tuple[Arrays, ...]) -> T:
            # The keys are not batched over configurations, so all configurations share samples.
            keys = jax.random.split(sweep.setup.key, self.num_seeds)
            stacked = {i: x.stacked for i, x in enumerate(shared) if isinstance(x, BySeed)}

            def of_config(entry: Arrays) -> T:
                config, states, estimate = entry
                smoothness = sweep.smoothness if estimate is None else estimate
                by_seed = (smoothness, sweep.seed_constants) if jnp.ndim(smoothness) else None
                common = None if by_seed else sweep.setup_for(config, smoothness, {})

                def of_seed(seed: Arrays) -> T:
                    key, own_states, own_arguments, own_inputs = seed
                    setup = common or sweep.setup_for(config, *own_inputs)
                    arguments = (own_arguments.get(i, x) for i, x in enumerate(shared))
                    return function(dataclasses.replace(setup, key=key), *own_states, *arguments)

                at_once = self.num_seeds if self.vectorize_seeds else 1
                return _map(of_seed, (keys, states, stacked, by_seed), at_once)

            return _map(of_config, entries, width)

        if self.mesh is not None:
            sharded, replicated = PartitionSpec(self.mesh.axis_names), PartitionSpec()
            on_device = jax.shard_map(
                on_device,
                mesh=self.mesh,
                in_specs=(sharded, replicated, replicated),
                out_specs=sharded,
                check_vma=False,
            )
        entries = (self.configs, per_entry, self.smoothness if jnp.ndim(self.smoothness) else None)
        padded = num_devices * num_chunks * width
        if padded > self.num_configs:
            repeat_last = np.minimum(np.arange(padded), self.num_configs - 1)
            entries = jax.tree.map(lambda leaf: leaf[repeat_last], entries)
        return jax.tree.map(lambda leaf: leaf[: self.num_configs], on_device(entries, self, shared))

    def finish(self, result: Result) -> SweepResult:
        """Returns a `SweepResult`, with the settings and constants repeated for each seed."""
        shape = (self.num_configs, self.num_seeds)
        constants = jax.tree.map(
            lambda x: x if x.ndim == 2 else jnp.broadcast_to(x[..., None], shape), result.constants
        )
        configs = {name: x[:, None].repeat(self.num_seeds, 1) for name, x in self.configs.items()}
        return SweepResult(
            **vars(dataclasses.replace(result, constants=constants)), configs=configs
        )

    def contents(self) -> Contents:
        # Where each configuration has a problem of its own, the maker holds the data.
        maker_holds_data = not jax.tree.leaves(self.setup.problem)
        maker_contents = contents_of(
            "what a configuration makes", self.maker, is_computed=not maker_holds_data
        )
        contents = problem_contents(self.setup.problem) | maker_contents
        if self.seed_constants:
            contents |= contents_of("the model's constants", self.seed_constants, is_computed=True)
        return contents

    def _sharded(self, state: State) -> State:
        """Replicates the state on the mesh, but shards the iterates by configuration if it can."""
        if self.mesh is None:
            return state
        replicated = replicate(state, self.mesh)
        if self.num_configs % self.mesh.size or not self.split_results:
            return replicated
        split = jax.NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return replicated._replace(iterate=jax.lax.with_sharding_constraint(state.iterate, split))


def _map(function: Callable[[Arrays], T], items: Arrays, width: int) -> T:
    """Maps `function` over the leading axis of `items`, vectorizing `width` items at a time."""
    if width == 1:
        return jax.lax.map(function, items)
    if width == len(jax.tree.leaves(items)[0]):
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=width)
