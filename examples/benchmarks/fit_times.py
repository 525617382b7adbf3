"""The time that `hx.minimize` takes to a relative gap of 1e-6, beside that of other solvers.

`minimize` stops by its own rule. Each rival is stopped with hindsight, or gets the loosest of its
tolerances that reaches the gap.
"""

import argparse
import functools
import runpy
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import hybrid_optax as hx
from benchmarks import rivals
from benchmarks.cases import finite_sums, rows
from benchmarks.cases.tables import TABLES, TableCase
from benchmarks.harness import (
    EXAMPLES,
    Command,
    Timing,
    print_head,
    print_row,
    race,
    ratio,
    timed,
    wait_for,
)
from benchmarks.rivals import MOST_PASSES, PAUSE

GAP = 1e-6
DENSE = "20,000 × 20"
VALIDATION_TOLERANCES = 10.0 ** -np.arange(5, 12, 0.5)


def solve(problem: hx.Problem, params: optax.Params, seed: int) -> optax.Params:
    result = hx.minimize(problem, params, jax.random.key(seed), tol=GAP)
    assert result.converged
    return result.params


def seconds(timing: Timing) -> tuple[str, str]:
    return f"{timing.first_call:.2g} s", f"{timing.median:.2g} s"


def tall_problems(args: argparse.Namespace) -> Iterator[tuple[str, hx.Problem, Any, float]]:
    for name in ("w8a", "w8a-weak", "tall-raw", "rare-class"):
        if args.data or not name.startswith("w8a"):
            yield name, *finite_sums.PROBLEMS[name](args.data), finite_sums.LEAST[name]
    X, y = rows.correlated(1_000_000 // args.shrink, 100)
    problem, params = finite_sums.model(X, y, "logistic", 1 / len(y))
    newton = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    best = {"coef": newton.coef_[0], "intercept": newton.intercept_[0]}
    yield f"{len(y):,} × 100", problem, params, float(problem.evaluate(best)[0])


def beside_lbfgs(args: argparse.Namespace) -> None:
    print_head("Problem", "L-BFGS first", "warm", "minimize first", "warm", "Warm speed")
    speeds = []
    for name, problem, params, least in tall_problems(args):
        goal = least + GAP * abs(least)
        contenders = {
            "rival": lambda _, case=(problem, params, goal): rivals.lbfgs(*case).params,
            "own": functools.partial(solve, problem, params),
        }
        jax.clear_caches()
        rival, own = race(contenders, args.rounds).values()
        assert all(problem.evaluate(found)[0] <= goal for found in own.outputs)
        reached = problem.evaluate(rival.outputs[0])[0] <= goal * (1 + 1e-12)
        note = "" if reached else f", and L-BFGS gave up after {MOST_PASSES} passes"
        print_row(name, *seconds(rival), *seconds(own), ratio(rival, own) + note)
        if reached:
            speeds.append(
                [rival.first_call / own.first_call, np.median(rival.seconds / own.seconds)]
            )
    first, warm = map(statistics.geometric_mean, zip(*speeds, strict=True))
    print(
        f"Geometric mean of the {len(speeds)} that both solve: {first:.2f}x first, {warm:.2f}x warm"
    )


def sparse_rows(args: argparse.Namespace) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name in ("w8a", "real-sim-subset") if args.data else ():
        yield name, *hx.datasets.load_libsvm(args.data / name, normalize=True)
    for name in ("rcv1", "news20"):
        size, width, per_row = rows.SHAPES[name]
        yield f"{name}'s shape", *rows.documents(size // args.shrink, width // args.shrink, per_row)


def ridge_row(X: Any, y: np.ndarray, l2: float, args: argparse.Namespace) -> tuple[str, dict]:
    def objective(coef: np.ndarray) -> float:
        coef = np.ravel(coef)
        return np.logaddexp(0, -y * (X @ coef)).mean() + l2 / 2 * coef @ coef

    def build() -> hx.Problem:
        return hx.problems.glm(X, y, l2=l2, intercept=False)

    goal = objective(rivals.scikit_learn("newton-cg", X, y, l2, 1e-12)) * (1 + GAP)
    peers = rivals.ridge_peers(X, y, l2, args.without)
    name, tol = rivals.fastest_peer(peers, lambda coef: objective(coef) <= goal)
    problem = build()
    start = problem.init()
    contenders = {
        "peer": lambda _: peers[name](tol),
        "own": functools.partial(solve, problem, start),
        "with glm": lambda seed: solve(build(), start, seed),
    }
    jax.clear_caches()
    times = race(contenders, args.rounds, PAUSE)
    assert all(objective(np.asarray(found["coef"])) <= goal for found in times["own"].outputs)
    return f"{name}, tol {tol:.0e}", times


def beside_linear_solvers(args: argparse.Namespace) -> None:
    columns = "Fastest peer", "Its time", "minimize first", "warm", "Warm speed", "With glm"
    print_head("Rows", "n·l2", *columns)
    speeds = []
    for name, X, y in sparse_rows(args):
        for strength in (1, 0.01):
            label, times = ridge_row(X, y, strength / len(y), args)
            peer, *own = times.values()
            ratios = (ratio(peer, each) for each in own)
            print_row(name, strength, label, seconds(peer)[1], *seconds(own[0]), *ratios)
            speeds.append([np.median(peer.seconds / each.seconds) for each in own])
    means = np.exp(np.log(speeds).mean(axis=0))
    print(f"Geometric mean: {means[0]:.2f}x, and {means[1]:.2f}x with glm")


def solutions(command: Command) -> None:
    """`minimize` beside L-BFGS on tall problems, and beside linear solvers on sparse rows."""
    tables = {"lbfgs": beside_lbfgs, "sparse": beside_linear_solvers}
    command.add_argument("--data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--tables", tables)
    command.add_argument("--rounds", type=int, default=5)
    command.add_argument("--shrink", type=int, default=1, help="divides the synthetic sizes")
    command.add_argument("--without", nargs="+", choices=rivals.OTHER_PACKAGES, default=[])
    args = command.parse()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The peers are cut short on purpose.
    print(f"JAX {jax.__version__}. A speed is the rival's time over ours.")
    for name in args.tables:
        tables[name](args)


def fit_table(table: TableCase, seed: int) -> optax.Params:
    problem = table.problem()
    result = hx.minimize(problem, problem.init(), jax.random.key(seed), penalty=table.penalty())
    assert result.status == "tolerance met"
    return result.params


def race_on_table(name: str, args: argparse.Namespace) -> float:
    """Prints a row, and returns our speed."""
    table = TABLES[name](args.data)
    peers = rivals.table_peers(table, args.without)
    best, tol = rivals.fastest_peer(peers, lambda found: table.gap(*found) <= GAP)
    contenders = {"peer": lambda _: peers[best](tol), "own": functools.partial(fit_table, table)}
    peer, own = race(contenders, args.rounds, PAUSE).values()
    with jax.enable_x64(False):
        single = fit_table(table, 1)
    times = f"{best}, {peer.median:.2g} s", f"{own.median:.2g} s", ratio(peer, own)
    gaps = (f"{table.gap(**params):.0e}" for params in (own.outputs[0], single))
    print_row(name, "{:,} × {}".format(*table.X.shape), *times, *gaps)
    return np.median(peer.seconds / own.seconds)


def raw_tables(command: Command) -> None:
    """Our warm time includes building the `glm`, as a peer's includes reading X."""
    command.add_argument("data", type=Path, help="the folder that holds tables/")
    command.add_subset("--tables", TABLES)
    command.add_argument("--rounds", type=int, default=7)
    command.add_argument("--without", nargs="+", choices=["glum"], default=[])
    args = command.parse()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The peers are cut short on purpose.
    print_head("Table", "Shape", "Fastest peer", "minimize", "Speed", "Gap", "Gap in float32")
    speeds = [race_on_table(name, args) for name in args.tables]
    print(f"Geometric mean: {statistics.geometric_mean(speeds):.2f}x")


def dense_loss(x: jax.Array, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ x))) + 1e-4 * x @ x


