"""`hybrid-optax sweep`."""

import argparse
import inspect

import jax
import numpy as np

import hybrid_optax as hx
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli import lineup
from hybrid_optax._cli.experiment import Experiment
from hybrid_optax._cli.output import Output, print_table, summary

SETTINGS = {
    "c1": "c1, which scales 1 - beta (default when nothing is swept: 0.01 to 100)",
    "beta": "beta; the step follows from it",
    "smoothness": "the smoothness L",
    "step_size": "the step, in place of the method's rule",
    "learning_rate": "STORM's k",
    "c": "STORM's c",
}


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def swept_values(args: argparse.Namespace) -> dict[str, list[float]]:
    accepted = inspect.signature(lineup.METHODS[args.method]).parameters
    axes = {name: getattr(args, name) for name in SETTINGS if getattr(args, name)}
    axes = axes or {"c1": np.geomspace(0.01, 100, 9).tolist()}
    if not axes.keys() <= accepted.keys():
        choices = ", ".join(flag(name) for name in SETTINGS if name in accepted)
        raise ValueError(f"--method {args.method} can sweep only {choices}; give it values.")
    if sum(len(set(values)) > 1 for values in axes.values()) > 2:
        raise ValueError("At most two settings can vary in one sweep. Give the others one value.")
    return axes


def sweep(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    def make_method(**config: Scalar) -> hx.Method:
        return lineup.build(
            args.method, experiment.problem, args.epochs, args.batch_size, settings=config
        )

    configs = hx.grid(**swept_values(args))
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
    while not job.done:  # A record at a time, so that Ctrl-C is heard.
        piece = job.advance(1) if args.quiet else job.advance(progress=args.method)
        jax.block_until_ready(piece.result())
    results = jax.device_get(job.result())

    table, reports = [], []
    for position, succeeded in enumerate(results.succeeded.all(axis=1)):
        config = {name: float(values[position]) for name, values in configs.items()}
        try:
            report = lineup.describe(make_method(**config))
            report["status"] = "finished" if succeeded else "diverged"
        except ValueError as error:
            report = {"status": "out of range", "error": str(error)}
        reports.append({"config": config} | report)
        runs = [_entry(results, position, seed) for seed in range(args.seeds)]
        for seed, run in enumerate(runs):
            output.add({"method": args.method, **config, "seed": seed}, run)
        cells = {name: f"{value:.8g}" for name, value in config.items()}
        table.append(cells | summary(runs) | {"status": str(report["status"])})
    output.settings["methods"] = {args.method: {"configs": reports}}
    output.write()
    print_table(table)
    best = results.best("grad_norm").config
    output.write_figure(hx.plots.sweep(results, title=f"{experiment.title}\n{args.method}"))
    print("Lowest gradient norm:", " ".join(f"{flag(k)} {v:.8g}" for k, v in best.items()))
    print(f"Wrote {output.folder}")
    return 0


def _entry(results: hx.SweepResult, position: int, seed: int) -> hx.Result:
    return jax.tree.map(lambda leaf: leaf[position, seed], results)
