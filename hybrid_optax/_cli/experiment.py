"""What the command's options describe: the data, the problem and the methods."""

import argparse
import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax import Method, Problem, datasets, methods, problems
from hybrid_optax._base.checks import (
    MAX_STEPS,
    BudgetError,
    LabelError,
    RangeError,
    RowError,
    StepCountError,
    import_extra,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax.datasets._libsvm import NAMES, signed_labels, unit_rows
from hybrid_optax.methods._auto import untuned_sgd
from hybrid_optax.methods._method import gradients_in

PROBLEMS = {
    "nonconvex_logistic": problems.nonconvex_logistic,
    "two_layer": problems.two_layer,
    "logistic_difference": problems.logistic_difference,
}
BUNDLED = "digits"  # The default data set, which comes with scikit-learn.
# These baselines cannot be expressed as a single `Method`, so only `compare` runs them.
COMPARE_ONLY = ("lbfgs", "adam_tuned")
# The step sizes of these methods are tied to their default batch sizes, so presets keep those.
_IGNORE_PRESET_BATCH_SIZE = ("auto", "hybrid_sgd", "spiderboost", "hybrid_svrg")

_SINGLE_LOOPS = ["hybrid_sl", "hybrid_asl", "sgd", "sgd_decay"]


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


def _double_loop(snapshot_size: Callable[[int], float]) -> Callable[..., Method]:
    """Returns `hybrid_dl` with a snapshot of `snapshot_size(n)` samples."""

    @functools.wraps(methods.hybrid_dl)
    def make_method(problem: Problem, **options: Any) -> Method:
        size = max(1, round(snapshot_size(problem.size or 1)))
        return methods.hybrid_dl(problem, init_batch_size=size, **options)

    return make_method


def _untuned_hybrid(
    problem: Problem, *, epochs: float, batch_size: int | None, beta: Scalar | None = None
) -> Method:
    return untuned_sgd(max(1, gradients_in(epochs, problem.size or 1)), batch_size, beta)


METHODS: dict[str, Callable[..., Method]] = {
    "auto": methods.auto,
    "hybrid_sgd": _untuned_hybrid,
    "hybrid_sl": methods.hybrid_sl,
    "hybrid_asl": methods.hybrid_asl,
    "hybrid_dl": methods.hybrid_dl,
    "hybrid_dl1": _double_loop(lambda n: n ** (2 / 3)),
    "hybrid_dl2": _double_loop(lambda n: n / 10),
    "hybrid_dl3": _double_loop(lambda n: n),
    "hybrid_dl_no_sgd": functools.partial(methods.hybrid_dl, drop_sgd_term=True),
    "hybrid_svrg": methods.hybrid_svrg,
    "hybrid_saga": methods.hybrid_saga,
    "saga": methods.saga,
    "sgd": methods.sgd,
    "sgd_decay": methods.sgd_decay,
    "svrg": methods.svrg,
    "svrg_plus": methods.svrg_plus,
    "svrg_plus_large_step": functools.partial(methods.svrg_plus, large_step=True),
    "sarah": methods.sarah,
    "spider": methods.spider,
    "spiderboost": methods.spiderboost,
    "storm": methods.storm,
}


class Preset(NamedTuple):
    """A group of methods to compare, and the batch size that they run with."""

    batch_size: int
    methods: list[str]


PRESETS = {
    "overview": Preset(1, ["auto", "hybrid_sgd", *COMPARE_ONLY, "spiderboost", "hybrid_sl"]),
    "single-sample": Preset(
        1, [*_SINGLE_LOOPS, "hybrid_dl", "svrg", "svrg_plus", "svrg_plus_large_step", "spider"]
    ),
    "minibatch-single-loop": Preset(300, _SINGLE_LOOPS),
    "minibatch-double-loop": Preset(
        300, ["hybrid_dl1", "hybrid_dl2", "hybrid_dl3", "svrg", "svrg_plus", "spiderboost"]
    ),
}


def build_method(
    name: str,
    problem: Problem,
    epochs: float,
    batch_size: int | None,
    preset_batch_size: int = 1,
    settings: Mapping[str, Scalar] | None = None,
) -> Method:
    """Returns the method called `name`, with a budget of `epochs` and any further `settings`.

    Without a `batch_size`, the preset's is used, capped at a tenth of the data. A method whose step
    size is tied to a particular batch size uses that one instead.
    """
    size = problem.size or 1
    if batch_size is None and name not in _IGNORE_PRESET_BATCH_SIZE:
        batch_size = min(preset_batch_size, max(1, size // 10))
        if name == "svrg" and batch_size > 1:
            batch_size = round(size ** (2 / 3))
    return METHODS[name](problem, epochs=epochs, batch_size=batch_size, **settings or {})


def describe_method(method: Method) -> dict[str, object]:
    """Returns a method's sizes and hyperparameters, for settings.json."""
    sizes = ("num_steps", "num_stages", "batch_size", "init_batch_size", "replace")
    return {name: getattr(method, name) for name in sizes} | method.settings


def flag(setting: str) -> str:
    """Returns the flag for a setting, such as "--step-size" for "step_size"."""
    return "--" + setting.replace("_", "-")


def explain_error(error: BaseException, command: str | None = None) -> str:
    """Returns one line that says what went wrong and, where known, which flags to change."""
    explained = _explained_for_stream if command == "stream" else _explained
    return " ".join(explained(error).split()) or type(error).__name__


def _explained_for_stream(error: BaseException) -> str:
    match error:
        case StepCountError(steps=steps):
            return f"{_too_many_updates(steps)} Lower --grad-evals."
        case MemoryError():
            return f"out of memory. Lower --records or --seeds. {error}"
    return str(error)


def _too_many_updates(steps: int) -> str:
    return f"The budget comes to {steps} updates, above the {MAX_STEPS} that Optax can count."


def _explained(error: BaseException) -> str:
    match error:
        case RangeError(argument=name, interval=interval, value=value):
            hint = "The upper end grows with --epochs." if name == "c1" else ""
            return f"{flag(name)} must lie in {interval}; got {value!r}. {hint}"
        case BudgetError(budget=budget, needed=needed):
            return (
                f"The budget is {budget} gradient evaluations, and the method needs at least "
                f"{needed}. Raise --epochs, or lower --batch-size."
            )
        case StepCountError(steps=steps):
            return f"{_too_many_updates(steps)} Raise --batch-size or lower --epochs."
        case LabelError(finding=finding, needs_choice=needs_choice):
            advice = "Say which class is positive with --positive-label." if needs_choice else ""
            return f"{finding} {advice}"
        case RowError(row=row, value=value):
            return (
                f"Row {row} of the data holds {value}, which is not finite, or too large to square "
                "at this --precision. Remove or fill such values, and scale the rows."
            )
        case MemoryError():
            return f"out of memory. Use a smaller file, or --precision float32. {error}"
    return str(error)
