"""The cases that measure the driver itself: a call's fixed cost, and its compiler workarounds."""

import contextlib
from collections.abc import Callable
from unittest import mock

import baselines
import jax
import numpy as np
import optax
import workloads
from rivals import ours
from scaling import donated_updates
from timing import race, ratio
from workloads import Options

import hybrid_optax as hx
from hybrid_optax._jobs import compiling, driver
from hybrid_optax._tracing import replay
from hybrid_optax._transforms import recursion


def overhead(options: Options) -> None:
    """Calls that are already compiled and have next to nothing to compute."""
    X, y = workloads.synthetic(100, 10, 10)
    built_in = hx.problems.nonconvex_logistic(X, y)
    own = hx.finite_sum(baselines.loss, built_in.data, built_in.smoothness)
    jitted = hx.finite_sum(jax.jit(baselines.loss), built_in.data, built_in.smoothness)
    method = hx.methods.hybrid_sl(own, num_steps=10)
    contenders = {
        "built-in problem": ours(method, built_in, 10),
        "own loss": ours(method, own, 10),
        "own loss under jax.jit": ours(method, jitted, 10),
        "own loss and optax.adam": ours(hx.Method(optax.adam(0.1), 10), own, 10),
        "own loss and hybrid_sgd": ours(hx.Method(hx.hybrid_sgd(), 10), own, 10),
    }
    for name, timing in race(contenders, 10 * options.rounds).items():
        print(f"  {name:26} {timing.median * 1e3:.1f} ms a call")


def _without_option(word: str) -> contextlib.AbstractContextManager[object]:
    def options(*args: object) -> compiling.Options:
        chosen = dict(compiling.compiler_options(*args))
        passes = chosen.pop("xla_disable_hlo_passes", "").split(",")
        chosen["xla_disable_hlo_passes"] = ",".join(name for name in passes if word not in name)
        return tuple((name, value) for name, value in chosen.items() if value and word not in name)

    return mock.patch.object(driver, "compiler_options", options)


WITHOUT: dict[str, Callable[[], contextlib.AbstractContextManager[object]]] = {
    "nothing": contextlib.nullcontext,
    "region analysis": lambda: _without_option("region"),
    "single-threaded kernels": lambda: _without_option("parallel"),
    "plain reductions": lambda: _without_option("tree"),
    "unchecked counters": lambda: mock.patch.object(
        replay, "skipped_overflow_checks", lambda _: {}
    ),
}


def workarounds(options: Options) -> None:
    """The time of single-sample steps with each workaround left out, over the time with all."""
    for name, steps in (("w8a", 200_000), ("rcv1-subset", 2000)):
        X, y, label = workloads.load(name, options)
        problem = hx.problems.nonconvex_logistic(X.toarray() if name == "w8a" else X, y)
        method = hx.methods.hybrid_sl(problem, num_steps=steps // options.shrink)
        contenders = {key: _run_without(key, method, problem) for key in WITHOUT}
        _report(label, contenders, options)
    tx = hx.hybrid_sgd(1e-3, 0.99)
    with mock.patch.object(recursion, "_order_for_donation", lambda state, _: (state.v, state)):
        unordered = donated_updates(tx, options)
    contenders = {"nothing": donated_updates(tx, options), "ordered writes": unordered}
    _report("the transformation alone", contenders, options)


def _run_without(name: str, method: hx.Method, problem: hx.Problem) -> Callable[[int], jax.Array]:
    run, code = ours(method, problem, problem.num_features), compiling.CompiledCode()

    def contender(seed: int) -> jax.Array:
        with WITHOUT[name](), mock.patch.object(compiling.CompiledCode, "of", lambda _: code):
            return run(seed)

    return contender


def _report(
    label: str, contenders: dict[str, Callable[[int], jax.Array]], options: Options
) -> None:
    timings = race(contenders, options.rounds)
    whole = timings.pop("nothing")
    for name, timing in timings.items():
        np.testing.assert_allclose(timing.outputs[0], whole.outputs[0], atol=1e-4)
        print(f"  {label}, without {name}: {ratio(timing, whole)} the time")
