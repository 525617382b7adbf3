"""What the library is compared with: tuned optimizers, other solvers and hand-written loops."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from scipy.special import expit
from sklearn import linear_model

import hybrid_optax as hx
from benchmarks.harness import race, timed
from hybrid_optax._cli.baselines import descend, first_point

# Tuned optimizers


def decaying(
    optimizer: Callable[..., Any], rate: float, steps: int
) -> optax.GradientTransformation:
    """Returns the optimizer with a rate that falls linearly to zero."""
    return optimizer(optax.linear_schedule(rate, 0, steps))


def tune_rate(error_at: Callable[[float], float], levels: range) -> tuple[float, float]:
    """The lowest error, and its rate, on a grid of rates 10^(level/2).

    The grid begins with `levels`, and is extended until its best rate is not at an end.
    """
    errors, wanted = {}, set(levels)
    while wanted:
        errors |= {level: error_at(10 ** (level / 2)) for level in wanted}
        best = min(errors, key=errors.__getitem__)
        wanted = {best - 1, best + 1} - errors.keys()
    return errors[best], 10 ** (best / 2)


def tune_in_sweeps(errors_at: Callable[[list[float]], np.ndarray], middle: float) -> float:
    """The lowest error of nine rates, half a decade apart. They shift until it lies inside them."""
    best = np.inf
    for _ in range(5):
        errors = errors_at(list(middle * np.logspace(-2, 2, 9)))
        best, place = min(best, errors.min()), errors.argmin()
        if 0 < place < 8:
            break
        middle *= 1000 if place else 0.001
    return float(best)


class SoapLeaf(NamedTuple):
    mean: jax.Array
    square: jax.Array
    covariances: list[jax.Array | None]
    bases: list[jax.Array | None]


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, interval: int = 5, max_axis: int = 256
) -> optax.GradientTransformation:
    """Adam in the eigenbases of each matrix's covariances (Vyas et al., arXiv:2409.11321)."""

    def rotate(array: jax.Array, bases: list[Any]) -> jax.Array:
        for axis, basis in enumerate(bases):
            if basis is not None:
                array = jnp.moveaxis(jnp.tensordot(array, basis, (axis, 0)), -1, axis)
        return array

    def start(x: jax.Array) -> SoapLeaf:
        bases = [jnp.eye(n) if n <= max_axis and x.ndim > 1 else None for n in x.shape]
        return SoapLeaf(0 * x, 0 * x, optax.tree.zeros_like(bases), bases)

    def observe(leaf: SoapLeaf, g: jax.Array) -> SoapLeaf:
        def covariance(axis: int, mean: jax.Array | None) -> jax.Array | None:
            rows = jnp.moveaxis(g, axis, 0).reshape(g.shape[axis], -1)
            return None if mean is None else b2 * mean + (1 - b2) * rows @ rows.T

        covariances = [covariance(*each) for each in enumerate(leaf.covariances)]
        return leaf._replace(mean=b1 * leaf.mean + (1 - b1) * g, covariances=covariances)

    def renew(leaf: SoapLeaf) -> SoapLeaf:
        bases = jax.tree.map(lambda mean: jnp.linalg.eigh(mean)[1], leaf.covariances)
        overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, leaf.bases, bases)
        return leaf._replace(bases=bases, square=rotate(leaf.square, overlaps))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        (count, leaves), (gradients, structure) = state, jax.tree.flatten(updates)
        leaves, steps = list(map(observe, leaves, gradients)), []
        leaves = jax.lax.cond(count % interval, lambda: leaves, lambda: list(map(renew, leaves)))
        for index, (leaf, g) in enumerate(zip(leaves, gradients, strict=True)):
            square = b2 * leaf.square + (1 - b2) * rotate(g, leaf.bases) ** 2
            step = rotate(leaf.mean, leaf.bases) / (1 - b1 ** (count + 1))
            step /= jnp.sqrt(square / (1 - b2 ** (count + 1))) + 1e-12
            steps.append((count > 0) * rotate(step, jax.tree.map(jnp.transpose, leaf.bases)))
            leaves[index] = leaf._replace(square=square)
        return jax.tree.unflatten(structure, steps), (count + 1, leaves)

    return optax.GradientTransformation(
        lambda params: (jnp.zeros([], int), list(map(start, jax.tree.leaves(params)))), update
    )


# Solvers that are stopped with hindsight

