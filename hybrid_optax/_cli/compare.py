"""The `hybrid-optax compare` subcommand, which runs several methods on one problem."""

import argparse
import sys

import jax

import hybrid_optax as hx
from hybrid_optax._base.checks import import_extra
from hybrid_optax._cli import adam, lbfgs, lineup, minima
from hybrid_optax._cli.advice import explain_error
from hybrid_optax._cli.experiment import Experiment
from hybrid_optax._cli.output import Output, print_table, summary


def compare(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    """Runs each method, saving after each one. Returns 0 if all finished, and otherwise 1."""
    names = list(dict.fromkeys(args.methods or lineup.PRESETS[args.preset].methods))
    reports: dict[str, dict[str, object]]
    reports = output.settings["methods"] = {name: {"status": "not run"} for name in names}
    results: dict[str, list[hx.Result]] = {}
    try:
        for name in names:
            try:
                runs, description = _run(name, args, experiment)
            except Exception as error:  # Whatever went wrong, the other methods should still run.
                reports[name] = {"status": "failed", "error": explain_error(error)}
                print(f"hybrid-optax: {name} failed: {reports[name]['error']}", file=sys.stderr)
            else:
                finished = all(run.succeeded for run in runs)
                if not finished:
                    advice = f"Try other steps with `hybrid-optax sweep --method {name}`."
                    if name in lineup.COMPARE_ONLY:
                        advice = "Check the scale of the data."
                    print(f"hybrid-optax: {name} diverged. {advice}", file=sys.stderr)
                reports[name] = {"status": "finished" if finished else "diverged"}
                reports[name] |= description
                for seed, run in enumerate(runs):
                    output.add({"method": name, "seed": seed}, run)
                results[name] = runs
            output.write()
    finally:
        output.write()
        if results:
            _report(results, experiment, output)
    return int(any(report["status"] != "finished" for report in reports.values()))


def _run(
    name: str, args: argparse.Namespace, experiment: Experiment
) -> tuple[list[hx.Result], dict[str, object]]:
    """Returns a method's runs and its entry in settings.json."""
    if name == "adam_tuned":
        return adam.run_tuned(args, experiment)
    if name == "lbfgs":  # L-BFGS is deterministic, so one run serves for every seed.
        run, steps = lbfgs.run(experiment, args.epochs, args.records)
        return [run], {"num_steps": steps, "batch_size": experiment.facts["rows"]}
    preset_batch_size = lineup.PRESETS[args.preset].batch_size
    method = lineup.build(name, experiment.problem, args.epochs, args.batch_size, preset_batch_size)
    return _run_seeds(name, method, args, experiment), lineup.describe(method)


def _run_seeds(
    name: str, method: hx.Method, args: argparse.Namespace, experiment: Experiment
) -> list[hx.Result]:
    """Runs the method once for each seed, with a progress bar."""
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
    """Prints the table of results, estimates f* and writes the figure."""
    size, reports = experiment.facts["rows"], output.settings["methods"]
    print_table(
        [
            {
                "method": name,
                "batch": str(reports[name]["batch_size"]),
                "epochs": f"{runs[0].history.grad_evals[-1] / size:.1f}",
            }
            | summary(runs)
            for name, runs in results.items()
        ]
    )
    if "adam_tuned" in results:
        report = reports["adam_tuned"]
        print(
            f"adam_tuned has the best of {len(report['learning_rates_tried'])} rates on these "
            f"seeds, {report['learning_rate']:.2g}. That search is not charged."
        )
    reference, local_minima = minima.find(
        experiment.problem, experiment.facts["smoothness"], results
    )
    output.settings["reference_loss"] = reference
    for name, loss in local_minima.items():
        reports[name]["local_minimum"] = loss
    output.write()
    if local_minima:
        print(
            f"In the basin of a local minimum above f* = {reference:.6g}:",
            ", ".join(f"{name} ({loss:.6g})" for name, loss in local_minima.items()),
        )
    output.write_figure(
        hx.plots.compare(
            results,
            size,
            reference_loss=reference,
            local_minima=local_minima,
            title=experiment.title,
        )
    )
    print(f"Wrote {output.folder}")
