"""The baselines of `compare`: Adam tuned on a grid, and `optax.lbfgs` on all the data.

L-BFGS has its own loop, since `hx.Method` would compute a new gradient at each iterate although
the line search has just computed it. That would double the baseline's cost.
"""

import argparse
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

import hybrid_optax as hx
from hybrid_optax import Problem, Result
from hybrid_optax._base.trees import all_finite, copy_like
from hybrid_optax._base.types import Scalar
from hybrid_optax._cli.experiment import Experiment, build_method, describe_method

_EXPONENTS = np.linspace(-5, 1, 13)  # The initial grid of learning rates, as powers of 10.
_MAX_GRID_SHIFTS = 3

FullLoss: TypeAlias = Callable[[Problem, optax.Params], jax.Array]


def run_tuned_adam(
    args: argparse.Namespace, experiment: Experiment
) -> tuple[list[hx.Result], dict[str, object]]:
    """Returns Adam's runs at the rate with the lowest median final loss, and their settings.

    The search over learning rates does not count against the budget.
    """
    problem = experiment.problem
    batch_size = build_method("hybrid_sgd", problem, args.epochs, args.batch_size).batch_size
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
    return runs, describe_method(make_method(rates[best.position])) | settings


class LbfgsPoint(NamedTuple):
    """An iterate of L-BFGS.

    Attributes:
        params: The iterate itself.
        state: The state of `optax.lbfgs`.
        loss: The loss at `params`.
        gradient: The gradient at `params`.
        passes: The number of passes over the data spent so far.
    """

    params: optax.Params
    state: optax.OptState
    loss: jax.Array
    gradient: optax.Updates
    passes: jax.Array


class _LbfgsRecord(NamedTuple):
    """The fields of a result's history that the table, the CSV file and the figure read."""

    grad_evals: ArrayLike
    loss: ArrayLike
    grad_norm: ArrayLike
    metrics: Mapping[str, ArrayLike]


def run_lbfgs(experiment: Experiment, epochs: float, num_records: int) -> tuple[Result, int]:
    """Runs L-BFGS for at most `epochs` passes, and returns the result and the number of steps.

    Each trial of a line search costs one pass.
    """
    records = []
    for passes, point in _points_within_budget(experiment, epochs):
        metrics = {name: metric(point.params) for name, metric in experiment.metrics.items()}
        spent = passes * experiment.facts["rows"]
        records.append(_LbfgsRecord(spent, point.loss, np.linalg.norm(point.gradient), metrics))
    steps = len(records) - 1
    if not steps:
        raise ValueError(
            f"The budget of {epochs:g} passes ends before the first line search. Raise --epochs."
        )
    kept = np.linspace(0, steps, min(num_records, steps) + 1).round().astype(int)
    history: Any = jax.tree.map(lambda *column: np.array(column)[kept], *records)
    finite = all_finite((point.loss, point.params))
    return Result(point.params, point.params, point.state, history, finite, None), steps


def _points_within_budget(
    experiment: Experiment, epochs: float
) -> Iterator[tuple[int, LbfgsPoint]]:
    """Yields `(passes, iterate)` until the budget is spent, or L-BFGS stalls or diverges."""
    problem = experiment.problem
    point = first_point(_full_loss, problem, experiment.start)
    yield 0, point
    while True:
        previous = point
        point = descend(_full_loss, problem, point, -math.inf, point.passes + 1)
        if int(point.passes) > epochs:
            return
        yield int(point.passes), point
        if not np.isfinite(point.loss) or np.array_equal(point.params, previous.params):
            return


@functools.partial(jax.jit, static_argnums=0)
def first_point(loss: FullLoss, problem: Problem, start: optax.Params) -> LbfgsPoint:
    """Returns the initial iterate, whose loss and gradient cost one pass."""
    value, gradient = jax.value_and_grad(loss, 1)(problem, start)
    point = LbfgsPoint(start, optax.lbfgs().init(start), value, gradient, jnp.int32(1))
    return copy_like(point, point)  # With weak types, `descend` would compile twice.


@functools.partial(jax.jit, static_argnums=0)
def descend(
    loss: FullLoss, problem: Problem, start: LbfgsPoint, goal: float, max_passes: int | jax.Array
) -> LbfgsPoint:
    """Takes steps until the loss is at most `goal`, or `max_passes` passes have been spent."""

    def step(point: LbfgsPoint) -> LbfgsPoint:
        updates, state = optax.lbfgs().update(
            point.gradient,
            point.state,
            point.params,
            value=point.loss,
            grad=point.gradient,
            value_fn=lambda params: loss(problem, params),
        )
        value, gradient, trials = (
            optax.tree.get(state, name) for name in ("value", "grad", "num_linesearch_steps")
        )
        params = optax.apply_updates(point.params, updates)
        return copy_like(LbfgsPoint(params, state, value, gradient, point.passes + trials), point)

    def is_unfinished(point: LbfgsPoint) -> jax.Array:
        return (point.loss > goal) & (point.passes < max_passes)

    return jax.lax.while_loop(is_unfinished, step, start)


def _full_loss(problem: Problem, params: jax.Array) -> jax.Array:
    """Returns the loss of `problem.evaluate`, whose derivative is the gradient from that call."""

    @jax.custom_jvp
    def loss(params: jax.Array) -> jax.Array:
        return problem.evaluate(params)[0]

    @loss.defjvp
    def loss_jvp(
        primals: tuple[jax.Array], tangents: tuple[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        value, gradient = problem.evaluate(*primals)
        return value, jnp.vdot(gradient, *tangents)

    return loss(params)
