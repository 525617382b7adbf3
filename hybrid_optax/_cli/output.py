"""Writes the folder of results, and prints tables. See docs/reference/command-line.md."""

import argparse
import csv
import importlib.metadata
import io
import itertools
import json
import math
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hybrid_optax import Result
from hybrid_optax._base.types import VERSION
from hybrid_optax._cli.experiment import Experiment

FORMAT_VERSION = 1  # The version of the output files' layout.
_FILES = ("history.csv", "settings.json", "figure.png", "figure.pdf")
_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "scikit-learn")


def refuse_overwrite(args: argparse.Namespace) -> None:
    """Raises if `--output` is a file, or holds results and `--overwrite` was not given."""
    if args.output is None:
        return
    if args.output.exists() and not args.output.is_dir():
        raise ValueError(f"--output {args.output} is a file. Name a folder.")
    if not args.overwrite and any((args.output / name).exists() for name in _FILES):
        raise ValueError(
            f"{args.output} already holds results. Choose another --output, or pass --overwrite."
        )


def _new_folder() -> Path:
    """Creates and returns the first of `results`, `results-2`, ... that does not exist."""
    for number in itertools.count(1):
        folder = Path("results" if number == 1 else f"results-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


class Output:
    """The folder of results.

    Its files are rewritten in full after each method, so an interrupt loses only the method that is
    running.

    Attributes:
        folder: The folder's path.
        has_records: Whether this command has written history.csv.
        settings: The contents of settings.json, which the subcommands add to.
    """

    def __init__(self, args: argparse.Namespace, experiment: Experiment) -> None:
        self._made_folder = args.output is None or not args.output.exists()
        self.folder = args.output or _new_folder()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.has_records = False
        self._size = experiment.facts["rows"]
        self._rows: list[dict[str, object]] = []
        self.settings: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "options": {
                name: str(value) if isinstance(value, Path) else value
                for name, value in vars(args).items()
            },
            "problem": experiment.facts,
            "versions": {"python": platform.python_version(), "hybrid-optax": VERSION}
            | {name: _version(name) for name in _PACKAGES},
            "backend": jax.default_backend(),
            "methods": {},
        }

    def add(self, labels: dict[str, object], result: Result) -> None:
        """Adds one run's records, each with the columns in `labels`.

        The labels hold only this package's method names and numbers, never free text from the user.
        """
        self._rows.extend(labels | record for record in self._records(result))

    def _records(self, result: Result) -> Iterator[dict[str, object]]:
        history = result.history
        columns = {
            "grad_evals": history.grad_evals,
            "epoch": history.grad_evals / self._size,
            "loss": history.loss,
            "grad_norm": history.grad_norm,
        } | dict(sorted(history.metrics.items(), reverse=True))
        for values in zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True):
            yield dict(zip(columns, values, strict=True))

    def write(self) -> None:
        """Writes history.csv and settings.json, and deletes any figure, which would be stale.

        Earlier results in the folder are left alone until there are records to replace them.
        """
        if not self._rows and (self.folder / "settings.json").exists():
            return
        if self._rows:
            text = io.StringIO()
            writer = csv.DictWriter(text, list(self._rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(self._rows)
            self._replace("history.csv", text.getvalue())
            self.has_records = True
        self._replace("settings.json", json.dumps(_json_safe(self.settings), indent=2) + "\n")
        for name in _FILES[2:]:
            (self.folder / name).unlink(missing_ok=True)

    def remove_if_unused(self) -> None:
        """Removes the folder if this command created it and it is still empty."""
        if self._made_folder and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def write_figure(self, figure: Any) -> None:
        for name in _FILES[2:]:
            figure.savefig(self.folder / name)

    def _replace(self, name: str, text: str) -> None:
        """Writes a file atomically, through a temporary file."""
        temporary = self.folder / f".{name}.tmp"
        try:
            temporary.write_text(text, encoding="utf-8")
            temporary.replace(self.folder / name)
        finally:
            temporary.unlink(missing_ok=True)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _json_safe(value: object) -> object:
    """Replaces NaN and infinity by None throughout `value`, since JSON cannot represent them."""
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: list[dict[str, str]]) -> None:
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    for row in [{name: name for name in widths}, *rows]:
        print("  ".join(row[name].ljust(width) for name, width in widths.items()).rstrip())


def summary(runs: list[Result]) -> dict[str, str]:
    """Returns the medians of the runs' final records, formatted as table cells."""

    def final_median(values: Iterator[jax.Array]) -> float:
        return float(np.median([float(column[-1]) for column in values]))

    norm = final_median(run.history.grad_norm for run in runs)
    cells = {
        "loss": f"{final_median(run.history.loss for run in runs):.9g}",
        "grad_norm^2": f"{norm * norm:.1e}",
    }
    for name in sorted(runs[0].history.metrics, reverse=True):
        cells[name] = f"{final_median(run.history.metrics[name] for run in runs):.4f}"
    return cells
