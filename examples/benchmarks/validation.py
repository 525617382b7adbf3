"""examples/cross_validation.py beside `LogisticRegressionCV`, to a gap of 1e-6 in each fit.

Every round compiles afresh. Each of scikit-learn's solvers gets its loosest tolerance that will do.
"""

import argparse
import functools
import runpy
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegressionCV
from timing import race, ratio

import hybrid_optax as hx

GAP, TOLERANCES = 1e-6, 10.0 ** -np.arange(5, 12, 0.5)
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "cross_validation.py"))


def scikit_learn(
    X: Any, y: np.ndarray, folds: np.ndarray, l2: np.ndarray, solver: str, tol: float
) -> list[dict]:
    model = LogisticRegressionCV(
        alphas=l2 * np.count_nonzero(~folds[0]),
        l1_ratios=[0],
        cv=[(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in folds],
        scoring="neg_log_loss",
        solver=solver,
        tol=tol,
        max_iter=10_000,
        refit=False,
    )
    paths = model.fit(X, y).coefs_paths_
    paths = paths.reshape(len(folds), len(l2), -1)
    return [{"coef": path[:, :-1], "intercept": path[:, -1]} for path in paths]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a LIBSVM file of two classes, such as w8a")
    parser.add_argument("--strengths", type=int, default=20)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, y = hx.datasets.load_libsvm(args.file, normalize=True)
    size = len(y) - len(y) % args.folds  # With equal folds, one alpha is one l2.
    X, y = X[:size], y[:size]
    folds, l2 = EXAMPLE["folds_and_strengths"](size, args.folds, args.strengths)
    peer = functools.partial(scikit_learn, X, y, folds, l2)

    def objective(rows: np.ndarray, path: dict) -> np.ndarray:
        ridge = l2 / 2 * np.square(path["coef"]).sum(axis=1)
        return EXAMPLE["log_losses"](X[~rows], y[~rows], path) + ridge

    goals = (1 + GAP) * np.array(list(map(objective, folds, peer("newton-cholesky", 1e-11))))

    def is_close(paths: list[dict]) -> bool:
        return bool((np.array(list(map(objective, folds, paths))) <= goals).all())

    fit_path = EXAMPLE["path_fitter"](X, y, l2)

    def own(compiles: bool) -> list[dict]:
        if compiles:
            jax.clear_caches()
        return [fit_path(rows)[0] for rows in folds]

    contenders = {"minimize, first": lambda _: own(True), "minimize, warm": lambda _: own(False)}
    for solver in ("lbfgs", "newton-cholesky", "newton-cd-gram"):
        tol = next(tol for tol in TOLERANCES if is_close(peer(solver, tol)))
        contenders[f"{solver}, tol {tol:.0e}"] = lambda _, chosen=(solver, tol): peer(*chosen)
    times = race(contenders, args.rounds)
    first, warm = list(times.values())[:2]
    assert is_close(warm.outputs[0])
    print(f"JAX {jax.__version__}: each one's time, and that over ours when first and when warm")
    for name, timing in times.items():
        print(
            f"| {name} | {timing.median:.3g} s | {ratio(timing, first)} | {ratio(timing, warm)} |"
        )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
