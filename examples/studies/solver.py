"""`hx.minimize` on fifteen finite sums: beside L-BFGS, at each tolerance, and without each part.

Costs are passes: a method's gradients, losses and Hessian-vector products, over the number of rows.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
import optax
from suite import CASES, FINITE_SUMS, LEAST

import hybrid_optax as hx
from hybrid_optax._cli import lbfgs
from hybrid_optax.stages import accelerate, average, preconditioned_svrg, safeguard

NETWORK = "digits-network"
BUDGET, FAILURE = 400, 1500
TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)
# A penalty of one's own allows only a scalar step, so an empty one turns the preconditioner off.
NOTHING = hx.prox.penalty(lambda params, step_size: params, lambda params: 0.0)
VARIANTS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "Whole": lambda: safeguard(accelerate(average(preconditioned_svrg()))),
    "No preconditioner": lambda: safeguard(accelerate(average(preconditioned_svrg(NOTHING)))),
    "No average": lambda: safeguard(accelerate(preconditioned_svrg())),
    "No acceleration": lambda: safeguard(average(preconditioned_svrg())),
    "No safeguard": lambda: accelerate(average(preconditioned_svrg())),
    "β = 0.5": lambda: safeguard(accelerate(average(preconditioned_svrg(beta=0.5)))),
    "β = 0.9": lambda: safeguard(accelerate(average(preconditioned_svrg(beta=0.9)))),
}


class Case:
    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.problem, self.params = CASES[name](args.data)
        self.least, self.size = LEAST[name], self.problem.size or 1
        self.goal = self.least + abs(self.least) * (1e-2 if name == NETWORK else 1e-6)
        self.keys = jax.random.split(jax.random.key(args.key), args.seeds)

    def passes_to_goal(self, result: hx.Result) -> float:
        reached = np.asarray(result.history.loss) <= self.goal
        return self.passes(result)[reached][0] if reached.any() else math.inf

    def passes(self, result: hx.Result) -> np.ndarray:
        return (result.history.grad_evals + result.history.hessian_evals) / self.size

    def minimize(self, **options: float) -> list[hx.MinimizeResult]:
        return [hx.minimize(self.problem, self.params, key, **options) for key in self.keys]

    def gap(self, result: hx.Result) -> float:
        loss = float(self.problem.evaluate(result.params)[0])
        return (loss - self.least) / abs(loss)

    def lbfgs(self) -> float:
        """Each trial of its line search is one pass, and gives the next step its gradient."""
        end = lbfgs.solve(self.problem, self.params, self.goal, FAILURE + 1)
        return int(end.passes) if end.loss <= self.goal else math.inf

    def variant(self, tx: optax.GradientTransformation) -> list[float]:
        sizes = hx.methods.auto(self.problem, epochs=BUDGET)
        method = hx.Method(tx, sizes.num_steps, sizes.batch_size, self.size, sizes.num_stages)

        def one_seed(key: jax.Array) -> float:
            job = hx.start_run(method, self.problem, self.params, key, sizes.num_stages)
            passes = math.inf
            while not job.done and passes == math.inf:
                passes = self.passes_to_goal(job.advance(30).result())
            return passes if passes <= BUDGET else math.inf

        return [one_seed(key) for key in self.keys]


def print_row(*cells: object) -> None:
    shown = ("–" if c == math.inf else f"{c:.0f}" if isinstance(c, float) else c for c in cells)
    print("|", " | ".join(map(str, shown)), "|", flush=True)


def print_head(*names: object) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")


def mean_of(passes: Iterable[float]) -> float:
    return statistics.geometric_mean(min(each, FAILURE) for each in passes)


def beside_lbfgs(args: argparse.Namespace) -> None:
    print_head(
        "Problem",
        "`optax.lbfgs`",
        "`minimize`",
        "Worst seed",
        "To its end",
        "In float32",
        "Of them, gradients",
    )
    rival, own = [], []
    for name in args.problems:
        with jax.enable_x64(False):
            single = Case(name, args).minimize()
        case = Case(name, args)
        results = case.minimize()
        passes = [case.passes_to_goal(result) for result in results]
        rival.append(case.lbfgs())
        own.append(statistics.median(passes))
        ends = [
            statistics.median(case.passes(run)[-1] if run.converged else math.inf for run in runs)
            for runs in (results, single)
        ]
        gradients = statistics.median(run.history.grad_evals[-1] / case.size for run in results)
        print_row(name, rival[-1], own[-1], max(passes), *ends, gradients)
    both = [
        theirs / ours for theirs, ours in zip(rival, own, strict=True) if theirs + ours < math.inf
    ]
    print(f"Geometric mean of those both reach: {statistics.geometric_mean(both):.2f} times fewer")


def tolerances(args: argparse.Namespace) -> None:
    """The true gap over `tol`, at the worst of the seeds that claim convergence."""
    print_head("Problem", *(f"{tol:g}" for tol in TOLERANCES), "Converged")
    for name in (name for name in args.problems if name != NETWORK):
        case, cells, claims = Case(name, args), [], 0
        for tol in TOLERANCES:
            gaps = [case.gap(run) for run in case.minimize(tol=tol) if run.converged]
            cells.append(f"{max(gaps, default=math.nan) / tol:.1g}")
            claims += len(gaps)
        print_row(name, *cells, f"{claims} of {args.seeds * len(TOLERANCES)}")


def ablation(args: argparse.Namespace) -> None:
    print_head("Problem", *VARIANTS)
    table = []
    for name in args.problems:
        case = Case(name, args)
        table.append([case.variant(make()) for make in VARIANTS.values()])
        print_row(name, *map(statistics.median, table[-1]))
    print_row("Geometric mean", *map(mean_of, np.median(table, axis=2).T))
    print_row("Seeds that failed", *np.isinf(table).sum(axis=(0, 2)).tolist())


def main() -> None:
    tables = {"lbfgs": beside_lbfgs, "tolerances": tolerances, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--problems", nargs="+", choices=FINITE_SUMS, default=FINITE_SUMS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--key", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(diverged|did not converge)")  # The tables show it.
    for name in args.tables:
        tables[name](args)
        print()


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
