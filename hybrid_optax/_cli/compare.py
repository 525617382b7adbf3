"""The `hybrid-optax compare` subcommand, which runs several methods on one problem."""

import argparse
import math
import sys
from collections.abc import Mapping, Sequence

import jax
import numpy as np

import hybrid_optax as hx
from hybrid_optax import Problem, Result
from hybrid_optax._base.checks import import_extra
from hybrid_optax._cli.baselines import run_lbfgs, run_tuned_adam
from hybrid_optax._cli.experiment import (
    COMPARE_ONLY,
    PRESETS,
    Experiment,
    build_method,
    describe_method,
    explain_error,
)
from hybrid_optax._cli.output import Output, print_table, summary

_MAX_ITERATIONS = 200


def compare(args: argparse.Namespace, experiment: Experiment, output: Output) -> int:
    """Runs each method, saving after each one. Returns 0 if all finished, and otherwise 1."""
    names = list(dict.fromkeys(args.methods or PRESETS[args.preset].methods))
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
                    if name in COMPARE_ONLY:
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
        return run_tuned_adam(args, experiment)
    if name == "lbfgs":  # L-BFGS is deterministic, so one run serves for every seed.
        run, steps = run_lbfgs(experiment, args.epochs, args.records)
        return [run], {"num_steps": steps, "batch_size": experiment.facts["rows"]}
    preset_batch_size = PRESETS[args.preset].batch_size
    method = build_method(name, experiment.problem, args.epochs, args.batch_size, preset_batch_size)
    return _run_seeds(name, method, args, experiment), describe_method(method)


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
    reference, local_minima = find_minima(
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


def find_minima(
    problem: Problem, smoothness: float, results: Mapping[str, Sequence[Result]]
) -> tuple[float, dict[str, float]]:
    """Returns f*, and the local minimum of each method that ends in a basin above f*.

    L-BFGS is run from the best final iterate and from that of each method's median run. f* is the
    lowest loss that those descents reach or that any successful run recorded.
    """
    finished = [run for runs in results.values() for run in runs if run.succeeded]
    if not finished:
        return math.inf, {}
    best = min(finished, key=_last_loss)
    # The smallest relative gap that counts: visible in a plot, and well above rounding error.
    resolution = float(np.finfo(best.params.dtype).eps) ** (1 / 3)
    medians = {
        name: sorted(runs, key=_last_loss)[len(runs) // 2]
        for name, runs in results.items()
        if all(run.succeeded for run in runs)
    }
    # L-BFGS's usual first step has length 1 and can jump into another basin, so it is scaled to a
    # gradient step of size 1/L.
    descents = {
        name: _descend(problem, run.params, float(run.history.grad_norm[-1]) / smoothness or 1.0)
        for name, run in medians.items()
    }
    reference = min(
        _descend(problem, best.params, 1.0)[0],
        *(loss for loss, _ in descents.values()),
        *(float(run.history.loss.min()) for run in finished),
    )
    initial_loss, initial_grad_norm = float(best.history.loss[0]), float(best.history.grad_norm[0])
    return reference, {
        name: loss
        for name, (loss, grad_norm) in descents.items()
        if grad_norm <= resolution * initial_grad_norm
        and loss - reference > resolution * abs(initial_loss)
    }


def _last_loss(run: Result) -> float:
    return float(run.history.loss[-1])


def _descend(problem: Problem, start: jax.Array, first_step: float) -> tuple[float, float]:
    """Runs SciPy's L-BFGS from `start`, and returns the final loss and gradient norm.

    The variables are scaled so that the first step has length `first_step`. The gradient norm is
    infinite if the iteration limit was reached.
    """
    evaluate, origin = jax.jit(type(problem).evaluate), np.asarray(start, float)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = evaluate(problem, (origin + first_step * x).astype(start.dtype))
        return float(loss), first_step * np.asarray(gradient, float)

    minimize = import_extra("scipy.optimize", "data").minimize
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 0, "gtol": 1e-12 * first_step}
    found = minimize(objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
    grad_norm = (
        float(np.linalg.norm(found.jac)) / first_step if found.nit < _MAX_ITERATIONS else math.inf
    )
    return float(found.fun), grad_norm