def time_first_call(name: str, solver: str, cache: str, data: Path) -> float:
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if name == DENSE:
        problem, penalty = hx.finite_sum(dense_loss, rows.correlated(20_000, 20)), None
        start = jnp.zeros(20)
    else:
        table = TABLES[name](data)
        problem, penalty = table.problem(), table.penalty()
        start = problem.init()
    if solver == "lbfgs":
        return timed(rivals.lbfgs, problem, start, sys.float_info.max)[0]
    key = jax.random.key(0)
    return timed(lambda: hx.minimize(problem, start, key, penalty=penalty))[0]


def first_call(command: Command) -> None:
    """The first call of `minimize` in a new process, beside that of a jitted `optax.lbfgs`.

    L-BFGS gets the same loss without its penalty, and stops after one iteration. So its time is all
    but that of tracing and compiling, and ours is that of a whole fit.
    """
    command.add_argument("--data", type=Path, help="the folder that holds tables/")
    command.add_argument("--rounds", type=int, default=5)
    command.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    args = command.parse()
    if args.once is not None:
        return print(time_first_call(*args.once, args.data))

    def in_new_process(name: str, solver: str, cache: str = "") -> float:
        process = command.start_again("--once", name, solver, cache, stdout=subprocess.PIPE)
        output, _ = process.communicate()
        wait_for(process)
        return float(output)

    print(f"JAX {jax.__version__}")
    print_head("Problem", "L-BFGS", "minimize", "Ratio", "With the persistent cache")
    for name in [DENSE, *(TABLES if args.data else ())]:
        laps = [[in_new_process(name, who) for who in ("lbfgs", "own")] for _ in range(args.rounds)]
        rival, own = np.transpose(laps)
        with tempfile.TemporaryDirectory() as cache:
            cached = [in_new_process(name, "own", cache) for _ in range(2)][1]
        times = (f"{np.median(each):.2f} s" for each in (rival, own))
        print_row(name, *times, f"{np.median(own / rival):.2f}", f"{cached:.2f} s")


