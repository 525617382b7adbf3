"""SAGA and the hybrid with SAGA, beside `hybrid_svrg` and `auto`, at equal budgets in float64.

Each cell is the relative gap, as the median over the seeds.
"""

import argparse
import math
import statistics
import warnings
from pathlib import Path

import jax
import numpy as np
from solver import NETWORK, Case, print_head, print_row
from suite import FINITE_SUMS

import hybrid_optax as hx

METHODS = ("saga", "hybrid_saga", "hybrid_svrg", "auto")
ROUNDING = 1e-13


def median_gap(case: Case, name: str, epochs: float) -> float:
    method = getattr(hx.methods, name)(case.problem, epochs=epochs)
    losses = [
        hx.run(method, case.problem, case.params, key, 1).history.loss[-1] for key in case.keys
    ]
    gaps = (np.nan_to_num(losses, nan=math.inf, posinf=math.inf) - case.least) / abs(case.least)
    return max(statistics.median(gaps), ROUNDING)


def main() -> None:
    convex = [name for name in FINITE_SUMS if name != NETWORK]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--problems", nargs="+", choices=convex, default=convex)
    parser.add_argument("--epochs", nargs="+", type=float, default=[5.0, 20.0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--key", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*diverged")  # The table shows it.
    print_head("Problem", "Passes", *(f"`{name}`" for name in METHODS))
    for name in args.problems:
        case = Case(name, args)
        for epochs in args.epochs:
            gaps = [median_gap(case, method, epochs) for method in METHODS]
            print_row(name, epochs, *(f"{gap:.0e}" if gap < math.inf else gap for gap in gaps))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