MOST_PASSES = 1500
PAUSE = 0.3  # Idle BLAS threads spin for a while, and would slow whoever comes next.
TOLERANCES = 10.0 ** -np.arange(0, 12, 0.5)
SOLVERS = ("lbfgs", "newton-cg", "newton-cd", "newton-cd-gram", "newton-cholesky", "saga")
NEED_A_HESSIAN, WIDEST_FOR_NEWTON = ("glum", "newton-cd-gram", "newton-cholesky"), 2000


@jax.jit
def lbfgs(
    problem: hx.Problem, params: optax.Params, goal: float, max_passes: int = MOST_PASSES
) -> Any:
    """Jitted `optax.lbfgs`. The result has its last `params` and `loss`, and its `passes`.

    It ends on reaching `goal`, which is as early as any tolerance could end it. Each trial of its
    line search is one pass, and gives the next step its gradient.
    """

    def loss(problem: Any, params: optax.Params) -> jax.Array:
        return problem.loss(params, problem.data)

    return descend(loss, problem, first_point(loss, problem, params), goal, max_passes)


def scikit_learn(solver: str, X: Any, y: np.ndarray, l2: float, tol: float) -> np.ndarray:
    settings = {"solver": solver, "tol": tol, "max_iter": 5000, "random_state": 0}
    model = linear_model.LogisticRegression(alpha=l2 * len(y), fit_intercept=False, **settings)
    return model.fit(X, y).coef_


def cyanure(X: Any, y: np.ndarray, l2: float, tol: float) -> np.ndarray:
    from cyanure.estimators import Classifier

    settings = {"lambda_1": l2, "tol": tol, "max_iter": 5000, "verbose": False}
    model = Classifier(loss="logistic", penalty="l2", fit_intercept=False, **settings)
    model.fit(X, y)
    return model.coef_


def liblinear(solver: int, X: Any, y: np.ndarray, l2: float, tol: float) -> np.ndarray:
    """Its authors' own package, which converts X quickly only if Numba is installed."""
    from liblinear.liblinearutil import train

    model = train(y, scipy.sparse.csr_matrix(X), f"-s {solver} -q -c {1 / (l2 * len(y))} -e {tol}")
    return model.get_labels()[0] * np.ctypeslib.as_array(model.w, X.shape[1:])


