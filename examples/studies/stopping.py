"""When `hx.minimize` stops on an expectation, beside the true gap and beside hindsight, in float64.

Hindsight is the cost at which a run of `hx.hybrid_newton()` on like batches is first within `atol`.
A fit's cost includes its checks, with their Hessian-vector products.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
from solver import print_head, print_row
from stream_runs import Case, load, seeds, statistical_limit

import hybrid_optax as hx

SAMPLES = (20_000, 100_000, 500_000)
BUDGET, RECORDS, COST_OF_A_STEP = 16_000_000, 500, 176
PROBLEMS = (
    "cancer",
    "counts",
    "heavy-row",
    "rare-class",
    "diabetes-raw",
    "cancer-raw",
    "vi-mixed",
    "vi-schools",
)


def as_expectation(case: Case) -> hx.Problem:
    """Rows are drawn by their numbers."""
    table = case.problem
    if table.size is None:
        return table
    return hx.expectation(
        lambda x, rows: table.loss(x, jax.tree.map(lambda column: column[rows], table.data)),
        lambda key, size: jax.random.randint(key, (size,), 0, table.size),
    )


def measure(name: str, args: argparse.Namespace) -> np.ndarray:
    """By `atol` and seed: whether it claimed, the gap over `atol`, and the cost over hindsight."""
    case = load(name, args.data)
    problem, limit = as_expectation(case), statistical_limit(case)
    steps, rows = 4 * max(SAMPLES) // COST_OF_A_STEP, []
    stream = case._replace(batches=(128, 16))
    path = jax.jit(
        lambda key: jax.lax.map(case.gap, stream.path(hx.hybrid_newton(), steps, key, RECORDS))
    )
    for key in seeds(args.seeds, args.key):
        gaps = np.asarray(path(key))
        costs = np.arange(1, RECORDS + 1) * (steps // RECORDS) * COST_OF_A_STEP
        for samples in SAMPLES:
            atol, epochs = limit / samples, BUDGET / problem.evaluation_size
            fit = hx.minimize(problem, case.start, key, tol=0, atol=atol, max_epochs=epochs)
            cost = fit.history.grad_evals[-1] + fit.history.hessian_evals[-1]
            hindsight = np.append(costs[gaps <= atol], np.nan)[0]
            rows.append([fit.converged, case.gap(fit.params) / atol, cost / hindsight])
    return np.reshape(rows, (args.seeds, len(SAMPLES), 3)).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a")
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--key", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "minimize did not converge")  # The table counts those.

    costs = (f"Cost at limit/{samples:,}" for samples in SAMPLES)
    print_head("Problem", "Claims", "Within 3·`atol`", "Worst gap over `atol`", *costs)
    for name in args.problems:
        claims, gaps, ratios = measure(name, args)
        claimed = gaps[claims > 0]
        counts = f"{len(claimed)} of {claims.size}", np.sum(claimed <= 3)
        medians = (f"{median:.1f}" for median in np.nanmedian(ratios, axis=1))
        print_row(name, *counts, f"{claimed.max(initial=0):.1f}", *medians)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