def validation(command: Command) -> None:
    """examples/cross_validation.py beside `LogisticRegressionCV`. Every round compiles afresh."""
    command.add_argument("file", type=Path, help="a LIBSVM file of two classes, such as w8a")
    command.add_argument("--strengths", type=int, default=20)
    command.add_argument("--folds", type=int, default=5)
    command.add_argument("--rounds", type=int, default=3)
    args = command.parse()
    example = runpy.run_path(str(EXAMPLES / "cross_validation.py"))
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, y = hx.datasets.load_libsvm(args.file, normalize=True)
    size = len(y) - len(y) % args.folds  # With equal folds, one alpha is one l2.
    X, y = X[:size], y[:size]
    folds, l2 = example["folds_and_strengths"](size, args.folds, args.strengths)
    peer = functools.partial(rivals.cross_validated_paths, X, y, folds, l2)

    def objective(held_out: np.ndarray, path: dict) -> np.ndarray:
        ridge = l2 / 2 * np.square(path["coef"]).sum(axis=1)
        return example["log_losses"](X[~held_out], y[~held_out], path) + ridge

    goals = (1 + GAP) * np.array(list(map(objective, folds, peer("newton-cholesky", 1e-11))))

    def is_close(paths: list[dict]) -> bool:
        return bool((np.array(list(map(objective, folds, paths))) <= goals).all())

    fit_path = example["path_fitter"](X, y, l2)

    def own(compiles: bool) -> list[dict]:
        if compiles:
            jax.clear_caches()
        return [fit_path(held_out)[0] for held_out in folds]

    contenders = {"minimize, first": lambda _: own(True), "minimize, warm": lambda _: own(False)}
    for solver in ("lbfgs", "newton-cholesky", "newton-cd-gram"):
        tol = next(tol for tol in VALIDATION_TOLERANCES if is_close(peer(solver, tol)))
        contenders[f"{solver}, tol {tol:.0e}"] = lambda _, chosen=(solver, tol): peer(*chosen)
    times = race(contenders, args.rounds)
    first, warm = list(times.values())[:2]
    assert is_close(warm.outputs[0])
    print(f"JAX {jax.__version__}: each one's time, and that over ours when first and when warm")
    for name, timing in times.items():
        print_row(name, f"{timing.median:.3g} s", ratio(timing, first), ratio(timing, warm))
