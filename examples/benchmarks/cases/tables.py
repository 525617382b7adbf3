"""Regressions and classifications on raw tables, each with its objective in float64.

`FOLDER/tables` holds ames.csv, Wages.csv and nassCDS.csv, as Rdatasets serves them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hybrid_optax as hx


class TableCase(NamedTuple):
    """A `glm` with an intercept, and the least of its loss plus penalty."""

    X: np.ndarray
    y: np.ndarray
    family: str
    l2: float
    l1: float
    least: float

    def problem(self) -> Any:
        return hx.problems.glm(self.X, self.y, self.family, l2=self.l2)

    def penalty(self) -> Any:
        return hx.prox.l1(self.l1, {"coef": True, "intercept": False}) if self.l1 else None

    def gap(self, coef: Any, intercept: Any) -> float:
        """Relative to the least."""
        coef = np.ravel(coef).astype(float)
        z = self.X @ coef + np.ravel(intercept).astype(float)
        losses = (z - self.y) ** 2 / 2
        if self.family == "logistic":
            losses = np.logaddexp(0, z) - self.y * z
        total = losses.mean() + self.l2 / 2 * coef @ coef + self.l1 * np.abs(coef).sum()
        return total / self.least - 1


def read(folder: Path, name: str) -> pd.DataFrame:
    """Only an empty cell is missing: "None" is a level."""
    table = pd.read_csv(folder / "tables" / f"{name}.csv", keep_default_na=False, na_values=[""])
    return table.drop(columns="rownames").dropna()


def coded(features: pd.DataFrame, target: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Text becomes indicators. Numbers stay in their own units."""
    X = pd.get_dummies(features, drop_first=True).to_numpy(float)
    return np.ascontiguousarray(X[:, np.ptp(X, axis=0) > 0]), target.to_numpy(float)


def houses(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    table = read(folder, "ames")
    return coded(table.drop(columns="Sale_Price"), table["Sale_Price"])


def wages(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each person has seven rows and an effect, which takes the place of what never changes."""
    table = read(folder, "Wages")
    table["person"], table["square"] = (np.arange(len(table)) // 7).astype(str), table["exp"] ** 2
    return coded(table.drop(columns=["lwage", "sex", "ed", "black"]), table["lwage"])


def crashes(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    table = read(folder, "nassCDS")
    features = table.drop(columns=["dead", "caseid", "injSeverity", "abcat"])
    return coded(features, table["dead"] == "dead")


TABLES: dict[str, Callable[[Path], TableCase]] = {
    "houses-ridge": lambda folder: TableCase(
        *houses(folder), "gaussian", 1 / 2930, 0, 328725717.5628239
    ),
    "houses-lasso": lambda folder: TableCase(
        *houses(folder), "gaussian", 0, 100, 450136494.5856902
    ),
    "wages-fixed-effects": lambda folder: TableCase(
        *wages(folder), "gaussian", 0, 0, 0.009876028616915437
    ),
    "crashes-l1": lambda folder: TableCase(
        *crashes(folder), "logistic", 0, 1e-4, 0.1293002456914361
    ),
}
