"""Maps the kernel over a sweep's configurations and seeds."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays, Scalar, T
from hybrid_optax._engine import kernel
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs.configs import Configs, Made
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax._jobs.devices import replicate
from hybrid_optax._jobs.fingerprint import problem_contents
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._tracing.capture import Captured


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
