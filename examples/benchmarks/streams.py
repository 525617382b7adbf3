"""`hybrid_newton()`, `hybrid_sgd()` and `minimize` on streams, beside the limit and tuned rivals.

Gaps are medians of f − f* over the seeds. A Hessian-vector product counts as a gradient.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import hybrid_optax as hx
from benchmarks.cases.finite_sums import LEAST, PROBLEMS
from benchmarks.cases.streams import (
    BATCH_SIZE,
    EXPECTATIONS,
    SECOND_BATCH_SIZE,
    StreamCase,
    load,
    seeds,
)
from benchmarks.harness import Command, print_head, print_row
from benchmarks.rivals import decaying, tune_in_sweeps, tune_rate
from hybrid_optax._cli.stream import statistical_limit

SCALED = ("cancer", "counts", "flat-start", "heavy-row", "rare-class", "w8a-strong")
RAW = ("diabetes-raw", "tall-raw", "cancer-raw", "heavy-column")
WIDE_OR_KINKED = ("digits", "digits-network", "real-sim", "kinks")
# Each rival of `hybrid_sgd()`, and the rate in the middle of its first sweep.
TUNED = {"SGD": (optax.sgd, 0.1), "Adam": (optax.adam, 0.01)}
TO_STOP = ("cancer", "counts", "heavy-row", "rare-class", "diabetes-raw", "cancer-raw")
# Each `atol` is the statistical limit for one of these numbers of samples.
SAMPLES = (20_000, 100_000, 500_000)
STOPPING_BUDGET, RECORDS, COST_OF_A_STEP = 16_000_000, 500, 176


def limit_of(case: StreamCase) -> float:
    """tr(H⁻¹Σ)/2. The exact minimizer of N samples has a mean gap of this over N."""
    best = hx.minimize(case.problem, case.start, jax.random.key(0), tol=1e-12).params
    return statistical_limit(case.problem, best)


def final_gaps(case: StreamCase, optimizer: str, count: int) -> np.ndarray:
    run = case.runner(getattr(hx, optimizer), case.steps_of(optimizer))
    return case.gaps([run(key) for key in seeds(count)])


def tuned_adam_gap(case: StreamCase, count: int) -> float:
    steps = case.steps_of("adam")
    run = case.runner(lambda rate: decaying(optax.adam, rate, steps), steps)

    def median_gap(rate: float) -> float:
        return np.median(case.gaps([run(key, rate) for key in seeds(count)]))

    return tune_rate(median_gap, range(-6, -1))[0]


def beside_the_limit(names: list[str], args: argparse.Namespace) -> None:
    worst = f"Worst of {args.many_seeds}"
    print_head("Rows from", "`hybrid_sgd()`", worst, "`hybrid_newton()`", worst)
    rows = []
    for name in names:
        case = load(name, args.data)
        runs = (final_gaps(case, each, args.many_seeds) for each in ("hybrid_sgd", "hybrid_newton"))
        gaps = np.ravel([(np.median(run[: args.seeds]), run.max()) for run in runs])
        rows.append(gaps * case.budget / limit_of(case))
        print_row(name, *(f"{ratio:,.1f}" for ratio in rows[-1]))
    means = map(statistics.geometric_mean, np.transpose(rows))
    print_row("Geometric mean", *(f"{mean:.2f}" for mean in means))


def beside_adam(names: list[str], args: argparse.Namespace) -> None:
    print_head("Case", "Tuned Adam", "`hybrid_newton()`")
    for name in names:
        case = load(name, args.data)
        own = np.median(final_gaps(case, "hybrid_newton", args.seeds))
        print_row(name, f"{tuned_adam_gap(case, args.seeds):.1e}", f"{own:.1e}")


def beside_hybrid_sgd(names: list[str], args: argparse.Namespace) -> None:
    print_head("Rows from", "`hybrid_sgd()`", "`hybrid_newton()`", "Ratio")
    for name in names:
        case = load(name, args.data)
        plain = np.median(final_gaps(case, "hybrid_sgd", args.seeds))
        own = np.median(final_gaps(case, "hybrid_newton", args.seeds))
        print_row(name, f"{plain:.1e}", f"{own:.1e}", f"{own / plain:.2f}")


def newton(command: Command) -> None:
    """`hybrid_newton()` beside the statistical limit, tuned Adam and `hybrid_sgd()`."""
    tables = {
        beside_the_limit: SCALED + RAW,
        beside_adam: EXPECTATIONS,
        beside_hybrid_sgd: WIDE_OR_KINKED,
    }
    command.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--problems", [name for names in tables.values() for name in names])
    command.add_argument("--seeds", type=int, default=7)
    command.add_argument("--many-seeds", type=int, default=20, help="for the worst gap")
    args = command.parse()
    for table, names in tables.items():
        if chosen := [name for name in names if name in args.problems]:
            table(chosen, args)
            print()


def hybrid_sgd_and_rivals(name: str, args: argparse.Namespace) -> list[float]:
    """Returns the gap of `hybrid_sgd()`, and then that of each tuned rival."""
    problem, start = PROBLEMS[name](args.data)

    def median_gaps(make_method: Callable[..., hx.Method], rates: list[float]) -> np.ndarray:
        key, configs = jax.random.key(0), {"rate": rates}
        results = hx.sweep(make_method, problem, start, key, configs, args.seeds, 1)
        assert results.history.grad_evals.max() <= args.budget
        gaps = np.where(results.succeeded, results.history.loss[..., -1] - LEAST[name], np.inf)
        return np.median(gaps, axis=1)

    def hybrid(rate: float) -> hx.Method:
        steps = args.budget // (BATCH_SIZE + 2 * SECOND_BATCH_SIZE)
        return hx.Method(hx.hybrid_sgd(), steps, BATCH_SIZE, second_batch_size=SECOND_BATCH_SIZE)

    def tuned(optimizer: Callable[..., Any], middle: float) -> float:
        def make_method(rate: float) -> hx.Method:
            steps = args.budget // BATCH_SIZE
            return hx.Method(decaying(optimizer, rate, steps), steps, BATCH_SIZE)

        return tune_in_sweeps(functools.partial(median_gaps, make_method), middle)

    return [median_gaps(hybrid, [0.0])[0], *(tuned(*rival) for rival in TUNED.values())]


def sgd(command: Command) -> None:
    """`hybrid_sgd()` beside tuned SGD and Adam, once each has spent the same gradients."""
    command.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--problems", PROBLEMS)
    command.add_argument("--budget", type=int, default=500_000, help="in gradients")
    command.add_argument("--seeds", type=int, default=5)
    args, ratios = command.parse(), {}
    warnings.filterwarnings("ignore", ".*diverged")  # Some of the nine rates are meant to.
    print_head("Rows from", "`hybrid_sgd()`", *TUNED, "Ratio")
    for name in args.problems:
        gaps = hybrid_sgd_and_rivals(name, args)
        ratios[name] = gaps[0] / min(gaps[1:])
        print_row(name, *(f"{gap:.1e}" for gap in gaps), f"{ratios[name]:.2g}")
    if names := [name for name in SCALED if name in ratios]:
        mean = statistics.geometric_mean(ratios[name] for name in names)
        print(f"Geometric mean of the ratio on {', '.join(names)}: {mean:.2f}")


def as_expectation(table: hx.Problem) -> hx.Problem:
    """Rows are drawn by their numbers."""
    return hx.expectation(
        lambda x, rows: table.loss(x, jax.tree.map(lambda column: column[rows], table.data)),
        lambda key, size: jax.random.randint(key, (size,), 0, table.size),
    )


def stops(name: str, args: argparse.Namespace) -> np.ndarray:
    """By `atol` and seed: whether it claimed, the gap over `atol`, and the cost over hindsight."""
    case = load(name, args.data)
    problem, limit = as_expectation(case.problem), limit_of(case)
    steps, rows = 4 * max(SAMPLES) // COST_OF_A_STEP, []
    path = jax.jit(
        lambda key: jax.lax.map(case.gap, case.path(hx.hybrid_newton(), steps, key, RECORDS))
    )
    for key in seeds(args.seeds):
        gaps = np.asarray(path(key))
        costs = np.arange(1, RECORDS + 1) * (steps // RECORDS) * COST_OF_A_STEP
        for samples in SAMPLES:
            atol, epochs = limit / samples, STOPPING_BUDGET / problem.evaluation_size
            fit = hx.minimize(problem, case.start, key, tol=0, atol=atol, max_epochs=epochs)
            cost = fit.history.grad_evals[-1] + fit.history.hessian_evals[-1]
            hindsight = np.append(costs[gaps <= atol], np.nan)[0]
            rows.append([fit.converged, case.gap(fit.params) / atol, cost / hindsight])
    return np.reshape(rows, (args.seeds, len(SAMPLES), 3)).T


def stopping(command: Command) -> None:
    """When `minimize` stops on an expectation, beside the true gap and beside hindsight.

    Hindsight is the cost at which a run of `hybrid_newton()` on like batches is first within
    `atol`. A fit's cost includes its checks, with their Hessian-vector products.
    """
    command.add_argument("data", type=Path, help="the folder with w8a")
    command.add_argument("--problems", nargs="+", choices=PROBLEMS, default=TO_STOP)
    command.add_argument("--seeds", type=int, default=7)
    args = command.parse()
    warnings.filterwarnings("ignore", "minimize did not converge")  # The table counts those.

    costs = (f"Cost at limit/{samples:,}" for samples in SAMPLES)
    print_head("Problem", "Claims", "Within 3·`atol`", "Worst gap over `atol`", *costs)
    for name in args.problems:
        claims, gaps, ratios = stops(name, args)
        claimed = gaps[claims > 0]
        counts = f"{len(claimed)} of {claims.size}", np.sum(claimed <= 3)
        medians = (f"{median:.1f}" for median in np.nanmedian(ratios, axis=1))
        print_row(name, *counts, f"{claimed.max(initial=0):.1f}", *medians)
