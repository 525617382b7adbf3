"""Adam at the best rate of a grid, as a rival."""

import argparse

import jax
import numpy as np
import optax

import hybrid_optax as hx
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli import lineup
from hybrid_optax._cli.experiment import Experiment

_EXPONENTS = np.linspace(-5, 1, 13)
_MOST_SHIFTS = 3


def tuned(
    args: argparse.Namespace, experiment: Experiment
) -> tuple[list[hx.Result], dict[str, object]]:
    """The runs whose median loss ends lowest, and their settings. The search is not charged."""
    problem = experiment.problem
    batch_size = lineup.build("hybrid_sgd", problem, args.epochs, args.batch_size).batch_size
    steps = int(args.epochs * experiment.facts["rows"] // batch_size)

    def make_method(learning_rate: Scalar) -> hx.Method:
        schedule = optax.linear_schedule(learning_rate, 0.0, steps)
        return hx.Method(optax.adam(schedule), steps, batch_size)

    exponents, tried = _EXPONENTS, set()
    for _ in range(1 + _MOST_SHIFTS):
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
        # A winner at the edge may have a better neighbour, so the grid is centred on it.
        exponents = exponents + exponents[best.position] - exponents.mean()
    runs = [jax.tree.map(lambda leaf, i=i: leaf[i], best.result) for i in range(args.seeds)]
    settings = best.config | {"learning_rates_tried": sorted(tried)}
    return runs, lineup.describe(make_method(rates[best.position])) | settings
