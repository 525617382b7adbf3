"""`hx.minimize` with an ℓ₁ penalty beside scikit-learn, and on the paper's nonconvex objectives.

Costs are passes, as the median over the seeds, in float64.
"""

import argparse
import bisect
import functools
import math
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from solver import print_head, print_row

import hybrid_optax as hx

# Each as a function of the margin. With labels ±1, (1 − margin)² is the squared residual.
LOSSES = {"logistic": lambda m: jax.nn.softplus(-m), "lasso": lambda m: (1 - m) ** 2 / 2}
NONCONVEX = ("nonconvex_logistic", "two_layer", "logistic_difference")
RIVALS = ("spider", "spiderboost", "hybrid_svrg")
GAP, SQUARED_NORM, MOST_EPOCHS = 1e-6, 1e-12, 1024
RIVALS_BUDGET, RECORDS = 60, 600


def cost(result: hx.Result) -> np.ndarray:
    return result.history.grad_evals + result.history.hessian_evals


def first_pass(result: hx.Result, reached: jax.Array, size: int) -> float:
    spent = cost(result)[np.asarray(reached)]
    return spent[0] / size if len(spent) else math.inf


def scikit_learn(X: Any, y: np.ndarray, name: str, strength: float, **options: Any) -> np.ndarray:
    if name == "lasso":
        return Lasso(strength, fit_intercept=False, **options).fit(X, y).coef_
    model = LogisticRegression(l1_ratio=1, alpha=len(y) * strength, fit_intercept=False, **options)
    return model.fit(X, y).coef_[0]


def saga_passes(fit: Callable[..., np.ndarray], close: Callable[..., bool], seed: int) -> float:
    """The fewest epochs after which it is close, by doubling and then bisection."""

    def enough(epochs: int) -> bool:
        return close(fit(solver="saga", tol=0, max_iter=epochs, random_state=seed))

    epochs = 2
    while not enough(epochs):
        if (epochs := 2 * epochs) > MOST_EPOCHS:
            return math.inf
    return float(bisect.bisect(range(epochs), False, lo=epochs // 2, key=enough))


def l1_row(X: Any, y: np.ndarray, name: str, strength: float, keys: jax.Array) -> list[object]:
    problem, penalty = hx.problems.linear(X, y, LOSSES[name]), hx.prox.l1(strength)
    fit = functools.partial(scikit_learn, X, y, name, strength)

    def objective(coef: np.ndarray) -> float:
        return float(LOSSES[name](y * (X @ coef)).mean() + strength * np.abs(coef).sum())

    exact = {"max_iter": 20_000} if name == "lasso" else {"solver": "newton-cd", "max_iter": 300}
    best = fit(tol=1e-10, random_state=0, **exact)
    goal, saga = objective(best) * (1 + GAP), "None"
    runs = [hx.minimize(problem, jnp.zeros(X.shape[1]), key, penalty=penalty) for key in keys]
    own = statistics.median(first_pass(run, run.history.loss <= goal, len(y)) for run in runs)
    if name == "logistic":
        seeds = range(len(keys))
        saga = statistics.median(saga_passes(fit, lambda c: objective(c) <= goal, s) for s in seeds)
    gap = max(objective(np.asarray(run.params)) for run in runs) / objective(best) - 1
    other_zeros = max(int(np.sum((run.params == 0) != (best == 0))) for run in runs)
    end = statistics.median(cost(run)[-1] / len(y) for run in runs)
    return [np.count_nonzero(best), saga, own, end, f"{gap:.0e}", other_zeros]


def l1(args: argparse.Namespace, keys: jax.Array) -> None:
    columns = "Non-zeros", "SAGA", "`minimize`", "To its end", "Worst gap", "Zeros that differ"
    print_head("Rows", "Loss", "Strength", *columns)
    for file in args.files:
        X, y = hx.datasets.load_libsvm(file, normalize=True)
        for name, loss in LOSSES.items():
            all_zero = float(np.abs(X.T @ y).max() / len(y) * -jax.grad(loss)(0.0))
            strengths = {"λ₀/10": all_zero / 10, "λ₀/100": all_zero / 100, "1/n": 1 / len(y)}
            for label, strength in strengths.items():
                print_row(file.name, name, label, *l1_row(X, y, name, strength, keys))


def nonconvex_row(problem: Any, keys: jax.Array) -> list[float]:
    start = jnp.zeros(problem.num_features)

    def median(run: Callable[[jax.Array], hx.Result]) -> float:
        return statistics.median(
            first_pass(result, result.history.grad_norm**2 <= SQUARED_NORM, problem.size)
            for result in map(run, keys)
        )

    def rival(name: str) -> float:
        method = getattr(hx.methods, name)(problem, epochs=RIVALS_BUDGET)
        return median(functools.partial(hx.run, method, problem, start, num_records=RECORDS))

    return [*map(rival, RIVALS), median(functools.partial(hx.minimize, problem, start, tol=0))]


def nonconvex(args: argparse.Namespace, keys: jax.Array) -> None:
    print_head("Objective", *(f"`{name}`" for name in (*RIVALS, "minimize")))
    X, y = hx.datasets.load_libsvm(args.files[0], normalize=True)
    for name in NONCONVEX:
        passes = nonconvex_row(getattr(hx.problems, name)(X, y), keys)
        print_row(f"`{name}`", *(f"{each:.2f}" for each in passes))


def main() -> None:
    tables = {"l1": l1, "nonconvex": nonconvex}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="LIBSVM; nonconvex takes the first")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=ConvergenceWarning)  # SAGA is cut short on purpose.
    for name in args.tables:
        tables[name](args, jax.random.split(jax.random.key(0), args.seeds))
        print()


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
