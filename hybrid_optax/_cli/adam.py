"""A baseline: Adam with its learning rate tuned on a grid."""

import argparse

import jax
import numpy as np
import optax

import hybrid_optax as hx
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli import lineup
from hybrid_optax._cli.experiment import Experiment

_EXPONENTS = np.linspace(-5, 1, 13)  # The initial grid of learning rates, as powers of 10.
_MAX_GRID_SHIFTS = 3


def run_tuned(
    args: argparse.Namespace, experiment: Experiment
) -> tuple[list[hx.Result], dict[str, object]]:
    """Returns Adam's runs at the rate with the lowest median final loss, and their settings.

    The search over learning rates does not count against the budget.
    """
    problem = experiment.problem
    batch_size = lineup.build("hybrid_sgd", problem, args.epochs, args.batch_size).batch_size
    steps = int(args.epochs * experiment.facts["rows"] // batch_size)

    def make_method(learning_rate: Scalar) -> hx.Method:
        schedule = optax.linear_schedule(learning_rate, 0.0, steps)
        return hx.Method(optax.adam(schedule), steps, batch_size)

    exponents, tried = _EXPONENTS, set()
    for _ in range(1 + _MAX_GRID_SHIFTS):
        rates = 10.0**exponents
        tried.update(rates.tolist())
        best = hx.sweep(
            make_method,
            problem,
            experiment.start,
            jax.random.key(args.seed),
            hx.grid(learning_rate=rates),
            args.seeds,
            args.records,
            metrics=experiment.metrics,
            progress=not args.quiet and "adam_tuned",
        ).best()
        if 0 < best.position < len(rates) - 1:
            break
        # The best rate is at the edge of the grid, so centre the grid on it and search again.
        exponents = exponents + exponents[best.position] - exponents.mean()
    runs = [jax.tree.map(lambda leaf, i=i: leaf[i], best.result) for i in range(args.seeds)]
    settings = best.config | {"learning_rates_tried": sorted(tried)}
    return runs, lineup.describe(make_method(rates[best.position])) | settings
