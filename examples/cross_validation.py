"""Ridge logistic regression at many strengths on every fold, as one compiled program.

A fold is held out by giving its rows the weight 0, so all fits share one copy of the features.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

import hybrid_optax as hx

T = TypeVar("T")


def validate(X: Any, y: np.ndarray, fold_of_row: np.ndarray, config: dict) -> tuple[jax.Array, ...]:
    """One fit's loss on the rows that it has not seen, and whether it converged."""
    held_out = config["fold"] == fold_of_row
    problem = hx.problems.glm(X, y, l2=config["l2"], sample_weight=~held_out)
    result = hx.minimize(problem, problem.init(), jax.random.key(0))
    scores = problem.predict(result.params, X, kind="link")
    return jnp.mean(jax.nn.softplus(-y * scores), where=held_out), result.converged


def scikit_learn(X: Any, y: np.ndarray, fold_of_row: np.ndarray, l2: np.ndarray, tol: float) -> Any:
    model = LogisticRegressionCV(
        Cs=1 / (l2 * np.count_nonzero(fold_of_row)),
        l1_ratios=[0],
        cv=PredefinedSplit(fold_of_row),
        scoring="neg_log_loss",
        tol=tol,
        max_iter=10_000,
        refit=False,
        use_legacy_attributes=False,
    )
    return -model.fit(X, y).scores_[:, 0].T


def timed(function: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def plot(l2: np.ndarray, losses: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="l2", ylabel="Log loss on held-out rows")
    axes.fill_between(l2, losses.min(axis=1), losses.max(axis=1), alpha=0.2, label="All folds")
    axes.plot(l2, losses.mean(axis=1), marker=".", label="Mean")
    axes.axvline(l2[losses.mean(axis=1).argmin()], color="black", linestyle=":", label="Best")
    axes.legend()
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a LIBSVM file of two classes, such as w8a")
    parser.add_argument("--strengths", type=int, default=20)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--figure", type=Path, default=Path("validation.png"))
    args = parser.parse_args()
    X, y = hx.datasets.load_libsvm(args.file, normalize=True)
    fold_of_row = np.random.default_rng(0).permutation(len(y)) % args.folds
    l2 = np.geomspace(100, 0.01, args.strengths) / len(y)

    configs = hx.grid(l2=l2, fold=range(args.folds))
    program = jax.jit(jax.vmap(functools.partial(validate, X, y, fold_of_row)))
    _, first = timed(lambda: program(configs))
    (losses, converged), second = timed(lambda: program(configs))
    losses = np.reshape(losses, (args.strengths, args.folds))
    plot(l2, losses, args.figure)
    print(f"{converged.mean():.0%} of the fits converged. The curve is in {args.figure}.")
    print(f"minimize: {first:.1f} s, and {second:.1f} s once compiled")
    print(f"  best l2 {l2[losses.mean(axis=1).argmin()]:.2g}, loss {losses.mean(axis=1).min():.5f}")
    for tol in (1e-4, 1e-7):
        peer, seconds = timed(functools.partial(scikit_learn, X, y, fold_of_row, l2, tol))
        print(f"LogisticRegressionCV at tol={tol:g}: {seconds:.1f} s")
        print(f"  best l2 {l2[peer.mean(axis=1).argmin()]:.2g}, loss {peer.mean(axis=1).min():.5f}")
        print(f"  its losses differ by at most {np.abs(peer - losses).max():.1g}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
