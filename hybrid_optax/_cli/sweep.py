"""The `hybrid-optax sweep` subcommand, which runs one method over a grid of settings."""

import argparse
import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import hybrid_optax as hx
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli.experiment import (
    METHODS,
    Experiment,
    build_method,
    describe_method,
    explain_error,
    flag,
)
from hybrid_optax._cli.output import Output, print_table, summary

# The settings that can be swept, with their descriptions for --help.
SETTINGS = {
    "c1": "c1, which scales 1 - beta (default when nothing is swept: 0.01 to 100)",
    "beta": "beta; the step follows from it",
    "smoothness": "the smoothness L",
    "step_size": "the step, in place of the method's rule",
    "learning_rate": "STORM's k",
    "c": "STORM's c",
}


def swept_values(args: argparse.Namespace) -> dict[str, list[float]]:
    """Returns the values of each swept setting, or raises if the method cannot sweep them."""
    accepted = inspect.signature(METHODS[args.method]).parameters
    axes = {name: getattr(args, name) for name in SETTINGS if getattr(args, name)}
    axes = axes or {"c1": np.geomspace(0.01, 100, 9).tolist()}
    if not axes.keys() <= accepted.keys():
        choices = ", ".join(flag(name) for name in SETTINGS if name in accepted)
        raise ValueError(f"--method {args.method} can sweep only {choices}; give it values")
    if sum(len(set(values)) > 1 for values in axes.values()) > 2:
        raise ValueError("at most two settings can vary in one sweep; give the others one value")
    if "c1" in axes and "beta" in axes:
        raise ValueError("--c1 only serves to choose --beta; give one of the two")
    return axes


def sweep(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    """Runs the sweep, saves and prints its results, and returns the exit status."""

    def make_method(**config: Scalar) -> hx.Method:
        return build_method(
            args.method, experiment.problem, args.epochs, args.batch_size, settings=config
        )

    configs = hx.grid(**swept_values(args))
    reports = [_describe(make_method, configs, i) for i in range(len(next(iter(configs.values()))))]
    errors = list(dict.fromkeys(str(report["error"]) for report in reports if "error" in report))
    if all("error" in report for report in reports):
        raise ValueError(errors[0])
    for error in errors:
        print(f"hybrid-optax: out of range: {error}", file=sys.stderr)
    output.settings["methods"] = {args.method: {"configs": reports}}
    job = hx.start_sweep(
        make_method,
        experiment.problem,
        experiment.start,
        jax.random.key(args.seed),
        configs,
        args.seeds,
        args.records,
        metrics=experiment.metrics,
        chunk_size=args.chunk_size,
    )
    try:
        job.advance(progress=not args.quiet and args.method)
    except KeyboardInterrupt:
        # Save the partial sweep, unless it would replace earlier results under --overwrite.
        if job.records_done and not (output.folder / "history.csv").exists():
            _save(job.result(), "interrupted", reports, args, output)
        raise
    results = job.result()
    print_table(_save(results, "finished", reports, args, output))
    if not results.succeeded.all(axis=1).any():
        advice = "smaller --learning-rate" if args.method == "storm" else "smaller --step-size"
        raise ValueError(f"every configuration in range diverged. Try a {advice}.")
    best = results.best("grad_norm").config
    output.write_figure(hx.plots.sweep(results, title=f"{experiment.title}\n{args.method}"))
    print("Lowest gradient norm:", " ".join(f"{flag(k)} {v:.8g}" for k, v in best.items()))
    print(f"Wrote {output.folder}")
    return 0


def _describe(
    make_method: Callable[..., hx.Method], configs: dict[str, np.ndarray], position: int
) -> dict[str, Any]:
    """Returns one configuration's entry in settings.json, with its error if it is out of range."""
    config = {name: float(values[position]) for name, values in configs.items()}
    try:
        return {"config": config, **describe_method(make_method(**config))}
    except ValueError as error:
        return {"config": config, "status": "out of range", "error": explain_error(error)}


def _save(
    results: hx.SweepResult,
    status: str,
    reports: list[dict[str, Any]],
    args: argparse.Namespace,
    output: Output,
) -> list[dict[str, str]]:
    """Writes the files and returns the table's rows. `status` labels the runs that succeeded."""
    results, table = jax.device_get(results), []
    for position, report in enumerate(reports):
        report.setdefault("status", status if results.succeeded[position].all() else "diverged")
        runs = [_entry(results, position, seed) for seed in range(args.seeds)]
        for seed, run in enumerate(runs):
            output.add({"method": args.method, **report["config"], "seed": seed}, run)
        cells = {name: f"{value:.8g}" for name, value in report["config"].items()}
        table.append(cells | summary(runs) | {"status": report["status"]})
    output.write()
    return table


def _entry(results: hx.SweepResult, position: int, seed: int) -> hx.Result:
    return jax.tree.map(lambda leaf: leaf[position, seed], results)
