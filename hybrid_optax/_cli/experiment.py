"""Loads the data and builds the problem that the command's options describe."""

import argparse
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax import Problem, datasets, problems
from hybrid_optax._base.checks import import_extra
from hybrid_optax.datasets._named import NAMES
from hybrid_optax.datasets._prepare import signed_labels, unit_rows

PROBLEMS = {
    "nonconvex_logistic": problems.nonconvex_logistic,
    "two_layer": problems.two_layer,
    "logistic_difference": problems.logistic_difference,
}
BUNDLED = "digits"  # The default data set, which comes with scikit-learn.


class Experiment(NamedTuple):
    """A problem with everything needed to run methods on it and to report the results.

    Attributes:
        problem: The training problem.
        start: The initial params.
        metrics: The training accuracy and, with test data, the test accuracy.
        title: The title of the figure.
        facts: The problem's λ, dimensions and smoothness constant, for settings.json.
    """

    problem: Problem
    start: optax.Params
    metrics: Mapping[str, Callable[[jax.Array], jax.Array]]
    title: str
    facts: dict[str, Any]


def prepare(args: argparse.Namespace) -> Experiment:
    """Returns the experiment that the options describe."""
    X, y, *test = _load(args)
    if len(np.unique(y)) < 2:
        raise ValueError(
            f"{args.data} has one class only, so there is nothing to tell apart. Use a file with "
            "rows of both classes."
        )
    make_problem = PROBLEMS[args.problem]
    lam = args.lam
    if lam is None:
        lam = inspect.signature(make_problem).parameters["lam"].default
    # Unused columns are dropped: their weights start at zero and would stay exactly zero.
    used = np.unique(X.indices) if hasattr(X, "indices") else None
    if used is not None and not used.size:
        raise ValueError(f"{args.data} has labels but no features.")
    problem = make_problem(_compact(X, used, args.precision), y, lam)
    metrics = {"train_accuracy": problem.accuracy}
    if test:
        metrics["test_accuracy"] = make_problem(
            _compact(test[0], used, args.precision), test[1]
        ).accuracy
    facts = {
        "lam": lam,
        "rows": X.shape[0],
        "columns": X.shape[1],
        "test_rows": len(test[1]) if test else None,
        "smoothness": problem.smoothness,
    }
    title = f"{Path(args.data).name}: {args.problem.replace('_', ' ')}, λ = {lam:g}"
    return Experiment(problem, jnp.zeros(problem.num_features), metrics, title, facts)


def _compact(X: Any, used: np.ndarray | None, precision: str) -> Any:
    """Returns the `used` columns of `X` in the given precision, as a dense array if it is small."""
    if used is not None:
        X = X[:, used]
        if len(used) <= 512 and X.shape[0] * len(used) <= 2**25:  # Narrow rows are faster dense.
            X = X.toarray()
    return X.astype(precision, copy=False)


def _load(args: argparse.Namespace) -> tuple[Any, ...]:
    """Returns `(X, y)`, followed by `(X_test, y_test)` in the same tuple if there is test data."""
    options = {"normalize": args.normalize, "positive_label": args.positive_label}
    sources = [args.data] + [args.test_data] * (args.test_data is not None)
    # A pipe counts as a file. A folder does not, so it cannot shadow a data set of the same name.
    is_file = [(path := Path(name).expanduser()).exists() and not path.is_dir() for name in sources]
    if all(is_file):
        load = datasets.load_libsvm if args.test_data is None else datasets.load_libsvm_pair
        return load(*sources, **options)
    if sources == [BUNDLED]:
        return _load_digits(**options)
    for source, found in zip(sources, is_file, strict=True):
        if not found and source not in NAMES and source != BUNDLED:
            raise ValueError(
                f"{source} is neither a file nor a data set's name ({BUNDLED}, {', '.join(NAMES)})."
            )
    if any(is_file) or BUNDLED in sources:
        raise ValueError(
            "The data and --test-data must be both files or both names, so that their columns "
            f"and labels agree. {BUNDLED} brings its own test rows."
        )
    loaded = [datasets.load_named(source, **options) for source in sources]
    if loaded[0][0].shape[1] != loaded[-1][0].shape[1]:
        raise ValueError(f"--test-data {args.test_data} is not the test split of {args.data}.")
    return tuple(part for pair in loaded for part in pair)


def _load_digits(normalize: bool, positive_label: float | None) -> tuple[Any, ...]:
    """Returns scikit-learn's digits, centred, with every fifth image held out as test data.

    By default the task is to tell the digits 5 to 9 from 0 to 4.
    """
    X, digits = import_extra("sklearn.datasets", "data").load_digits(return_X_y=True)
    (y,) = signed_labels(
        BUNDLED, [digits >= 5 if positive_label is None else digits], positive_label
    )
    held_out = np.arange(len(y)) % 5 == 0
    X = X - X[~held_out].mean(axis=0)  # The problems have no intercept.
    X = unit_rows(X) if normalize else X
    return X[~held_out], y[~held_out], X[held_out], y[held_out]
