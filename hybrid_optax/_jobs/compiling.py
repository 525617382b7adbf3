"""Caches compiled code, and chooses the options that XLA compiles the kernel with."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import optax

from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import T
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._tracing.capture import Captured, Program
from hybrid_optax._transforms.newton.transformation import HybridNewtonState

Options: TypeAlias = tuple[tuple[str, str | int], ...]

_CODE_CACHE_SIZE = 16
# Limits on the size of the params and of a batch, in array elements. Up to the first, a step runs
# on one thread. Up to the second, a single-sample step does without tree reductions.
_MAX_SINGLE_THREAD_SIZE = 2**16
_MAX_SHORT_SUM_SIZE = 2**12


class CompiledCode:
    """The jitted functions for one set of captured programs. Their code is freed with this object.

    Attributes:
        pacers: The `Pacer`s of the jobs that run this code, by their shapes and mesh.
    """

    def __init__(self) -> None:
        self._jitted: dict[Hashable, Callable[..., object]] = {}
        self.pacers: dict[Hashable, Any] = {}

    @staticmethod
    def of(tree: object) -> "CompiledCode":
        """Returns the cached instance for the captured functions in `tree`."""
        captured = nodes_of_type(tree, Captured)
        return _code_for(tuple(program for each in captured for program in each.programs))

    def jit(
        self,
        function: Callable[..., T],
        options: Options = (),
        static_argnums: tuple[int, ...] = (),
        donated: tuple[int, ...] = (),
    ) -> Callable[..., T]:
        """Returns `function` under `jax.jit`, reusing the wrapper from an earlier call."""
        key = function, options, static_argnums, donated
        if key not in self._jitted:
            # JAX keeps compiled code for as long as the function lives, so give it a new `partial`
            # that is freed with this object.
            self._jitted[key] = jax.jit(
                functools.partial(function),
                static_argnums=static_argnums,
                donate_argnums=donated,
                compiler_options=dict(options) or None,
            )
        return self._jitted[key]  # type: ignore[return-value]


@functools.lru_cache(_CODE_CACHE_SIZE)
def _code_for(programs: tuple[Program, ...]) -> CompiledCode:
    return CompiledCode()


def compiler_options(setup: Setup, state: State) -> Options:
    """Returns XLA options for compiling this run on a CPU, and none for other devices.

    They apply to one compilation alone, and JAX allows none inside another `jit`.

    A small step spends its time dispatching XLA kernels. One thread finishes a small kernel before
    a second wakes up, and without tree reductions a short dot product is one kernel, not three.
    """
    if any(d.platform != "cpu" for d in jax.tree.leaves(state)[0].devices()):
        return ()
    batch_size = max(setup.method.sizes.batches)
    size = max(
        optax.tree.size(state.iterate.params), batch_size * setup.problem.storage.numbers_per_sample
    )
    disabled_passes = []
    if size <= _MAX_SINGLE_THREAD_SIZE:
        disabled_passes.append("cpu-parallel-task-assigner")
    options: dict[str, str | int] = {}
    is_solver = setup.monitor is not None
    has_short_sums = is_solver and size <= _MAX_SINGLE_THREAD_SIZE
    if has_short_sums:  # XLA's YNN library would hand each short sum to other threads.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if has_short_sums or batch_size == 1 and size <= _MAX_SHORT_SUM_SIZE:
        disabled_passes.append("tree_reduction_rewriter")
    opt_state = state.iterate.opt_state
    is_tiny = max(size, optax.tree.size(opt_state)) <= _MAX_SHORT_SUM_SIZE
    if is_solver or is_tiny and nodes_of_type(opt_state, HybridNewtonState):
        # These long programs compile faster at this level, and run as fast.
        options["xla_backend_optimization_level"] = 1
    if disabled_passes:
        options["xla_disable_hlo_passes"] = ",".join(disabled_passes)
    return _if_accepted(tuple(options.items()))


@functools.cache
def _if_accepted(options: Options) -> Options:
    """Returns the options if XLA accepts them all, and otherwise none.

    XLA removes options without notice, and a run should then be slower, not broken.
    """
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return ()
    return options
