"""Many configurations and seeds in one compiled program."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import whole_number
from hybrid_optax._base.contexts import no_mesh
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays, Scalar, T
from hybrid_optax._engine import kernel
from hybrid_optax._engine.result import Result
from hybrid_optax._engine.setup import Metrics, Setup, State
from hybrid_optax._jobs.configs import (
    Configs,
    Made,
    Makers,
    captured_maker,
    checked_configs,
    of_predecessors,
)
from hybrid_optax._jobs.constants import usable_constants
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.fingerprint import problem_contents
from hybrid_optax._jobs.inputs import captured_problem, captured_setup, checked_key
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.models import Model
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._tracing.capture import Captured
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem, checked_problem
from hybrid_optax.problems._streamed.out_of_core import NOT_TRACED, OutOfCore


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

    Up to rounding, entry [i, s] is `run` of configuration i with the key
    `jax.random.split(key, num_seeds)[s]`. One that diverges or is out of range has
    `succeeded` False and leaves the others alone.

    Args:
        make_method: Takes one configuration as traced keyword arguments and returns a `Method`.
        problem: As in `run`, or a function that makes it from traced settings. Each of the two
            functions then gets the settings that it names, and `make_method` may name `problem`.
        params: The starting point of every entry, as in `run`.
        key: Decides every sample.
        configs: A dict of equally long arrays, such as `grid` makes. Sizes cannot be swept.
        num_seeds: Independent runs of each configuration.
        num_records: As in `run`.
        metrics: As in `run`.
        chunk_size: The most configurations that a device works on at once. It caps the working
            memory; the results of all are still kept.
        progress: As in `run`.
        mesh: Spread the configurations over all devices of this mesh.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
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
    """Sets up `sweep`, with the same arguments, as a `Job` that has not yet taken a step."""
    problem = problem if callable(problem) else checked_problem(problem)
    given = problem, params, key, configs, num_seeds, num_records
    model, key = Model(params), checked_key(key)
    params = model.params
    if isinstance(problem, Problem):
        problem = model.problem_of_params(problem)
    configs, num_records = checked_configs(configs), whole_number("num_records", num_records)
    if isinstance(problem, OutOfCore):
        raise ValueError(NOT_TRACED)
    if mesh is not None and isinstance(problem, Problem) and problem.own_mesh is not None:
        raise ValueError(
            "`mesh` gives each device configurations of its own, for which it needs all the rows. "
            "With a `per_process` problem, leave `mesh` out."
        )
    placement = Placement.find(mesh, (params, problem))
    problem, params = placement.put((problem, params))
    makers, constants = Makers(make_method, problem, model), None
    with placement.tracing():
        with contextlib.nullcontext() if mesh is None else no_mesh():
            maker, (method, blank), needs_smoothness, has_predecessor = captured_maker(
                makers, configs, params, key
            )
            common = blank or captured_problem(method, checked_problem(problem), params, key)
            setup = captured_setup(
                method, common, params, key, model.metrics_of_params(metrics), num_records
            )
        if needs_smoothness and callable(problem):
            constants = jax.lax.map(
                lambda config: usable_constants(makers.problem_for(config), params), configs
            )
        elif needs_smoothness:
            constants = usable_constants(checked_problem(problem), params)
    work = _Sweep(
        setup,
        maker,
        configs,
        smoothness=1.0 if constants is None else constants.smoothness,
        num_seeds=whole_number("num_seeds", num_seeds),
        chunk_size=None if chunk_size is None else whole_number("chunk_size", chunk_size),
        # Seeds share no samples, so on a CPU vectorizing them only spills the cache.
        vectorize_seeds=chunk_size is None and jax.default_backend() != "cpu",
        mesh=None if mesh is None else placement.mesh,
        # An explicitly split axis could not be indexed to pick one configuration.
        split_results=placement.explicit_mesh is None,
    )
    settings = {f"configs[{name!r}]": values for name, values in configs.items()}

    def predecessor() -> Job[SweepResult] | None:
        if not has_predecessor:
            return None
        earlier = of_predecessors(make_method)
        return start_sweep(earlier, *given, metrics=metrics, chunk_size=chunk_size, mesh=mesh)

    return Job(work, params, placement, constants, settings, None, predecessor, model)


@pytree
class _Sweep:
    """The kernel under `vmap`, with each entry's own parts filled into a common setup.

    Those are made inside the program, so `chunk_size` caps their memory too, and what does not
    depend on the configuration, such as the data, is held once.
    """

    setup: Setup
    maker: Captured[Made]
    configs: Configs
    smoothness: Scalar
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
        # Outside the loop, the pass over the data is made once for all configurations.
        def with_first_record(setup: Setup, params: optax.Params) -> State:
            return kernel.take_first_record(setup, kernel.init(setup, params))

        return self._arranged(self.each(with_first_record, (), params))

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        return self._arranged(self.each(kernel.advance, (state,), begin, end))

    def each(self, function: Callable[..., T], own: tuple[Arrays, ...], *shared: Arrays) -> T:
        num_devices = 1 if self.mesh is None else self.mesh.size
        per_device = -(-self.num_configs // num_devices)
        num_chunks = -(-per_device // (self.chunk_size or per_device))
        width = -(-per_device // num_chunks)

        def on_device(entries: Arrays, sweep: _Sweep, shared: tuple[Arrays, ...]) -> T:
            # The keys are not batched over configurations, so these share their samples.
            keys = jax.random.split(sweep.setup.key, self.num_seeds)

            def of_config(entry: Arrays) -> T:
                config, states, estimate = entry
                method, problem = sweep.maker(
                    config, sweep.smoothness if estimate is None else estimate
                )
                made = dataclasses.replace(
                    sweep.setup, method=method, problem=problem or sweep.setup.problem
                )

                def of_seed(seed: Arrays) -> T:
                    return function(dataclasses.replace(made, key=seed[0]), *seed[1], *shared)

                at_once = self.num_seeds if self.vectorize_seeds else 1
                return _map(of_seed, (keys, states), at_once)

            return _map(of_config, entries, width)

        if self.mesh is not None:
            split, whole = PartitionSpec(self.mesh.axis_names), PartitionSpec()
            on_device = jax.shard_map(
                on_device,
                mesh=self.mesh,
                in_specs=(split, whole, whole),
                out_specs=split,
                check_vma=False,
            )
        entries = (self.configs, own, self.smoothness if jnp.ndim(self.smoothness) else None)
        padded = num_devices * num_chunks * width
        if padded > self.num_configs:
            repeat_last = np.minimum(np.arange(padded), self.num_configs - 1)
            entries = jax.tree.map(lambda leaf: leaf[repeat_last], entries)
        return jax.tree.map(lambda leaf: leaf[: self.num_configs], on_device(entries, self, shared))

    def finish(self, result: Result) -> SweepResult:
        shape = (self.num_configs, self.num_seeds)
        constants = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf[..., None], shape), result.constants
        )
        configs = {name: x[:, None].repeat(self.num_seeds, 1) for name, x in self.configs.items()}
        return SweepResult(
            **vars(dataclasses.replace(result, constants=constants)), configs=configs
        )

    def contents(self) -> Contents:
        # Where each configuration has a problem of its own, the maker holds the data.
        has_data = not jax.tree.leaves(self.setup.problem)
        made = contents_of("what a configuration makes", self.maker, is_computed=not has_data)
        return problem_contents(self.setup.problem) | made

    def _arranged(self, state: State) -> State:
        if self.mesh is None:
            return state
        arranged = replicate(state, self.mesh)
        if self.num_configs % self.mesh.size or not self.split_results:
            return arranged
        split = jax.NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return arranged._replace(iterate=jax.lax.with_sharding_constraint(state.iterate, split))


def _map(function: Callable[[Arrays], T], items: Arrays, width: int) -> T:
    """Maps over the leading axis, `width` items at a time."""
    if width == 1:
        return jax.lax.map(function, items)
    if width == len(jax.tree.leaves(items)[0]):
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=width)
