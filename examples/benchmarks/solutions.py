"""The time to a relative gap of 1e-6, in float64: `hx.minimize` beside L-BFGS and linear solvers.

`minimize` stops by its own rule. Each rival is stopped with hindsight.
"""

import argparse
import functools
import runpy
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import scipy.sparse
import workloads
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from timing import Timing, race, ratio, timed

import hybrid_optax as hx
from hybrid_optax._cli.lbfgs import solve as solve_by_lbfgs

GAP, MOST_PASSES = 1e-6, 1500
PAUSE = 0.3  # Idle BLAS threads spin for a while, and would slow whoever comes next.
TOLERANCES = 10.0 ** -np.arange(0, 12, 0.5)
SOLVERS = ("lbfgs", "newton-cg", "newton-cd", "newton-cd-gram", "newton-cholesky", "saga")
NEED_A_HESSIAN, WIDEST_FOR_NEWTON = ("glum", "newton-cd-gram", "newton-cholesky"), 2000
SUITE = runpy.run_path(str(Path(__file__).parents[1] / "studies" / "suite.py"))


def solve(problem: hx.Problem, params: optax.Params, seed: int) -> optax.Params:
    result = hx.minimize(problem, params, jax.random.key(seed), tol=GAP)
    assert result.converged
    return result.params


def lbfgs(problem: hx.Problem, params: optax.Params, goal: float) -> optax.Params:
    """It ends on reaching `goal`, which is as early as any tolerance could end it."""
    return solve_by_lbfgs(problem, params, goal, MOST_PASSES).params


