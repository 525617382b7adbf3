"""`optax.lbfgs` on all the data, as a rival.

`hx.Method` would take a new gradient at each iterate, though the line search has just computed it.
That would double the rival's bill, so it has a loop of its own.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax import Problem, Result
from hybrid_optax._cli.experiment import Experiment


class _Point(NamedTuple):
    params: jax.Array
    state: optax.OptState
    loss: jax.Array
    gradient: jax.Array


class _History(NamedTuple):
    """What the table, the CSV and the figure read from a result's history."""

    grad_evals: ArrayLike
    loss: ArrayLike
    grad_norm: ArrayLike
    metrics: Mapping[str, ArrayLike]


def run(experiment: Experiment, epochs: float, num_records: int) -> tuple[Result, int]:
    """The run, and its number of steps. Each trial of a line search costs one pass."""
    records = []
    for passes, point in _affordable_points(experiment, epochs):
        metrics = {name: metric(point.params) for name, metric in experiment.metrics.items()}
        spent = passes * experiment.facts["rows"]
        records.append(_History(spent, point.loss, np.linalg.norm(point.gradient), metrics))
    steps = len(records) - 1
    if not steps:
        raise ValueError(
            f"The budget of {epochs:g} passes ends before the first line search. Raise `epochs`."
        )
    kept = np.linspace(0, steps, min(num_records, steps) + 1).round().astype(int)
    history: Any = jax.tree.map(lambda *column: np.array(column)[kept], *records)
    finite = jnp.asarray(np.isfinite(point.loss) and np.isfinite(point.params).all())
    return Result(point.params, point.params, point.state, history, finite, None), steps


def _affordable_points(experiment: Experiment, epochs: float) -> Iterator[tuple[int, _Point]]:
    problem = experiment.problem
    point = _first_point(problem, experiment.start)
    yield 0, point
    passes = 1
    while True:
        earlier, point = point, _step(problem, point)
        passes += int(optax.tree.get(point.state, "num_linesearch_steps"))
        if passes > epochs:
            return
        yield passes, point
        if not np.isfinite(point.loss) or np.array_equal(point.params, earlier.params):
            return


@jax.jit
def _first_point(problem: Problem, start: jax.Array) -> _Point:
    point = _Point(start, optax.lbfgs().init(start), *problem.evaluate(start))
    # Without weak types, the first step and the later ones are one compiled program.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), point)


@jax.jit
def _step(problem: Problem, point: _Point) -> _Point:
    # The problem's own gradient, since sparse rows have no other in reverse mode.
    @jax.custom_jvp
    def loss(params: jax.Array) -> jax.Array:
        return problem.evaluate(params)[0]

    @loss.defjvp
    def loss_with_slope(
        at: tuple[jax.Array], along: tuple[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        value, gradient = problem.evaluate(*at)
        return value, jnp.vdot(gradient, *along)

    updates, state = optax.lbfgs().update(
        point.gradient,
        point.state,
        point.params,
        value=point.loss,
        grad=point.gradient,
        value_fn=loss,
    )
    found = (optax.tree.get(state, name) for name in ("value", "grad"))
    return _Point(point.params + updates, state, *found)
