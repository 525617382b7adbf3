"""NIST's nonlinear regressions, and how `hx.minimize` fares from both of their starts.

`FOLDER/nist` holds their files. A fit is solved within 1e-5 of the certified loss. Its claim is
false if it has converged where SciPy's Levenberg-Marquardt still gains ten times `tol`.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import hybrid_optax as hx

TOL, SOLVED, PERFECT = 1e-6, 1e-5, 1e-22


def peak(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * jnp.exp(-(((x - b[1]) / b[2]) ** 2))


def quotient(b: jax.Array, x: jax.Array) -> jax.Array:
    powers = x[:, None] ** np.arange(len(b) // 2 + 1)
    above, below = jnp.split(b, [powers.shape[1]])
    return powers @ above / (1 + powers[:, 1:] @ below)


MODELS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "Misra1a": lambda b, x: -b[0] * jnp.expm1(-b[1] * x),
    "Gauss1": lambda b, x: b[0] * jnp.exp(-b[1] * x) + peak(b[2:5], x) + peak(b[5:], x),
    "Kirby2": quotient,
    "Thurber": quotient,
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Lanczos1": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Rat43": lambda b, x: b[0] * (1 + jnp.exp(b[1] - b[2] * x)) ** (-1 / b[3]),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
}


class CurveOutcome(NamedTuple):
    status: str
    passes: int
    is_solved: bool
    is_false: bool
    is_perfect: bool


def outcomes(folder: Path, name: str) -> list[CurveOutcome]:
    """In float64, which must be on."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    starts = np.array([line.split()[2:4] for line in lines if re.match(r"\s*b\d+ =", line)], float)
    squares = next(float(line.split()[-1]) for line in lines if line.startswith("Residual Sum"))
    header = max(i for i, line in enumerate(lines) if line.startswith("Data:"))
    rows, model = np.loadtxt(lines[header + 1 :]), MODELS[name]
    x, y = (rows[:, 1:], np.log(rows[:, 0])) if name == "Nelson" else (rows[:, 1], rows[:, 0])
    problem = hx.finite_sum(lambda b, batch: jnp.mean((model(b, batch[0]) - batch[1]) ** 2), (x, y))
    residuals = jax.jit(lambda b: model(b, x) - y)

    def from_start(start: np.ndarray) -> CurveOutcome:
        result = hx.minimize(problem, start, jax.random.key(0), tol=TOL)
        found = float(jnp.sum(residuals(result.params) ** 2))
        exact = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        polished = scipy.optimize.least_squares(
            residuals, result.params, jax.jit(jax.jacfwd(residuals)), method="lm", **exact
        )
        is_perfect = found < PERFECT * len(y)
        is_short = 2 * polished.cost < (1 - 10 * TOL) * found and not is_perfect
        is_solved = result.converged and (is_perfect or found <= (1 + SOLVED) * squares)
        passes = len(result.history.loss)
        is_false = bool(result.converged and is_short)
        return CurveOutcome(result.status, passes, bool(is_solved), is_false, is_perfect)

    return [from_start(start) for start in starts.T]
