"""The wall time of `hx.hybrid_newton()` beside Adam's, in compiled loops, in float64.

Adam's time to its final gap is its whole run, since its rate decays to zero. The search for that
rate is not charged.
"""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from solutions import print_row
from timing import race, ratio

import hybrid_optax as hx

sys.path.append(str(Path(__file__).parents[1] / "studies"))
from stream_runs import Case, decaying_adam, load, seeds, tuned_adam

RECORDS = 50
CASES = "vi-unit", "vi-mixed", "vi-schools", "vi-many", "cancer-raw", "friedman", "poisson-equation"


def raced(case: Case, rate: float, steps: tuple[int, int], rounds: int) -> list[Any]:
    """Adam's timing, and ours, for these numbers of steps."""
    makers = functools.partial(decaying_adam, rate, steps[0]), hx.hybrid_newton
    runs = dict(zip(("adam", "own"), map(case.runner, makers, steps), strict=True))
    calls = {name: lambda seed, run=run: run(jax.random.key(seed)) for name, run in runs.items()}
    return list(race(calls, rounds).values())


def time_to_adams_gap(name: str, rounds: int) -> None:
    case, keys = load(name, Path()), seeds(3)
    (goal, rate), steps = tuned_adam(case, keys), case.steps_of("hybrid_newton")
    path = jax.jit(
        lambda key: jax.lax.map(case.gap, case.path(hx.hybrid_newton(), steps, key, RECORDS))
    )
    reached = np.flatnonzero(np.median([path(key) for key in keys], axis=0) <= goal)
    if not reached.size:
        print_row(name, "Not reached")
        return
    needed = int(reached[0] + 1) * (steps // RECORDS)
    adam, own = raced(case, rate, (case.steps_of("adam"), needed), rounds)
    print_row(name, f"{needed:,}", f"{adam.median:.2g} s", f"{own.median:.2g} s", ratio(own, adam))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=CASES)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print_row("Case", "Our steps", "Adam's time", "Ours", "Ratio")
    for name in args.cases:
        time_to_adams_gap(name, args.rounds)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
