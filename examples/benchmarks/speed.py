"""The speed of runs and sweeps, beside the loops that a user would write and as sizes grow."""

import argparse
import contextlib
import functools
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.linear_model import SGDClassifier

import hybrid_optax as hx
from benchmarks import rivals
from benchmarks.cases import rows
from benchmarks.harness import Command, Timing, peak_megabytes, race, ratio, timed
from hybrid_optax._jobs import compiling, work
from hybrid_optax._transforms import hybrid


def report(
    timings: dict[str, Timing], steps: int, problem: hx.Problem, copies: int = 1, slack: float = 0.1
) -> None:
    """Prints each contender against the first, and fails unless all got about as far."""
    baseline = next(iter(timings.values()))
    evaluate = jax.jit(lambda problem, x: problem.evaluate(x)[0])
    start = float(evaluate(problem, jnp.zeros(baseline.outputs[0].shape)))

    def progress(timing: Timing) -> float:
        return start - float(np.median([evaluate(problem, x) for x in timing.outputs]))

    for name, timing in timings.items():
        scale = 1 if timing is baseline else copies
        print(
            f"  {name:26} {ratio(baseline, timing, scale):24} {timing.median / steps * 1e6:8.2f} "
            f"us a step, compile {timing.compile_seconds:.1f} s, loss fell {progress(timing):.5f}"
        )
        if not abs(progress(timing) - progress(baseline)) <= slack * abs(progress(baseline)):
            raise SystemExit(f"{name} did not do the same work as the baseline.")


def ours(method: hx.Method, problem: hx.Problem, width: int) -> Any:
    start = jnp.zeros(width)
    return lambda seed: hx.run(method, problem, start, jax.random.key(seed), 1).params


def started(method: hx.Method, problem: hx.Problem, width: int, rounds: int) -> Any:
    """As `ours`, with each round's job made ahead, so that its tracing is not timed."""
    keys = map(jax.random.key, range(rounds + 1))
    jobs = [hx.start_run(method, problem, jnp.zeros(width), key, 1) for key in keys]
    return lambda seed: jobs[seed].advance().result().params


def hybrid_arguments(method: hx.Method, problem: hx.Problem) -> tuple[int, int, float, float]:
    if method.init_batch_size != problem.size:
        raise SystemExit("The baselines start from the full gradient, and the method does not.")
    settings = method.settings
    return method.num_steps, method.batch_size, settings["step_size"], settings["beta"]


def c_contender(X: Any, y: np.ndarray, arguments: tuple[Any, ...]) -> dict[str, Any]:
    loop = rivals.compiled_c_loop()
    return {} if loop is None else {"C loop": lambda seed: loop(X, y, *arguments, seed)}


def dense_w8a(args: argparse.Namespace) -> tuple[Any, np.ndarray, Any, Any]:
    X, y, label = rows.load("w8a", args.data, args.shrink)
    print(f"  {label}, 20 epochs")
    built_in = hx.problems.nonconvex_logistic(X.toarray(), y)
    return X, y, hx.finite_sum(rivals.nonconvex_loss, built_in.data, built_in.smoothness), built_in


def dense_run(batch_size: int, args: argparse.Namespace) -> None:
    X, y, own, built_in = dense_w8a(args)
    method = hx.methods.hybrid_sl(own, epochs=20, batch_size=batch_size)
    arguments, width = hybrid_arguments(method, own), X.shape[1]
    contenders = {
        "plain scan": lambda i: rivals.plain_scan(*own.data, *arguments, jax.random.key(i)),
        "run, own loss": ours(method, own, width),
        "run, built-in": ours(method, built_in, width),
        "run, built-in on CSR": ours(method, hx.problems.nonconvex_logistic(X, y), width),
    }
    report(race(contenders | c_contender(X, y, arguments), args.rounds), method.num_steps, own)


