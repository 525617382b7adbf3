"""The cases that race the library against other loops on the same work."""

import warnings
from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import optax
import workloads
from timing import Timing, race, ratio
from workloads import Options

import hybrid_optax as hx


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
    loop = baselines.compiled_c_loop()
    return {} if loop is None else {"C loop": lambda seed: loop(X, y, *arguments, seed)}


def dense_w8a(options: Options) -> tuple[Any, np.ndarray, Any, Any]:
    X, y, label = workloads.load("w8a", options)
    print(f"  {label}, 20 epochs")
    built_in = hx.problems.nonconvex_logistic(X.toarray(), y)
    return X, y, hx.finite_sum(baselines.loss, built_in.data, built_in.smoothness), built_in


def dense_run(batch_size: int, options: Options) -> None:
    X, y, own, built_in = dense_w8a(options)
    method = hx.methods.hybrid_sl(own, epochs=20, batch_size=batch_size)
    arguments, width = hybrid_arguments(method, own), X.shape[1]
    nested = jax.jit(lambda problem, key: hx.run(method, problem, jnp.zeros(width), key, 1).params)
    contenders = {
        "plain scan": lambda i: baselines.plain_scan(*own.data, *arguments, jax.random.key(i)),
        "run, own loss": ours(method, own, width),
        "run, built-in": ours(method, built_in, width),
        "run, built-in on CSR": ours(method, hx.problems.nonconvex_logistic(X, y), width),
        "run, own loss, in a jit": lambda seed: nested(own, jax.random.key(seed)),
    }
    report(race(contenders | c_contender(X, y, arguments), options.rounds), method.num_steps, own)


def dense_sweep(batch_size: int, options: Options) -> None:
    """The baseline is one plain scan counted 64 times: its cost does not depend on β or η."""
    X, _, own, built_in = dense_w8a(options)
    configs, start = hx.grid(c1=np.geomspace(1, 4, 64)), jnp.zeros(X.shape[1])

    def make_method(c1: float) -> hx.Method:
        return hx.methods.hybrid_sl(own, epochs=20, batch_size=batch_size, c1=c1)

    def sweep(problem: hx.Problem) -> Any:
        return lambda i: hx.sweep(
            make_method, problem, start, jax.random.key(i), configs, num_records=1
        ).params[0, 0]

    arguments = hybrid_arguments(make_method(1.0), own)
    contenders = {
        "one plain scan": lambda i: baselines.plain_scan(*own.data, *arguments, jax.random.key(i)),
        "sweep of 64, own loss": sweep(own),
        "sweep of 64, built-in": sweep(built_in),
    }
    report(race(contenders, options.rounds // 2 + 1), arguments[0], own, copies=64)


def sparse_run(name: str, batch_size: int, options: Options) -> None:
    X, y, label = workloads.load(name, options)
    steps = max(50, (2000 if batch_size == 1 else 500) // options.shrink)
    print(f"  {label}, {steps} steps")
    problem = hx.problems.nonconvex_logistic(X, y)
    method = hx.methods.hybrid_sl(
        problem, num_steps=steps, batch_size=batch_size, init_batch_size=len(y)
    )
    arguments = hybrid_arguments(method, problem)
    contenders = {
        "SciPy loop": lambda seed: baselines.scipy_loop(X, y, *arguments, seed),
        "run": ours(method, problem, X.shape[1]),
    }
    report(race(contenders | c_contender(X, y, arguments), options.rounds), steps, problem)


def peers(options: Options) -> None:
    """Single-sample SGD with one constant step on ridge logistic regression."""
    from sklearn.linear_model import SGDClassifier

    with warnings.catch_warnings(action="ignore"):
        from jaxopt import OptaxSolver

    X, y, label = workloads.load("w8a", options)
    dense, epochs, step, lam = X.toarray(), 3, 0.05, 1e-3
    steps = epochs * len(y)
    print(f"  {label}, {epochs} epochs")

    def loss(x: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean(jnp.logaddexp(0, -batch[1] * (batch[0] @ x))) + lam / 2 * x @ x

    def scikit_learn(rows: Any) -> Any:
        settings = {"alpha": lam, "learning_rate": "constant", "eta0": step, "max_iter": epochs}
        return lambda seed: (
            SGDClassifier("log_loss", fit_intercept=False, tol=None, random_state=seed, **settings)
            .fit(rows, y)
            .coef_[0]
        )

    solver = OptaxSolver(loss, optax.sgd(step))

    @jax.jit
    def jaxopt_scan(data: Any, key: jax.Array) -> jax.Array:
        def update(carry: Any, rows: jax.Array) -> Any:
            return tuple(solver.update(*carry, (data[0][rows], data[1][rows]))), None

        start = jnp.zeros(X.shape[1])
        state = solver.init_state(start, (data[0][:1], data[1][:1]))
        rows = jax.random.randint(key, (steps, 1), 0, len(y))
        return jax.lax.scan(update, (start, state), rows)[0][0]

    problem = hx.finite_sum(loss, (dense, y))
    contenders = {
        "our sgd": ours(
            hx.methods.sgd(problem, epochs=epochs, step_size=step), problem, X.shape[1]
        ),
        "SGDClassifier, dense": scikit_learn(dense),
        "SGDClassifier, CSR": scikit_learn(X),
        "OptaxSolver in a scan": lambda seed: jaxopt_scan(problem.data, jax.random.key(seed)),
    }
    report(race(contenders, options.rounds), steps, problem)


def untuned(options: Options) -> None:
    """Its time over Adam's for the same gradients. They end at different losses."""
    budget = 500_000 // options.shrink
    methods = {
        "adam": hx.Method(optax.adam(0.01), budget // 128, 128),
        "hybrid": hx.Method(hx.hybrid_sgd(), budget // 160, 128, second_batch_size=16),
    }
    for name in ("w8a", "real-sim-subset"):
        X, y, label = workloads.load(name, options)
        problem = hx.problems.nonconvex_logistic(X, y)
        contenders = {
            key: started(method, problem, X.shape[1], options.rounds)
            for key, method in methods.items()
        }
        timings = race(contenders, options.rounds)
        print(f"  {label}: it takes {ratio(timings['hybrid'], timings['adam'])} Adam's time")
