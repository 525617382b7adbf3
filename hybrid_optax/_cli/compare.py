"""`hybrid-optax compare`."""

import argparse
import math
import sys

import jax
import numpy as np

import hybrid_optax as hx
from hybrid_optax._base.checks import import_extra
from hybrid_optax._cli import lineup
from hybrid_optax._cli.advice import in_flags
from hybrid_optax._cli.experiment import Experiment
from hybrid_optax._cli.output import Output, print_table, summary


def compare(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    preset = lineup.PRESETS[args.preset]
    names = list(dict.fromkeys(args.methods or preset.methods))
    reports: dict[str, dict[str, object]]
    reports = output.settings["methods"] = {name: {"status": "not run"} for name in names}
    results: dict[str, list[hx.Result]] = {}
    try:
        for name in names:
            try:
                method = lineup.build(
                    name, experiment.problem, args.epochs, args.batch_size, preset.batch_size
                )
                runs = _run_seeds(name, method, args, experiment)
            except Exception as error:  # Whatever went wrong, the other methods should still run.
                reports[name] = {"status": "failed", "error": in_flags(error)}
                print(f"hybrid-optax: {name} failed: {reports[name]['error']}", file=sys.stderr)
            else:
                finished = all(run.succeeded for run in runs)
                if not finished:
                    cure = f"Try other steps with `hybrid-optax sweep --method {name}`."
                    print(f"hybrid-optax: {name} diverged. {cure}", file=sys.stderr)
                reports[name] = {"status": "finished" if finished else "diverged"}
                reports[name] |= lineup.describe(method)
                for seed, run in enumerate(runs):
                    output.add({"method": name, "seed": seed}, run)
                results[name] = runs
            output.write()
    finally:
        output.write()
        if results:
            _report(results, experiment, output)
    return int(any(report["status"] != "finished" for report in reports.values()))


def _run_seeds(
    name: str, method: hx.Method, args: argparse.Namespace, experiment: Experiment
) -> list[hx.Result]:
    runs = []
    progress_bar = import_extra("tqdm", "progress").tqdm
    steps = method.num_steps * method.num_stages
    total = args.seeds * min(args.records, steps)
    with progress_bar(desc=name, total=total, unit="record", disable=args.quiet) as bar:
        for key in jax.random.split(jax.random.key(args.seed), args.seeds):
            job = hx.start_run(
                method,
                experiment.problem,
                experiment.start,
                key,
                args.records,
                metrics=experiment.metrics,
            )
            while not job.done:
                job.advance(1)
                bar.update()
            runs.append(job.result())
    return runs


def _report(results: dict[str, list[hx.Result]], experiment: Experiment, output: Output) -> None:
    size = experiment.facts["rows"]
    print_table(
        [
            {
                "method": name,
                "batch": str(output.settings["methods"][name]["batch_size"]),
                "epochs": f"{runs[0].history.grad_evals[-1] / size:.1f}",
            }
            | summary(runs)
            for name, runs in results.items()
        ]
    )
    finished = [run for runs in results.values() for run in runs if run.succeeded]
    reference = _polished_loss(experiment.problem, finished) if finished else math.inf
    output.settings["reference_loss"] = reference
    output.write()
    output.write_figure(
        hx.plots.compare(results, size, reference_loss=reference, title=experiment.title)
    )
    print(f"Wrote {output.folder}")


def _polished_loss(problem: hx.Problem, runs: list[hx.Result]) -> float:
    """f*: the loss that L-BFGS reaches from the best last iterate."""
    start = min(runs, key=lambda run: float(run.history.loss[-1])).params
    evaluate = jax.jit(type(problem).evaluate)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = evaluate(problem, x.astype(start.dtype))
        return float(loss), np.asarray(gradient, float)

    minimize = import_extra("scipy.optimize", "data").minimize
    options = {"maxiter": 200, "ftol": 0, "gtol": 1e-12}
    found = minimize(
        objective, np.asarray(start, float), jac=True, method="L-BFGS-B", options=options
    )
    return min(float(found.fun), *(float(run.history.loss.min()) for run in runs))
