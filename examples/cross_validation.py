"""Ridge logistic regression at many strengths on every fold, with one compiled program.

A fold is held out by giving its rows the weight 0. The strengths fall by equal factors, so each fit
starts where the two before it point.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import hybrid_optax as hx


def path_fitter(X: Any, y: np.ndarray, l2: np.ndarray) -> Callable[[np.ndarray], tuple]:
    """Maps the rows to leave out to each strength's params, and whether they converged."""

    @jax.jit
    def fit_path(held_out: np.ndarray) -> tuple:
        def fit(latest: tuple[dict, dict], strength: jax.Array) -> tuple:
            problem = hx.problems.glm(X, y, l2=strength, sample_weight=~held_out)
            start = jax.tree.map(lambda last, before: 2 * last - before, *latest)
            result = hx.minimize(problem, start, jax.random.key(0))
            return (result.params, latest[0]), (result.params, result.converged)

        zeros = {"coef": jnp.zeros(X.shape[1]), "intercept": jnp.zeros([])}
        return jax.lax.scan(fit, (zeros, zeros), l2)[1]

    return fit_path


def log_losses(X: Any, y: np.ndarray, path: dict) -> np.ndarray:
    scores = X @ np.asarray(path["coef"]).T + np.asarray(path["intercept"])
    return np.logaddexp(0, -y[:, None] * scores).mean(axis=0)


def folds_and_strengths(size: int, folds: int, strengths: int) -> tuple[np.ndarray, np.ndarray]:
    """For each fold, which rows it holds out; and the strengths."""
    fold_of_row = np.random.default_rng(0).permutation(size) % folds
    return np.arange(folds)[:, None] == fold_of_row, np.geomspace(100, 0.01, strengths) / size


def plot(l2: np.ndarray, losses: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="l2", ylabel="Log loss on held-out rows")
    axes.fill_between(l2, losses.min(axis=0), losses.max(axis=0), alpha=0.2, label="All folds")
    axes.plot(l2, losses.mean(axis=0), marker=".", label="Mean")
    axes.axvline(l2[losses.mean(axis=0).argmin()], color="black", linestyle=":", label="Best")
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
    folds, l2 = folds_and_strengths(len(y), args.folds, args.strengths)

    paths, converged = zip(*map(path_fitter(X, y, l2), folds), strict=True)
    losses = np.array(
        [log_losses(X[rows], y[rows], path) for rows, path in zip(folds, paths, strict=True)]
    )
    plot(l2, losses, args.figure)
    print(f"{np.mean(converged):.0%} of the fits converged. The curve is in {args.figure}.")
    print(f"Best l2 {l2[losses.mean(axis=0).argmin()]:.2g}, loss {losses.mean(axis=0).min():.5f}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
