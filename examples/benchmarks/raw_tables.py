"""`hx.minimize` on raw tables: its gap, and its warm time beside glum and scikit-learn.

Each peer works in float64, and gets the loosest of its tolerances that reaches a gap of 1e-6. Our
time includes building the `glm`, as a peer's includes reading X.
"""

import argparse
import functools
import runpy
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from glum import GeneralizedLinearRegressor
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from solutions import GAP, PAUSE, fastest_peer, print_row
from timing import race, ratio

import hybrid_optax as hx

TABLES = runpy.run_path(str(Path(__file__).parents[1] / "studies" / "tables.py"))["TABLES"]


def peers(table: Any) -> dict[str, Callable[[float], Any]]:
    """Each makes a model for a tolerance."""
    size, strength = len(table.y), table.l1 + table.l2
    models = {
        "glum": lambda tol: GeneralizedLinearRegressor(
            family={"gaussian": "normal", "logistic": "binomial"}[table.family],
            alpha=strength,
            l1_ratio=float(table.l1 > 0),
            gradient_tol=tol,
        )
    }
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
    return models


def fitted(table: Any, make: Callable[[float], Any], tol: float) -> tuple[Any, Any]:
    model = make(tol).fit(table.X, table.y)
    return model.coef_, model.intercept_


def own_fit(table: Any, x64: bool, seed: int) -> tuple[Any, Any]:
    with jax.enable_x64(x64):
        problem = table.problem()
        result = hx.minimize(problem, problem.init(), jax.random.key(seed), penalty=table.penalty())
    assert result.status == "tolerance met"
    return result.params["coef"], result.params["intercept"]


def measure(name: str, table: Any, rounds: int) -> list[float]:
    fits = {peer: functools.partial(fitted, table, make) for peer, make in peers(table).items()}
    best, tol = fastest_peer(fits, lambda found: table.gap(*found) <= GAP)
    contenders = {x64: functools.partial(own_fit, table, x64) for x64 in (True, False)}
    peer, *own = race({"peer": lambda _: fits[best](tol), **contenders}, rounds, PAUSE).values()
    cells = [
        f"{each.median:.2g} s | {ratio(peer, each)} | {table.gap(*each.outputs[0]):.0e}"
        for each in own
    ]
    print_row(name, "{:,} × {}".format(*table.X.shape), f"{best}, {peer.median:.2g} s", *cells)
    return [np.median(peer.seconds / each.seconds) for each in own]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds tables/")
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The peers are cut short on purpose.
    print_row("Table", "Shape", "Fastest peer", "float64 | Speed | Gap", "float32 | Speed | Gap")
    speeds = [measure(name, load(args.data), args.rounds) for name, load in TABLES.items()]
    means = map(statistics.geometric_mean, zip(*speeds, strict=True))
    print("Geometric mean: {:.2f}x in float64, and {:.2f}x in float32".format(*means))


if __name__ == "__main__":
    main()