def glum(X: Any, y: np.ndarray, l2: float, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    settings = {"alpha": l2, "l1_ratio": 0, "gradient_tol": tol, "fit_intercept": False}
    return GeneralizedLinearRegressor(family="binomial", **settings).fit(X, y > 0).coef_


OTHER_PACKAGES = {
    "liblinear-dual": functools.partial(liblinear, 7),
    "liblinear": functools.partial(liblinear, 0),
    "cyanure": cyanure,
    "glum": glum,
}


def ridge_peers(
    X: Any, y: np.ndarray, l2: float, without: list[str]
) -> dict[str, Callable[[float], np.ndarray]]:
    """Each fits a ridge logistic regression to a tolerance, and returns its coefficients."""
    fits = OTHER_PACKAGES | {name: functools.partial(scikit_learn, name) for name in SOLVERS}
    unsuited = NEED_A_HESSIAN if X.shape[1] > WIDEST_FOR_NEWTON else ()
    return {
        name: functools.partial(fit, X, y, l2)
        for name, fit in fits.items()
        if name not in (*without, *unsuited)
    }


def table_peers(table: Any, without: list[str]) -> dict[str, Callable[[float], Any]]:
    """Each fits a `TableCase` to a tolerance, and returns its coefficients and intercept."""
    size, strength, models = len(table.y), table.l1 + table.l2, {}
    if "glum" not in without:
        from glum import GeneralizedLinearRegressor

        models["glum"] = lambda tol: GeneralizedLinearRegressor(
            family={"gaussian": "normal", "logistic": "binomial"}[table.family],
            alpha=strength,
            l1_ratio=float(table.l1 > 0),
            gradient_tol=tol,
        )
    if table.family == "logistic":
        for solver in ("newton-cd", "newton-cd-gram"):
            models[solver] = lambda tol, solver=solver: linear_model.LogisticRegression(
                alpha=strength * size, l1_ratio=1, solver=solver, tol=tol
            )
    elif table.l1:
        models["Lasso"] = lambda tol: linear_model.Lasso(
            strength, precompute=True, tol=tol, max_iter=100_000
        )
    else:
        models["Ridge"] = lambda _: linear_model.Ridge(strength * size, solver="cholesky")

    def fit(make: Callable[[float], Any], tol: float) -> tuple[Any, Any]:
        model = make(tol).fit(table.X, table.y)
        return model.coef_, model.intercept_

    return {name: functools.partial(fit, make) for name, make in models.items()}


def fastest_peer(
    peers: dict[str, Callable[[float], Any]], is_close: Callable[[Any], bool]
) -> tuple[str, float]:
    """Each gets its loosest tolerance that is close, unless it is by then clearly not fastest."""
    found: dict[tuple[str, float], float] = {}
    for name, fit in peers.items():
        for tol in TOLERANCES:
            time.sleep(PAUSE)
            taken, coef = timed(fit, tol)
            if is_close(coef):
                again = race({name: lambda _, fit=fit, tol=tol: fit(tol)}, 2, PAUSE)[name]
                found[name, tol] = min(taken, *again.seconds)
                break
            if taken > 2 * min(found.values(), default=np.inf):
                break
        else:
            print(f"{name} reached the gap at no tolerance.")
    return min(found, key=lambda peer: found[peer])


def cross_validated_paths(
    X: Any, y: np.ndarray, folds: np.ndarray, l2: np.ndarray, solver: str, tol: float
) -> list[dict]:
    model = linear_model.LogisticRegressionCV(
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


# The loops that a user would write for `hybrid_sl` on nonconvex logistic regression. Each starts at
# zero from the full gradient, and returns its last iterate.

LAM = 0.1


def nonconvex_loss(x: jax.Array, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    rows, labels = batch
    return jnp.mean(jnp.logaddexp(0, -labels * (rows @ x))) + LAM * jnp.sum(x**2 / (1 + x**2))


@functools.partial(jax.jit, static_argnums=(2, 3))
def plain_scan(
    X: jax.Array, y: jax.Array, steps: int, batch: int, step: float, beta: float, key: jax.Array
) -> jax.Array:
    grad = jax.grad(nonconvex_loss)

    def update(carry: Any, _: None) -> Any:
        x, previous, v, key = carry
        key, xi_key, zeta_key = jax.random.split(key, 3)
        xi = jax.random.randint(xi_key, (batch,), 0, len(y))
        zeta = jax.random.randint(zeta_key, (batch,), 0, len(y))
        change = grad(x, (X[xi], y[xi])) - grad(previous, (X[xi], y[xi]))
        v = beta * (v + change) + (1 - beta) * grad(x, (X[zeta], y[zeta]))
        return (x - step * v, x, v, key), None

    x = jnp.zeros(X.shape[1], X.dtype)
    v = grad(x, (X, y))
    return jax.lax.scan(update, (x - step * v, x, v, key), length=steps - 1)[0][0]


def scipy_loop(
    X: Any, y: np.ndarray, steps: int, batch: int, step: float, beta: float, seed: int
) -> np.ndarray:
    def grad(x: np.ndarray, rows: Any, labels: np.ndarray) -> np.ndarray:
        weights = -labels * expit(-labels * (rows @ x)) / len(labels)
        return rows.T @ weights + 2 * LAM * x / (1 + x * x) ** 2

    rng = np.random.default_rng(seed)
    previous = np.zeros(X.shape[1], X.dtype)
    v = grad(previous, X, y)
    x = previous - step * v
    for _ in range(steps - 1):
        xi, zeta = rng.integers(len(y), size=(2, batch))
        rows, labels = X[xi], y[xi]
        change = grad(x, rows, labels) - grad(previous, rows, labels)
        v = beta * (v + change) + (1 - beta) * grad(x, X[zeta], y[zeta])
        x, previous = x - step * v, x
    return x


@functools.cache
def compiled_c_loop() -> Callable[..., np.ndarray] | None:
    """A function with the arguments of `scipy_loop`, or None without a C compiler."""
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(__file__).with_name("loop.c"), Path(folder, "loop.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", binary, "-lm"], check=True)
        library = ctypes.CDLL(str(binary))

    def c_loop(
        X: Any, y: np.ndarray, steps: int, batch: int, step: float, beta: float, seed: int
    ) -> np.ndarray:
        x = np.empty(X.shape[1], np.float32)
        starts, columns = (np.asarray(array, np.int32) for array in (X.indptr, X.indices))
        library.hybrid(
            *(array.ctypes for array in (starts, columns, X.data, y)),
            *map(ctypes.c_int32, (*X.shape, steps, batch)),
            *map(ctypes.c_float, (step, beta, LAM)),
            ctypes.c_uint64(seed),
            x.ctypes,
        )
        return x

    return c_loop
