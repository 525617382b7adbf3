"""How the time of a single-sample step grows with the columns of sparse rows.

    python examples/benchmarks/wide.py

The times are those of whole runs, with their snapshots and two records, divided by the steps.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import workloads
from timing import race, ratio

import hybrid_optax as hx

WIDTHS = (50_000, 2_000_000)
ROWS, PER_ROW, L2 = 20_000, 40, 1e-4


def ridge(X: Any, y: Any) -> hx.Problem:
    return hx.problems.linear(
        X,
        y,
        lambda margin: jax.nn.softplus(-margin),
        lambda x: L2 / 2 * x @ x,
        curvature=0.25,
        regularizer_smoothness=L2,
    )


def glm(X: Any, y: Any) -> hx.Problem:
    return hx.problems.glm(X, y, l2=L2)


# The method, the problem and the steps. The last penalty is no ridge, so it takes the general path.
CASES = {
    "hybrid": (hx.methods.hybrid_sl, ridge, 40_000),
    "hybrid-glm": (hx.methods.hybrid_sl, glm, 40_000),
    "sgd": (hx.methods.sgd, ridge, 40_000),
    "hybrid-nonconvex": (hx.methods.hybrid_sl, hx.problems.nonconvex_logistic, 200),
}


def contender(make_method: Any, problem: Any, steps: int) -> Any:
    method = make_method(problem, num_steps=steps, batch_size=1)
    start = problem.init() if hasattr(problem, "init") else jnp.zeros(problem.num_features)
    return lambda seed: hx.run(method, problem, start, jax.random.key(seed), 1).history.loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--shrink", type=int, default=1, help="divides the rows and the steps")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    rows = ROWS // options.shrink
    data = {f"{width:,}": workloads.synthetic(rows, width, PER_ROW) for width in WIDTHS}
    print(f"{rows:,} synthetic rows with {PER_ROW} non-zeros on average, batches of 1")
    for name in options.cases:
        make_method, make_problem, steps = CASES[name]
        steps = max(steps // options.shrink, 4)
        timings = race(
            {
                width: contender(make_method, make_problem(*own), steps)
                for width, own in data.items()
            },
            options.rounds,
        )
        print(f"{name}, {steps:,} steps")
        for width, timing in timings.items():
            print(
                f"  {width:>9} columns: {1e6 * timing.median / steps:7.1f} µs a step, "
                f"first call {timing.first_call:.1f} s"
            )
        narrow, wide = timings.values()
        print(f"  the wider takes {ratio(wide, narrow)} the time")


if __name__ == "__main__":
    main()
