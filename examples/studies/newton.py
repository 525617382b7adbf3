"""`hx.hybrid_newton()` beside the statistical limit, tuned Adam and `hx.hybrid_sgd()`.

Gaps are medians over the seeds, taken in float64. A Hessian-vector product counts as a gradient.
"""

import argparse
import statistics
from pathlib import Path

import jax
import numpy as np
from expectations import NETWORKS, VARIATIONAL
from solver import print_head, print_row
from stream_runs import STREAMS, Case, load, seeds, statistical_limit, tuned_adam

import hybrid_optax as hx

WIDE = ("digits", "digits-network", "real-sim", "kinks")


def final_params(case: Case, optimizer: str, keys: list[jax.Array]) -> list[object]:
    run = case.runner(getattr(hx, optimizer), case.steps_of(optimizer))
    return [run(key) for key in keys]


def median_gap(case: Case, optimizer: str, keys: list[jax.Array]) -> float:
    return float(np.median(case.gaps(final_params(case, optimizer, keys))))


def beside_the_limit(names: list[str], args: argparse.Namespace) -> None:
    worst = f"Worst of {args.many_seeds}"
    print_head("Rows from", "`hybrid_sgd()`", "`hybrid_newton()`", worst, "In float32", worst)
    rows, many = [], seeds(args.many_seeds, args.key)
    for name in names:
        case = load(name, args.data)
        with jax.enable_x64(False):
            single = final_params(load(name, args.data), "hybrid_newton", many)
        row = [median_gap(case, "hybrid_sgd", many[: args.seeds])]
        for gaps in map(case.gaps, (final_params(case, "hybrid_newton", many), single)):
            row += [np.median(gaps[: args.seeds]), gaps.max()]
        rows.append(np.array(row) * case.budget / statistical_limit(case))
        print_row(name, *(f"{ratio:,.1f}" for ratio in rows[-1]))
    print_row(
        "Geometric mean", *(f"{statistics.geometric_mean(x):.2f}" for x in np.transpose(rows))
    )


def beside_adam(names: list[str], args: argparse.Namespace) -> None:
    print_head(
        "Case", "Tuned Adam", "Its rate", "`hybrid_sgd()`", "`hybrid_newton()`", "Times lower"
    )
    for name in names:
        case, keys = load(name, args.data), seeds(args.seeds, args.key)
        (adam, rate), own = tuned_adam(case, keys), median_gap(case, "hybrid_newton", keys)
        plain = median_gap(case, "hybrid_sgd", keys)
        print_row(
            name, f"{adam:.1e}", f"{rate:.2g}", f"{plain:.1e}", f"{own:.1e}", f"{adam / own:.3g}"
        )


def with_more_draws(names: list[str], args: argparse.Namespace) -> None:
    print_head("Case", "The limit for 3,000 draws", "With batches of 4 and 1", "Adam with 4")
    for name in names:
        case, keys = load(name, args.data)._replace(batches=(4, 1)), seeds(args.seeds, args.key)
        gaps = median_gap(case, "hybrid_newton", keys), tuned_adam(case, keys)[0]
        print_row(name, *(f"{gap:.1e}" for gap in (statistical_limit(case) / 3000, *gaps)))


def beside_hybrid_sgd(names: list[str], args: argparse.Namespace) -> None:
    print_head("Rows from", "`hybrid_sgd()`", "`hybrid_newton()`", "Ratio")
    for name in names:
        case, keys = load(name, args.data), seeds(args.seeds, args.key)
        plain, own = (median_gap(case, each, keys) for each in ("hybrid_sgd", "hybrid_newton"))
        print_row(name, f"{plain:.1e}", f"{own:.1e}", f"{own / plain:.2f}")


def main() -> None:
    tables = {
        beside_the_limit: STREAMS,
        beside_adam: (*VARIATIONAL, *NETWORKS),
        with_more_draws: tuple(VARIATIONAL)[:4],
        beside_hybrid_sgd: WIDE,
    }
    every = list(dict.fromkeys(name for names in tables.values() for name in names))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--problems", nargs="+", choices=every, default=every)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--many-seeds", type=int, default=20, help="for the worst gap")
    parser.add_argument("--key", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    for table, names in tables.items():
        if chosen := [name for name in names if name in args.problems]:
            table(chosen, args)
            print()


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