def tall_problems(args: argparse.Namespace) -> Iterator[tuple[str, hx.Problem, Any, float]]:
    for name in ("w8a", "w8a-weak", "tall-raw", "rare-class"):
        if args.data or not name.startswith("w8a"):
            yield name, *SUITE["CASES"][name](args.data), SUITE["LEAST"][name]
    X, y = workloads.table(1_000_000 // args.shrink, 100)
    problem, params = SUITE["model"](X, y, "logistic", 1 / len(y))
    newton = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    best = {"coef": newton.coef_[0], "intercept": newton.intercept_[0]}
    yield f"{len(y):,} × 100", problem, params, float(problem.evaluate(best)[0])


def beside_lbfgs(args: argparse.Namespace) -> None:
    print_row("Problem", "L-BFGS first", "warm", "minimize first", "warm", "Warm speed")
    speeds = []
    for name, problem, params, least in tall_problems(args):
        goal = least + GAP * abs(least)
        contenders = {
            "rival": lambda _, case=(problem, params, goal): lbfgs(*case),
            "own": functools.partial(solve, problem, params),
        }
        jax.clear_caches()
        rival, own = race(contenders, args.rounds).values()
        assert all(problem.evaluate(found)[0] <= goal for found in own.outputs)
        reached = problem.evaluate(rival.outputs[0])[0] <= goal * (1 + 1e-12)
        note = "" if reached else f", and L-BFGS gave up after {MOST_PASSES} passes"
        print_row(name, *seconds(rival), *seconds(own), ratio(rival, own) + note)
        if reached:
            speeds.append(
                [rival.first_call / own.first_call, np.median(rival.seconds / own.seconds)]
            )
    first, warm = map(statistics.geometric_mean, zip(*speeds, strict=True))
    print(
        f"Geometric mean of the {len(speeds)} that both solve: {first:.2f}x first, {warm:.2f}x warm"
    )


def scikit_learn(solver: str, X: Any, y: np.ndarray, l2: float, tol: float) -> np.ndarray:
    settings = {"solver": solver, "tol": tol, "max_iter": 5000, "random_state": 0}
    return LogisticRegression(alpha=l2 * len(y), fit_intercept=False, **settings).fit(X, y).coef_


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


def fastest_peer(
    peers: dict[str, Callable[[float], np.ndarray]], is_close: Callable[[np.ndarray], bool]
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


def sparse_rows(args: argparse.Namespace) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name in ("w8a", "real-sim-subset") if args.data else ():
        yield name, *hx.datasets.load_libsvm(args.data / name, normalize=True)
    for name in ("rcv1", "news20"):
        size, width, per_row = workloads.SHAPES[name]
        rows = workloads.documents(size // args.shrink, width // args.shrink, per_row)
        yield f"{name}'s shape", *rows


def ridge_row(X: Any, y: np.ndarray, l2: float, args: argparse.Namespace) -> tuple[str, dict]:
    def objective(coef: np.ndarray) -> float:
        coef = np.ravel(coef)
        return np.logaddexp(0, -y * (X @ coef)).mean() + l2 / 2 * coef @ coef

    def build() -> hx.Problem:
        return hx.problems.glm(X, y, l2=l2, intercept=False)

    goal = objective(scikit_learn("newton-cg", X, y, l2, 1e-12)) * (1 + GAP)
    fits = OTHER_PACKAGES | {name: functools.partial(scikit_learn, name) for name in SOLVERS}
    unsuited = NEED_A_HESSIAN if X.shape[1] > WIDEST_FOR_NEWTON else ()
    peers = {
        name: functools.partial(fit, X, y, l2)
        for name, fit in fits.items()
        if name not in (*args.without, *unsuited)
    }
    name, tol = fastest_peer(peers, lambda coef: objective(coef) <= goal)
    problem = build()
    start = problem.init()
    contenders = {
        "peer": lambda _: peers[name](tol),
        "own": functools.partial(solve, problem, start),
        "with glm": lambda seed: solve(build(), start, seed),
    }
    jax.clear_caches()
    times = race(contenders, args.rounds, PAUSE)
    assert all(objective(np.asarray(found["coef"])) <= goal for found in times["own"].outputs)
    return f"{name}, tol {tol:.0e}", times


def beside_linear_solvers(args: argparse.Namespace) -> None:
    columns = "Fastest peer", "Its time", "minimize first", "warm", "Warm speed", "With glm"
    print_row("Rows", "n·l2", *columns)
    speeds = []
    for name, X, y in sparse_rows(args):
        for strength in (1, 0.01):
            label, times = ridge_row(X, y, strength / len(y), args)
            peer, *own = times.values()
            ratios = (ratio(peer, each) for each in own)
            print_row(name, strength, label, seconds(peer)[1], *seconds(own[0]), *ratios)
            speeds.append([np.median(peer.seconds / each.seconds) for each in own])
    means = np.exp(np.log(speeds).mean(axis=0))
    print(f"Geometric mean: {means[0]:.2f}x, and {means[1]:.2f}x with glm")


def profile_row(X: Any, y: np.ndarray, args: argparse.Namespace) -> list[object]:
    problem = hx.problems.glm(X, y, l2=0.01 / len(y), intercept=False)
    start, ones, evaluate = problem.init(), np.ones(X.shape[1]), jax.jit(hx.Problem.evaluate)
    contenders = {
        "fit": lambda _: hx.minimize(problem, start, jax.random.key(0)).history.loss,
        "snapshot": lambda _: evaluate(problem, start),
        "scipy": lambda _: X.T @ (X @ ones),
    }
    fit, snapshot, products = race(contenders, args.rounds).values()
    stages = len(fit.outputs[0])
    times = fit.median / stages, snapshot.median, products.median
    return [stages, *(f"{1000 * each:.3g} ms" for each in times)]


def profile(args: argparse.Namespace) -> None:
    print_row("Rows", "Stages", "A stage", "Its snapshot", "SciPy's two products")
    for name, X, y in sparse_rows(args):
        print_row(name, *profile_row(X, y, args))


def seconds(timing: Timing) -> tuple[str, str]:
    return f"{timing.first_call:.2g} s", f"{timing.median:.2g} s"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    tables = {"lbfgs": beside_lbfgs, "sparse": beside_linear_solvers, "profile": profile}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--shrink", type=int, default=1, help="divides the synthetic sizes")
    parser.add_argument("--without", nargs="+", choices=OTHER_PACKAGES, default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The peers are cut short on purpose.
    print(f"JAX {jax.__version__}. A speed is the rival's time over ours.")
    for name in args.tables:
        tables[name](args)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
