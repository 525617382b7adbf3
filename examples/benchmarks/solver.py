"""How many passes `hx.minimize` takes, and how close it ends.

Passes are a method's gradients, losses and Hessian-vector products, over the number of rows.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.linear_model import Lasso, LogisticRegression

import hybrid_optax as hx
from benchmarks.cases.curves import MODELS, outcomes
from benchmarks.cases.finite_sums import CONVEX, LEAST, PROBLEMS, TO_SOLVE
from benchmarks.harness import Command, print_head, print_row
from benchmarks.rivals import MOST_PASSES, lbfgs
from hybrid_optax.stages import accelerate, average, preconditioned_svrg, safeguard

BUDGET = 400
TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)
# A penalty of one's own allows only a scalar step, so an empty one turns the preconditioner off.
NOTHING = hx.prox.penalty(lambda params, step_size: params, lambda params: 0.0)
VARIANTS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "Whole": lambda: safeguard(accelerate(average(preconditioned_svrg()))),
    "No preconditioner": lambda: safeguard(accelerate(average(preconditioned_svrg(NOTHING)))),
    "No average": lambda: safeguard(accelerate(preconditioned_svrg())),
    "No acceleration": lambda: safeguard(average(preconditioned_svrg())),
    "No safeguard": lambda: accelerate(average(preconditioned_svrg())),
    "β = 0.9": lambda: safeguard(accelerate(average(preconditioned_svrg(beta=0.9)))),
}
# Each as a function of the margin. With labels ±1, (1 − margin)² is the squared residual.
L1_LOSSES = {"logistic": lambda m: jax.nn.softplus(-m), "lasso": lambda m: (1 - m) ** 2 / 2}


class SolverTrial:
    """A finite sum with the loss to reach, and the seeds to reach it from."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.problem, self.params = PROBLEMS[name](args.data)
        self.least, self.size = LEAST[name], self.problem.size
        self.goal = self.least + abs(self.least) * (1e-6 if name in CONVEX else 1e-2)
        self.keys = jax.random.split(jax.random.key(0), args.seeds)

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
        end = lbfgs(self.problem, self.params, self.goal, MOST_PASSES + 1)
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


def print_passes(label: str, *passes: float) -> None:
    print_row(label, *("–" if each == math.inf else f"{each:.0f}" for each in passes))


def mean_of(passes: Iterable[float]) -> float:
    return statistics.geometric_mean(min(each, MOST_PASSES) for each in passes)


def beside_lbfgs(args: argparse.Namespace) -> None:
    print_head("Problem", "`optax.lbfgs`", "`minimize`", "To its end", "Of them, gradients")
    ratios = []
    for name in args.problems:
        case = SolverTrial(name, args)
        runs = case.minimize()
        rival, own = case.lbfgs(), statistics.median(map(case.passes_to_goal, runs))
        end = statistics.median(case.passes(run)[-1] if run.converged else math.inf for run in runs)
        gradients = statistics.median(run.history.grad_evals[-1] / case.size for run in runs)
        print_passes(name, rival, own, end, gradients)
        if rival + own < math.inf:
            ratios.append(own / rival)
    mean = statistics.geometric_mean(ratios)
    print(f"Geometric mean of the {len(ratios)} that both solve: {mean:.2f} times as many")


def tolerances(args: argparse.Namespace) -> None:
    """The true gap over `tol`, at the worst of the seeds that claim convergence."""
    print_head("Problem", *(f"{tol:g}" for tol in TOLERANCES), "Converged")
    for name in (name for name in args.problems if name in CONVEX):
        case, cells, claims = SolverTrial(name, args), [], 0
        for tol in TOLERANCES:
            gaps = [case.gap(run) for run in case.minimize(tol=tol) if run.converged]
            cells.append(f"{max(gaps, default=math.nan) / tol:.1g}")
            claims += len(gaps)
        print_row(name, *cells, f"{claims} of {args.seeds * len(TOLERANCES)}")


