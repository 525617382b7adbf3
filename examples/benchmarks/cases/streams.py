"""Streams of rows, variational fits and two networks on fresh points, and a loop to run them.

Turn on float64 before you load one. An expectation's gap is a closed form, or a mean on a Sobol
sequence.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.stats

import hybrid_optax as hx
from benchmarks.cases import finite_sums
from benchmarks.cases.networks import Layers, apply, network
from benchmarks.harness import infinite_if_nan

BATCH_SIZE, SECOND_BATCH_SIZE = 128, 16
SECOND_GRADIENTS = {"adam": 0, "hybrid_sgd": 2, "hybrid_newton": 3}


class StreamCase(NamedTuple):
    """`gap(params)` is f − f*, and `budget` counts gradients.

    `batches` has the sizes of a step's two batches. A single one also serves the closure.
    """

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
        return infinite_if_nan([float(self.gap(params)) for params in wide])


def variational(
    loss: Callable[..., jax.Array], width: int, gap: Callable[[Any], jax.Array]
) -> StreamCase:
    """A normal guide, with one draw a step. Its params are the means, then the log scales."""
    problem = hx.expectation(loss, lambda key, size: jax.random.normal(key, (size, width)))
    return StreamCase(problem, guide_start(width), jax.jit(gap), 9000, batches=(1,))


def guide_start(width: int) -> jax.Array:
    return jnp.repeat(jnp.array([0, np.log(0.1)]), width)


def sobol(width: int) -> np.ndarray:
    return scipy.stats.qmc.Sobol(width, seed=0).random_base2(15)


def mean_field(energy: Callable[[jax.Array], jax.Array], width: int) -> StreamCase:
    """The negative ELBO of a normal guide."""

    def loss(params: jax.Array, normals: jax.Array) -> jax.Array:
        means, log_scales = jnp.split(params, 2)
        return jax.vmap(energy)(means + normals * jnp.exp(log_scales)).mean() - log_scales.sum()

    normals = scipy.stats.norm.ppf(sobol(width))
    both = jax.jit(jax.value_and_grad(loss))
    least = scipy.optimize.minimize(both, guide_start(width), (normals,), "BFGS", jac=True).fun
    return variational(loss, width, lambda params: loss(params, normals) - least)


def regression(units: list[float], family: str) -> StreamCase:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, len(units))) * units
    truth = X @ (rng.normal(size=len(units)) / units)
    y = rng.poisson(np.exp(truth / 2)) if family == "poisson" else truth + rng.normal(size=200)

    def energy(w: jax.Array) -> jax.Array:
        z = jnp.asarray(X) @ w
        misfits = jnp.exp(z) - y * z if family == "poisson" else (z - y) ** 2 / 2
        return misfits.sum() + w @ w / 200

    return mean_field(energy, len(units))


def eight_schools() -> StreamCase:
    """Rubin's data, with a half-Cauchy prior on the spread and effects that are not centred."""
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def energy(w: jax.Array) -> jax.Array:
        mean, log_spread, offsets = w[0], w[1], w[2:]
        misfits = (mean + jnp.exp(log_spread) * offsets - effects) / errors
        prior = mean**2 / 50 + jnp.log1p(jnp.exp(2 * log_spread) / 25) - log_spread
        return prior + (misfits @ misfits + offsets @ offsets) / 2

    return mean_field(energy, 10)


def many_means(width: int = 1000) -> StreamCase:
    """Independent normal posteriors, whose scales span three decades."""
    spread = np.geomspace(0.01, 10, width)
    centre = 3 * spread * np.random.default_rng(0).normal(size=width)

    def loss(params: jax.Array, normals: jax.Array) -> jax.Array:
        means, log_scales = jnp.split(params, 2)
        misfits = (means + normals * jnp.exp(log_scales) - centre) / spread
        return (misfits**2).sum(axis=1).mean() / 2 - log_scales.sum()

    def gap(params: jax.Array) -> jax.Array:
        means, log_scales = jnp.split(params, 2)
        ratios = jnp.exp(2 * log_scales) / spread**2
        return jnp.sum(((means - centre) / spread) ** 2 + ratios - 1 - jnp.log(ratios)) / 2

    return variational(loss, width, gap)


def poisson_equation() -> StreamCase:
    """A physics-informed network for u'' = −4π²·sin(2πx) with u(±1) = 0. f* is taken as 0."""

    def loss(layers: Layers, points: jax.Array) -> jax.Array:
        second = jax.grad(jax.grad(lambda x: (1 - x**2) * apply(layers, 2 * x[None])[0]))
        source = 4 * np.pi**2 * jnp.sin(2 * np.pi * points)
        return jnp.mean((jax.vmap(second)(points) + source) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size,), minval=-1)

    grid = (np.arange(2000) + 0.5) / 1000 - 1
    gap = jax.jit(lambda layers: loss(layers, grid))
    return StreamCase(hx.expectation(loss, sample), network(1, 16, 16, 1), gap, 1_000_000)


def friedman() -> StreamCase:
    """Friedman's first regression. The sixth column is noise, which the gap leaves out."""

    def loss(layers: Layers, rows: jax.Array) -> jax.Array:
        a, b, c, d, e, noise = rows.T
        y = 10 * jnp.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + noise - 14.5
        return jnp.mean((apply(layers, 3 * rows[:, :5] - 1.5)[:, 0] - y) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size, 6))

    clean = np.pad(sobol(5), [(0, 0), (0, 1)], constant_values=0.5)
    gap = jax.jit(lambda layers: loss(layers, clean))
    return StreamCase(hx.expectation(loss, sample), network(5, 14, 14, 1), gap, 1_000_000)


VARIATIONAL: dict[str, Callable[[], StreamCase]] = {
    "vi-unit": lambda: regression([1, 1, 1, 1, 1], "gaussian"),
    "vi-mixed": lambda: regression([0.1, 1, 1, 10, 30], "gaussian"),
    "vi-counts": lambda: regression([0.1, 1, 1, 5, 10], "poisson"),
    "vi-schools": eight_schools,
    "vi-many": many_means,
}
NETWORKS = {"poisson-equation": poisson_equation, "friedman": friedman}
EXPECTATIONS = VARIATIONAL | NETWORKS


def load(name: str, data: Path) -> StreamCase:
    if name in EXPECTATIONS:
        return EXPECTATIONS[name]()
    problem, start = finite_sums.PROBLEMS[name](data)
    gap = jax.jit(lambda params: problem.evaluate(params)[0] - finite_sums.LEAST[name])
    return StreamCase(problem, start, gap, 500_000)


def seeds(count: int) -> list[jax.Array]:
    return [jax.random.key(seed) for seed in range(count)]
