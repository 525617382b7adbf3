"""How the kernel is traced and compiled, and how long compiled code is kept."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import optax

from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import T
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs.pacing import Pacer
from hybrid_optax._tracing.capture import Captured, Program

Options: TypeAlias = tuple[tuple[str, str | int], ...]

_PROGRAM_SETS_KEPT = 16
_FITS_ONE_CORE = 2**16
_SHORT_SUM = 2**12


class CompiledCode:
    """All that is compiled around one set of users' programs. It is freed with this object."""

    def __init__(self) -> None:
        self._jitted: dict[Hashable, Callable[..., object]] = {}
        self.pacers: dict[Hashable, Pacer] = {}

    @staticmethod
    def of(tree: object) -> "CompiledCode":
        captured = nodes_of_type(tree, Captured)
        return _code_for(tuple(program for each in captured for program in each.programs))

    def jit(
        self,
        function: Callable[..., T],
        options: Options = (),
        static_argnums: tuple[int, ...] = (),
        donated: tuple[int, ...] = (),
    ) -> Callable[..., T]:
        key = function, options, donated
        if key not in self._jitted:
            # JAX keeps code for as long as the function lives, so it gets one that can die.
            self._jitted[key] = jax.jit(
                functools.partial(function),
                static_argnums=static_argnums,
                donate_argnums=donated,
                compiler_options=dict(options) or None,
            )
        return self._jitted[key]  # type: ignore[return-value]


@functools.lru_cache(_PROGRAM_SETS_KEPT)
def _code_for(programs: tuple[Program, ...]) -> CompiledCode:
    return CompiledCode()


def compiler_options(setup: Setup, state: State) -> Options:
    """CPU options for this compilation alone. JAX allows none inside another `jit`.

    A small step spends its time dispatching kernels. Sharper copy analysis removes copies from
    it, one thread finishes a small kernel before a second wakes up, and without tree reductions
    a short dot product is one kernel instead of three.
    """
    if any(d.platform != "cpu" for d in jax.tree.leaves(state)[0].devices()):
        return ()
    batch_size = max(setup.method.sizes.batches)
    numbers = max(
        optax.tree.size(state.iterate.params), batch_size * setup.problem.storage.numbers_per_sample
    )
    skipped = []
    if numbers <= _FITS_ONE_CORE:
        skipped.append("cpu-parallel-task-assigner")
    options: dict[str, str | int] = {}
    is_solver = setup.monitor is not None
    has_short_sums = is_solver and numbers <= _FITS_ONE_CORE
    if has_short_sums:  # XLA's library would hand each of them to other threads.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if has_short_sums or batch_size == 1 and numbers <= _SHORT_SUM:
        skipped.append("tree_reduction_rewriter")
    # Under JAX 0.12.1 this option gives wrong iterates on sparse rows, so only 0.10 gets it.
    if jax.__version__.startswith("0.10."):
        options["xla_cpu_copy_insertion_use_region_analysis"] = True
    if is_solver:  # The solver is long, and its time is in loops that this level serves as well.
        options["xla_backend_optimization_level"] = 1
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return _if_accepted(tuple(options.items()))


@functools.cache
def _if_accepted(options: Options) -> Options:
    """XLA retires options without notice, and a run should then be slower, not broken."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return ()
    return options