def ablation(args: argparse.Namespace) -> None:
    print_head("Problem", *VARIANTS)
    table = []
    for name in args.problems:
        case = SolverTrial(name, args)
        table.append([case.variant(make()) for make in VARIANTS.values()])
        print_passes(name, *map(statistics.median, table[-1]))
    print_passes("Geometric mean", *map(mean_of, np.median(table, axis=2).T))
    print_row("Seeds that failed", *np.isinf(table).sum(axis=(0, 2)).tolist())


def solver(command: Command) -> None:
    """`minimize` on fifteen finite sums: beside L-BFGS, at each tolerance and without each part."""
    tables = {"lbfgs": beside_lbfgs, "tolerances": tolerances, "ablation": ablation}
    command.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--tables", tables)
    command.add_subset("--problems", TO_SOLVE)
    command.add_argument("--seeds", type=int, default=5)
    args = command.parse()
    warnings.filterwarnings("ignore", ".*(diverged|did not converge)")  # The tables show it.
    for name in args.tables:
        tables[name](args)
        print()


def curves(command: Command) -> None:
    """`minimize` on NIST's nonlinear regressions: its status and passes from each start."""
    command.add_argument("data", type=Path, help="the folder that holds nist/")
    command.add_subset("--models", MODELS)
    args, seen = command.parse(), []
    warnings.filterwarnings("ignore", "minimize did not converge")  # The table shows it.
    print_head("Model", "Far start", "Near start")
    for name in args.models:
        seen += (pair := outcomes(args.data, name))
        cells = (
            f"{own.status}, {own.passes}{'' if own.is_solved else ', unsolved'}" for own in pair
        )
        print_row(name, *cells)
    solved, false = sum(own.is_solved for own in seen), sum(own.is_false for own in seen)
    print(f"{solved} of {len(seen)} solved, and {false} falsely converged")


def l1_minimum(X: Any, y: np.ndarray, name: str, strength: float) -> np.ndarray:
    settings = {"fit_intercept": False, "tol": 1e-10, "random_state": 0}
    if name == "lasso":
        return Lasso(strength, max_iter=20_000, **settings).fit(X, y).coef_
    settings |= {"solver": "newton-cd", "max_iter": 300}
    return LogisticRegression(l1_ratio=1, alpha=len(y) * strength, **settings).fit(X, y).coef_[0]


def l1_row(X: Any, y: np.ndarray, name: str, strength: float, seeds: int) -> list[object]:
    def objective(coef: np.ndarray) -> float:
        return float(L1_LOSSES[name](y * (X @ coef)).mean() + strength * np.abs(coef).sum())

    problem, penalty = hx.problems.linear(X, y, L1_LOSSES[name]), hx.prox.l1(strength)
    best, start = l1_minimum(X, y, name, strength), jnp.zeros(X.shape[1])
    keys = jax.random.split(jax.random.key(0), seeds)
    found = [np.asarray(hx.minimize(problem, start, key, penalty=penalty).params) for key in keys]
    gap = max(map(objective, found)) / objective(best) - 1
    other_zeros = max(np.sum((coef == 0) != (best == 0)) for coef in found)
    return [np.count_nonzero(best), f"{gap:.0e}", other_zeros]


def l1(command: Command) -> None:
    """`minimize` with an ℓ₁ penalty, beside scikit-learn's minimum. From λ₀, all weights are 0."""
    command.add_argument("files", nargs="+", type=Path, help="in LIBSVM's format")
    command.add_argument("--seeds", type=int, default=5)
    args = command.parse()
    print_head("Rows", "Loss", "Strength", "Non-zeros", "Worst gap", "Zeros that differ")
    for file in args.files:
        X, y = hx.datasets.load_libsvm(file, normalize=True)
        for name, loss in L1_LOSSES.items():
            all_zero = float(np.abs(X.T @ y).max() / len(y) * -jax.grad(loss)(0.0))
            strengths = {"λ₀/10": all_zero / 10, "λ₀/100": all_zero / 100, "1/n": 1 / len(y)}
            for label, strength in strengths.items():
                print_row(file.name, name, label, *l1_row(X, y, name, strength, args.seeds))
