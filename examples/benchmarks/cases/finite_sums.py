"""Finite sums that an untuned method must handle, each with its least loss in float64.

`PROBLEMS[name](folder)` gives the problem and its starting params. The folder holds the LIBSVM
files `w8a` and `real-sim-subset`, which only the cases named after them read.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import hybrid_optax as hx

ProblemAndStart: TypeAlias = tuple[hx.Problem, optax.Params]

LOSSES = {
    "logistic": lambda z, y: jax.nn.softplus(-y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "absolute": lambda z, y: jnp.abs(z - y),
    "poisson": lambda z, y: jnp.exp(z) - y * z,
    "log_cosh": lambda z, y: jnp.logaddexp(z - y, y - z) - np.log(2),
    "softmax": optax.softmax_cross_entropy,
}


def model(
    X: np.ndarray, y: np.ndarray, name: str, l2: float, weights: np.ndarray | None = None
) -> ProblemAndStart:
    """A linear model with a free intercept, written as a user's own loss."""
    weights = np.ones(len(y)) if weights is None else weights / weights.mean()

    def loss(params: optax.Params, batch: tuple[jax.Array, ...]) -> jax.Array:
        rows, targets, weight = batch
        losses = LOSSES[name](rows @ params["coef"] + params["intercept"], targets)
        return jnp.mean(weight * losses) + l2 / 2 * jnp.sum(params["coef"] ** 2)

    params = {"coef": jnp.zeros((X.shape[1], *y.shape[1:])), "intercept": jnp.zeros(y.shape[1:])}
    return hx.finite_sum(loss, (X, y, weights)), params


def ridge(file: Path, strength: Callable[[int], float]) -> ProblemAndStart:
    """Logistic regression on sparse unit rows, with no intercept. `strength` maps n to l2."""
    X, y = hx.datasets.load_libsvm(file, normalize=True)
    l2 = strength(len(y))
    problem = hx.problems.linear(X, y, lambda m: jax.nn.softplus(-m), lambda x: l2 / 2 * x @ x)
    return problem, jnp.zeros(X.shape[1])


def network(X: np.ndarray, y: np.ndarray, width: int = 32) -> ProblemAndStart:
    def loss(params: optax.Params, batch: tuple[jax.Array, ...]) -> jax.Array:
        logits = jnp.tanh(batch[0] @ params[0]) @ params[1]
        decay = 5e-4 * optax.tree.norm(params, squared=True)
        return jnp.mean(optax.softmax_cross_entropy(logits, batch[1])) + decay

    rng = np.random.default_rng(0)
    shapes = (X.shape[1], width), (width, y.shape[1])
    params = [jnp.asarray(rng.normal(size=shape) / np.sqrt(shape[0])) for shape in shapes]
    return hx.finite_sum(loss, (X, y)), params


def digits() -> tuple[np.ndarray, np.ndarray]:
    X, y = load_digits(return_X_y=True)
    return X / 16, np.eye(10)[y]


def cancer(standardize: bool) -> ProblemAndStart:
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) if standardize else X
    return model(X, 2.0 * y - 1, "logistic", 1 / len(y))


def synthetic(kind: str) -> ProblemAndStart:
    rng = np.random.default_rng(0)
    n, p = {"tall-raw": (100_000, 50), "rare-class": (20_000, 20)}.get(kind, (5000, 10))
    X = rng.normal(size=(n, p))
    z = X @ rng.normal(size=p) / np.sqrt(p)
    if kind == "tall-raw":  # Correlated, uncentred columns in very different units.
        mixing = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(np.arange(p), np.arange(p))))
        X = (X @ mixing.T + 2) * np.geomspace(0.01, 100, p)
        return model(X, np.sign(2 * z + rng.logistic(size=n)), "logistic", 1 / n)
    if kind == "rare-class":  # 21 positives, weighted to balance.
        y = np.where(np.argsort(np.argsort(z + rng.logistic(size=n))) >= n - 21, 1.0, -1.0)
        return model(X, y, "logistic", 1 / n, np.where(y > 0, 1 / 21, 1 / (n - 21)))
    if kind == "counts":
        return model(X, rng.poisson(np.exp(z / 2 + 3)).astype(float), "poisson", 1 / n)
    if kind == "flat-start":
        return model(X, z + 10 + 0.3 * rng.normal(size=n), "log_cosh", 0.0)
    if kind == "far-start":
        return model(X, z + 100 + 0.1 * rng.normal(size=n), "squared", 0.0)
    if kind == "heavy-row":
        X[7] *= 30
    if kind == "heavy-column":
        X[:, 3] *= 1e5
    return model(X, z + rng.normal(size=n), "absolute" if kind == "kinks" else "squared", 0.0)


SYNTHETIC = (
    "counts",
    "flat-start",
    "heavy-row",
    "rare-class",
    "kinks",
    "far-start",
    "tall-raw",
    "heavy-column",
)
PROBLEMS: dict[str, Callable[[Path], ProblemAndStart]] = {
    "w8a-strong": lambda folder: ridge(folder / "w8a", lambda n: 1e-4),
    "w8a": lambda folder: ridge(folder / "w8a", lambda n: 1 / n),
    "w8a-weak": lambda folder: ridge(folder / "w8a", lambda n: 0.01 / n),
    "real-sim": lambda folder: ridge(folder / "real-sim-subset", lambda n: 1 / n),
    "real-sim-weak": lambda folder: ridge(folder / "real-sim-subset", lambda n: 0.01 / n),
    "cancer": lambda _: cancer(True),
    "cancer-raw": lambda _: cancer(False),
    "diabetes-raw": lambda _: model(*load_diabetes(return_X_y=True, scaled=False), "squared", 0.0),
    "digits": lambda _: model(*digits(), "softmax", 1 / 1797),
    "digits-network": lambda _: network(*digits()),
} | {kind: lambda _, kind=kind: synthetic(kind) for kind in SYNTHETIC}
TO_SOLVE = [name for name in PROBLEMS if name not in ("w8a-strong", "kinks", "far-start")]
CONVEX = [name for name in TO_SOLVE if name != "digits-network"]

# The network's is one local minimum, found by L-BFGS. That of kinks is a linear program's.
LEAST = {
    "w8a-strong": 0.1456238565468474,
    "w8a": 0.12097628691059252,
    "w8a-weak": 0.09728655562389081,
    "real-sim": 0.29753987737384285,
    "real-sim-weak": 0.025543088012778013,
    "cancer": 0.06636018622473837,
    "cancer-raw": 0.09454237474601623,
    "diabetes-raw": 1429.8481737933798,
    "digits": 0.19952640385872283,
    "digits-network": 0.12682338402177187,
    "counts": -45.95085608747956,
    "flat-start": 0.042598587979039204,
    "heavy-row": 0.5068968095261991,
    "rare-class": 0.49188466363399985,
    "kinks": 0.7891257425278496,
    "far-start": 0.004936068688884575,
    "tall-raw": 0.5026597016198288,
    "heavy-column": 0.4936068688884574,
}
