"""Runs an optimizer on one of the studies' problems, in a loop such as a user would write."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import suite
from expectations import NETWORKS, VARIATIONAL

import hybrid_optax as hx
from hybrid_optax._cli import stream

BATCH_SIZE, SECOND_BATCH_SIZE = 128, 16
SECOND_GRADIENTS = {"adam": 0, "hybrid_sgd": 2, "hybrid_newton": 3}
STREAMS = (
    *("cancer", "counts", "flat-start", "heavy-row", "rare-class"),
    *("diabetes-raw", "tall-raw", "cancer-raw", "heavy-column", "w8a-strong"),
)


class Case(NamedTuple):
    """`batches` has the sizes of a step's two batches. A single one also serves the closure."""

    problem: hx.Problem
    start: optax.Params
    gap: Callable[[Any], jax.Array]
    budget: int
    batches: tuple[int, ...] = (BATCH_SIZE, SECOND_BATCH_SIZE)

    def steps_of(self, optimizer: str) -> int:
        """On one batch, the closure's gradient at the params is the step's own."""
        gradients, (first, *second) = SECOND_GRADIENTS[optimizer], self.batches
        return self.budget // (
            first + gradients * second[0] if second else max(1, gradients) * first
        )

    def path(self, tx: Any, steps: int, key: jax.Array, records: int = 1) -> optax.Params:
        """The params after each of `records` equal parts of the run."""
        problem, sizes = self.problem, self.batches

        def gradient_on(size: int, key: jax.Array) -> Callable[[Any], Any]:
            batch = problem.fetch(problem.draw(key, (size,), replace=True))
            return lambda params: problem.value_and_grad(params, batch)[1]

        def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            (params, state), keys = carry, jax.random.split(key, len(sizes))
            grads = list(map(gradient_on, sizes, keys))
            updates, state = tx.update(grads[0](params), state, params, grad_fn=grads[-1])
            return (optax.apply_updates(params, updates), state), None

        def part(carry: Any, keys: jax.Array) -> tuple[Any, Any]:
            carry = jax.lax.scan(step, carry, keys)[0]
            return carry, carry[0]

        keys = jax.random.split(key, (records, steps // records))
        return jax.lax.scan(part, (self.start, tx.init(self.start)), keys)[1]

    def runner(self, make: Callable[..., Any], steps: int) -> Callable[..., optax.Params]:
        """A compiled function from a key, and the arguments of `make`, to the last params."""

        def last_params(key: jax.Array, *settings: Any) -> optax.Params:
            return jax.tree.map(lambda leaf: leaf[-1], self.path(make(*settings), steps, key))

        return jax.jit(last_params)

    def gaps(self, found: list[optax.Params]) -> np.ndarray:
        """In float64, and infinite for a run that diverged."""
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
        return np.nan_to_num(
            [float(self.gap(params)) for params in wide], nan=np.inf, posinf=np.inf
        )


def load(name: str, data: Path) -> Case:
    if name in VARIATIONAL | NETWORKS:
        own = (VARIATIONAL | NETWORKS)[name]()
        case = Case(own.problem, own.start, jax.jit(own.gap), 1_000_000)
        return case._replace(budget=9000, batches=(1,)) if name in VARIATIONAL else case
    problem, start = suite.CASES[name](data)
    return Case(
        problem, start, jax.jit(lambda x: problem.evaluate(x)[0] - suite.LEAST[name]), 500_000
    )


def seeds(count: int, first: int = 0) -> list[jax.Array]:
    return [jax.random.key(seed) for seed in range(first, first + count)]


def tuned_adam(case: Case, keys: list[jax.Array]) -> tuple[float, float]:
    """Its median gap, and its best initial rate, which decays linearly."""
    steps = case.steps_of("adam")
    run = case.runner(lambda rate: decaying_adam(rate, steps), steps)
    return tune_rate(
        lambda rate: np.median(case.gaps([run(key, rate) for key in keys])), range(-6, -1)
    )


def tune_rate(error_at: Callable[[float], float], levels: range) -> tuple[float, float]:
    """The lowest error, and its rate, on a grid of rates 10^(level/2).

    The grid begins with `levels`, and is extended until its best rate is not at an end.
    """
    errors, wanted = {}, set(levels)
    while wanted:
        errors |= {level: error_at(10 ** (level / 2)) for level in wanted}
        best = min(errors, key=errors.__getitem__)
        wanted = {best - 1, best + 1} - errors.keys()
    return errors[best], 10 ** (best / 2)


def decaying_adam(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.linear_schedule(rate, 0, steps))


def statistical_limit(case: Case) -> float:
    """tr(H⁻¹Σ)/2. The exact minimizer of N samples has a mean gap of this over N."""
    problem, key = case.problem, jax.random.key(0)
    if problem.size is None:
        problem = hx.finite_sum(problem.loss, problem.sample(key, 2**17))
    best = hx.minimize(problem, case.start, key, tol=1e-12).params
    return stream.statistical_limit(problem, best)