def dense_sweep(batch_size: int, args: argparse.Namespace) -> None:
    """The baseline is one plain scan counted 64 times: its cost does not depend on β or η."""
    X, _, own, built_in = dense_w8a(args)
    configs, start = hx.grid(c1=np.geomspace(1, 4, 64)), jnp.zeros(X.shape[1])

    def make_method(c1: float) -> hx.Method:
        return hx.methods.hybrid_sl(own, epochs=20, batch_size=batch_size, c1=c1)

    def sweep(problem: hx.Problem) -> Any:
        return lambda i: hx.sweep(
            make_method, problem, start, jax.random.key(i), configs, num_records=1
        ).params[0, 0]

    arguments = hybrid_arguments(make_method(1.0), own)
    contenders = {
        "one plain scan": lambda i: rivals.plain_scan(*own.data, *arguments, jax.random.key(i)),
        "sweep of 64, own loss": sweep(own),
        "sweep of 64, built-in": sweep(built_in),
    }
    report(race(contenders, args.rounds // 2 + 1), arguments[0], own, copies=64)


def sparse_run(batch_size: int, args: argparse.Namespace) -> None:
    X, y, label = rows.load("real-sim-subset", args.data, args.shrink)
    steps = max(50, (2000 if batch_size == 1 else 500) // args.shrink)
    print(f"  {label}, {steps} steps")
    problem = hx.problems.nonconvex_logistic(X, y)
    method = hx.methods.hybrid_sl(
        problem, num_steps=steps, batch_size=batch_size, init_batch_size=len(y)
    )
    arguments = hybrid_arguments(method, problem)
    contenders = {
        "SciPy loop": lambda seed: rivals.scipy_loop(X, y, *arguments, seed),
        "run": ours(method, problem, X.shape[1]),
    }
    report(race(contenders | c_contender(X, y, arguments), args.rounds), steps, problem)


def peers(args: argparse.Namespace) -> None:
    """Single-sample SGD with one constant step on ridge logistic regression."""
    X, y, label = rows.load("w8a", args.data, args.shrink)
    dense, epochs, step, lam = X.toarray(), 3, 0.05, 1e-3
    steps = epochs * len(y)
    print(f"  {label}, {epochs} epochs")

    def loss(x: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean(jnp.logaddexp(0, -batch[1] * (batch[0] @ x))) + lam / 2 * x @ x

    def scikit_learn(features: Any) -> Any:
        settings = {"alpha": lam, "learning_rate": "constant", "eta0": step, "max_iter": epochs}
        return lambda seed: (
            SGDClassifier("log_loss", fit_intercept=False, tol=None, random_state=seed, **settings)
            .fit(features, y)
            .coef_[0]
        )

    problem = hx.finite_sum(loss, (dense, y))
    contenders = {
        "our sgd": ours(
            hx.methods.sgd(problem, epochs=epochs, step_size=step), problem, X.shape[1]
        ),
        "SGDClassifier, dense": scikit_learn(dense),
        "SGDClassifier, CSR": scikit_learn(X),
    }
    report(race(contenders, args.rounds), steps, problem)


def untuned(args: argparse.Namespace) -> None:
    """Its time over Adam's for the same gradients. They end at different losses."""
    budget = 500_000 // args.shrink
    methods = {
        "adam": hx.Method(optax.adam(0.01), budget // 128, 128),
        "hybrid": hx.Method(hx.hybrid_sgd(), budget // 160, 128, second_batch_size=16),
    }
    for name in ("w8a", "real-sim-subset"):
        X, y, label = rows.load(name, args.data, args.shrink)
        problem = hx.problems.nonconvex_logistic(X, y)
        contenders = {
            key: started(method, problem, X.shape[1], args.rounds)
            for key, method in methods.items()
        }
        timings = race(contenders, args.rounds)
        print(f"  {label}: it takes {ratio(timings['hybrid'], timings['adam'])} Adam's time")


def overhead(args: argparse.Namespace) -> None:
    """Calls that are already compiled and have next to nothing to compute."""
    X, y = rows.synthetic(100, 10, 10)
    built_in = hx.problems.nonconvex_logistic(X, y)
    own = hx.finite_sum(rivals.nonconvex_loss, built_in.data, built_in.smoothness)
    method = hx.methods.hybrid_sl(own, num_steps=10)
    contenders = {
        "built-in problem": ours(method, built_in, 10),
        "own loss": ours(method, own, 10),
        "own loss and hybrid_sgd": ours(hx.Method(hx.hybrid_sgd(), 10), own, 10),
    }
    for name, timing in race(contenders, 10 * args.rounds).items():
        print(f"  {name:26} {timing.median * 1e3:.1f} ms a call")


def donated_updates(tx: Any, args: argparse.Namespace) -> Any:
    """Ten updates of 10 million params. The closure is as cheap as a closure can be."""
    grads = {str(i): jnp.full(1_000_000 // args.shrink, 0.01) for i in range(10)}

    @jax.jit(donate_argnums=(0, 1))
    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params, grad_fn=lambda p: optax.tree.scale(0.5, p))
        return optax.apply_updates(params, updates), state

    params = optax.tree.ones_like(grads)
    carry = [params, tx.init(params)]
    compiled = step.lower(*carry, grads).compile()
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1]))
    print(
        f"  state of {held} bytes, temporaries of {compiled.memory_analysis().temp_size_in_bytes}"
    )

    def ten_steps(seed: int) -> jax.Array:
        for _ in range(10):
            carry[:] = compiled(*carry, grads)
        return jax.block_until_ready(carry)[0]["0"][:1]

    return ten_steps


def transformation(args: argparse.Namespace) -> None:
    optimizers = {"adam": optax.adam(1e-3), "hybrid_sgd": hx.hybrid_sgd(1e-3, 0.99)}
    contenders = {name: donated_updates(tx, args) for name, tx in optimizers.items()}
    timings = race(contenders, args.rounds)
    for name, timing in timings.items():
        print(f"  {name:12} {ratio(timings['adam'], timing)}, {timing.median * 100:.1f} ms a step")


def full_url(args: argparse.Namespace) -> None:
    size, width, per_row = rows.SHAPES["url"]
    before = peak_megabytes()
    X, y = rows.synthetic(max(size // args.shrink, 1200), width, per_row)
    held = X.data.nbytes + X.indices.nbytes
    setup, problem = timed(hx.problems.nonconvex_logistic, X, y)
    method = hx.methods.hybrid_sl(problem, epochs=1, batch_size=300)
    seconds, result = timed(hx.run, method, problem, jnp.zeros(width), jax.random.key(0), 1)
    print(
        f"  synthetic {X.shape}, {held / 1e6:.0f} MB: set-up {setup:.1f} s, one epoch in batches "
        f"of 300 {seconds:.1f} s with compilation, loss {result.history.loss}, "
        f"memory grew {peak_megabytes() - before:.0f} MB"
    )
    if not result.succeeded:
        raise SystemExit("The run diverged.")


def two_devices(args: argparse.Namespace) -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices("cpu"))
    X, y, label = rows.load("w8a", args.data, args.shrink)
    problem, start = hx.problems.nonconvex_logistic(X.toarray(), y), jnp.zeros(X.shape[1])
    grid = hx.grid(c1=np.linspace(0.1, 1, 64))
    print(f"  {label}, 4 epochs")

    def contender(batch_size: int, swept: bool, mesh: Any) -> Any:
        def make_method(c1: float) -> hx.Method:
            return hx.methods.hybrid_sl(problem, epochs=4, batch_size=batch_size, c1=c1)

        def work(seed: int) -> jax.Array:
            shared = (problem, start, jax.random.key(seed))
            if swept:
                return hx.sweep(make_method, *shared, grid, num_records=1, mesh=mesh).params
            return hx.run(make_method(1.0), *shared, 1, mesh=mesh).params

        return work

    for batch_size, swept in ((1, True), (300, True), (300, False)):
        layouts = {"one": None, "two": mesh}
        pair = race({k: contender(batch_size, swept, m) for k, m in layouts.items()}, args.rounds)
        np.testing.assert_allclose(pair["one"].outputs[0], pair["two"].outputs[0], atol=1e-4)
        kind = "sweep of 64" if swept else "data-parallel run"
        print(f"  {kind}, batches of {batch_size}: {ratio(pair['one'], pair['two'])} as fast")


def with_pass(word: str) -> contextlib.AbstractContextManager[object]:
    """Stops the driver from disabling the compiler passes that have this word in their names."""

    def options(*args: object) -> tuple[tuple[str, Any], ...]:
        chosen = dict(compiling.compiler_options(*args))
        passes = chosen.pop("xla_disable_hlo_passes", "").split(",")
        chosen["xla_disable_hlo_passes"] = ",".join(name for name in passes if word not in name)
        return tuple((name, value) for name, value in chosen.items() if value)

    return mock.patch.object(work, "compiler_options", options)


WITHOUT: dict[str, Callable[[], contextlib.AbstractContextManager[object]]] = {
    "nothing": contextlib.nullcontext,
    "single-threaded kernels": lambda: with_pass("parallel"),
    "plain reductions": lambda: with_pass("tree"),
}


def run_without(name: str, method: hx.Method, problem: hx.Problem) -> Callable[[int], jax.Array]:
    run, code = ours(method, problem, problem.num_features), compiling.CompiledCode()

    def contender(seed: int) -> jax.Array:
        with WITHOUT[name](), mock.patch.object(compiling.CompiledCode, "of", lambda _: code):
            return run(seed)

    return contender


def report_workarounds(
    label: str, contenders: dict[str, Callable[[int], jax.Array]], args: argparse.Namespace
) -> None:
    timings = race(contenders, args.rounds)
    whole = timings.pop("nothing")
    for name, timing in timings.items():
        np.testing.assert_allclose(timing.outputs[0], whole.outputs[0], atol=1e-4)
        print(f"  {label}, without {name}: {ratio(timing, whole)} the time")


def workarounds(args: argparse.Namespace) -> None:
    """The time of single-sample steps with each workaround left out, over the time with all."""
    for name, steps in (("w8a", 200_000), ("rcv1-subset", 2000)):
        X, y, label = rows.load(name, args.data, args.shrink)
        problem = hx.problems.nonconvex_logistic(X.toarray() if name == "w8a" else X, y)
        method = hx.methods.hybrid_sl(problem, num_steps=steps // args.shrink)
        contenders = {key: run_without(key, method, problem) for key in WITHOUT}
        report_workarounds(label, contenders, args)
    tx = hx.hybrid_sgd(1e-3, 0.99)
    with mock.patch.object(hybrid, "_order_for_donation", lambda state, _: (state.v, state)):
        unordered = donated_updates(tx, args)
    contenders = {"nothing": donated_updates(tx, args), "ordered writes": unordered}
    report_workarounds("the transformation alone", contenders, args)


CASES: dict[str, Callable[[argparse.Namespace], None]] = {
    **{f"run-{b}": functools.partial(dense_run, b) for b in (1, 300)},
    **{f"sweep-{b}": functools.partial(dense_sweep, b) for b in (1, 300)},
    **{f"real-sim-subset-{b}": functools.partial(sparse_run, b) for b in (1, 300)},
    "overhead": overhead,
    "untuned": untuned,
    "transformation": transformation,
    "peers": peers,
    "devices": two_devices,
    "full-url": full_url,
    "workarounds": workarounds,
}


def speed(command: Command) -> None:
    """Times the library beside the loops that a user would write. Run nothing else meanwhile.

    Each case runs in a process of its own, which gives it a cold compiler and its own peak memory.
    """
    command.add_argument("--data", type=Path, help="with w8a, rcv1-subset and real-sim-subset")
    command.add_subset("--cases", CASES)
    command.add_argument("--rounds", type=int, default=9)
    command.add_argument("--shrink", type=int, default=1, help="divides the work, for a quick look")
    args = command.parse()
    if len(args.cases) == 1:
        print(f"## {args.cases[0]}")
        CASES[args.cases[0]](args)
        print(f"  peak memory of all the above: {peak_megabytes():.0f} MB")
        return
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, float32")
    print("A ratio is the median over rounds, with its quartiles.")
    if failed := [case for case in args.cases if command.start_again("--cases", case).wait()]:
        sys.exit(f"These cases failed: {', '.join(failed)}.")


WIDTHS = (50_000, 2_000_000)
WIDE_ROWS, PER_ROW, L2 = 20_000, 40, 1e-4


def glm(X: Any, y: Any) -> hx.Problem:
    return hx.problems.glm(X, y, l2=L2)


# The method, the problem and the steps. The last penalty is no ridge, so it takes the general path.
WIDE_CASES = {
    "hybrid": (hx.methods.hybrid_sl, hx.problems.logistic_difference, 40_000),
    "hybrid-glm": (hx.methods.hybrid_sl, glm, 40_000),
    "sgd": (hx.methods.sgd, glm, 40_000),
    "hybrid-nonconvex": (hx.methods.hybrid_sl, hx.problems.nonconvex_logistic, 200),
}


def single_sample_run(make_method: Any, problem: Any, steps: int) -> Any:
    method = make_method(problem, num_steps=steps, batch_size=1)
    start = problem.init() if hasattr(problem, "init") else jnp.zeros(problem.num_features)
    return lambda seed: hx.run(method, problem, start, jax.random.key(seed), 1).history.loss


def wide(command: Command) -> None:
    """How the time of a single-sample step grows with the columns of sparse rows.

    The times are those of whole runs, with their snapshots and two records, divided by the steps.
    """
    command.add_argument("--rounds", type=int, default=5)
    command.add_argument("--shrink", type=int, default=1, help="divides the rows and the steps")
    command.add_subset("--cases", WIDE_CASES)
    args = command.parse()
    size = WIDE_ROWS // args.shrink
    data = {f"{width:,}": rows.synthetic(size, width, PER_ROW) for width in WIDTHS}
    print(f"{size:,} synthetic rows with {PER_ROW} non-zeros on average, batches of 1")
    for name in args.cases:
        make_method, make_problem, steps = WIDE_CASES[name]
        steps = max(steps // args.shrink, 4)
        timings = race(
            {
                width: single_sample_run(make_method, make_problem(*own), steps)
                for width, own in data.items()
            },
            args.rounds,
        )
        print(f"{name}, {steps:,} steps")
        for width, timing in timings.items():
            print(
                f"  {width:>9} columns: {1e6 * timing.median / steps:7.1f} µs a step, "
                f"first call {timing.first_call:.1f} s"
            )
        narrower, wider = timings.values()
        print(f"  the wider takes {ratio(wider, narrower)} the time")
