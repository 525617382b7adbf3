"""Objectives that are true expectations: variational fits, and two networks on fresh points.

Turn on float64 before you build one. Their gaps are closed forms, or means on a Sobol sequence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.stats
from network_cases import Layers, apply, network

import hybrid_optax as hx


class Expectation(NamedTuple):
    """`gap(params)` is f − f*."""

    loss: Callable[[Any, jax.Array], jax.Array]
    sample: Callable[[jax.Array, int], jax.Array]
    start: optax.Params
    gap: Callable[[Any], jax.Array]

    @property
    def problem(self) -> hx.Problem:
        return hx.expectation(self.loss, self.sample)


def sobol(width: int) -> np.ndarray:
    return scipy.stats.qmc.Sobol(width, seed=0).random_base2(15)


def mean_field(energy: Callable[[jax.Array], jax.Array], width: int) -> Expectation:
    """The negative ELBO of a normal guide. Its params are the means, then the log scales."""

    def loss(params: jax.Array, normals: jax.Array) -> jax.Array:
        means, log_scales = jnp.split(params, 2)
        return jax.vmap(energy)(means + normals * jnp.exp(log_scales)).mean() - log_scales.sum()

    start = jnp.repeat(jnp.array([0, np.log(0.1)]), width)
    normals = scipy.stats.norm.ppf(sobol(width))
    both = jax.jit(jax.value_and_grad(loss))
    least = scipy.optimize.minimize(both, start, (normals,), "BFGS", jac=True).fun

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.normal(key, (size, width))

    return Expectation(loss, sample, start, lambda params: loss(params, normals) - least)


def regression(units: list[float], family: str) -> Expectation:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, len(units))) * units
    truth = X @ (rng.normal(size=len(units)) / units)
    y = rng.poisson(np.exp(truth / 2)) if family == "poisson" else truth + rng.normal(size=200)

    def energy(w: jax.Array) -> jax.Array:
        z = jnp.asarray(X) @ w
        misfits = jnp.exp(z) - y * z if family == "poisson" else (z - y) ** 2 / 2
        return misfits.sum() + w @ w / 200

    return mean_field(energy, len(units))


def eight_schools() -> Expectation:
    """Rubin's data, with a half-Cauchy prior on the spread and effects that are not centred."""
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def energy(w: jax.Array) -> jax.Array:
        mean, log_spread, offsets = w[0], w[1], w[2:]
        misfits = (mean + jnp.exp(log_spread) * offsets - effects) / errors
        prior = mean**2 / 50 + jnp.log1p(jnp.exp(2 * log_spread) / 25) - log_spread
        return prior + (misfits @ misfits + offsets @ offsets) / 2

    return mean_field(energy, 10)


def many_means(width: int = 1000) -> Expectation:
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

    start = jnp.repeat(jnp.array([0, np.log(0.1)]), width)
    return Expectation(loss, lambda key, size: jax.random.normal(key, (size, width)), start, gap)


def poisson_equation() -> Expectation:
    """A physics-informed network for u'' = −4π²·sin(2πx) with u(±1) = 0. f* is taken as 0."""

    def loss(layers: Layers, points: jax.Array) -> jax.Array:
        second = jax.grad(jax.grad(lambda x: (1 - x**2) * apply(layers, 2 * x[None])[0]))
        source = 4 * np.pi**2 * jnp.sin(2 * np.pi * points)
        return jnp.mean((jax.vmap(second)(points) + source) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size,), minval=-1)

    grid = (np.arange(2000) + 0.5) / 1000 - 1
    return Expectation(loss, sample, network(1, 16, 16, 1), lambda layers: loss(layers, grid))


def friedman() -> Expectation:
    """Friedman's first regression. The sixth column is noise, which the gap leaves out."""

    def loss(layers: Layers, rows: jax.Array) -> jax.Array:
        a, b, c, d, e, noise = rows.T
        y = 10 * jnp.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + noise - 14.5
        return jnp.mean((apply(layers, 3 * rows[:, :5] - 1.5)[:, 0] - y) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size, 6))

    clean = np.pad(sobol(5), [(0, 0), (0, 1)], constant_values=0.5)
    return Expectation(loss, sample, network(5, 14, 14, 1), lambda layers: loss(layers, clean))


VARIATIONAL: dict[str, Callable[[], Expectation]] = {
    "vi-unit": lambda: regression([1, 1, 1, 1, 1], "gaussian"),
    "vi-mixed": lambda: regression([0.1, 1, 1, 10, 30], "gaussian"),
    "vi-counts": lambda: regression([0.1, 1, 1, 5, 10], "poisson"),
    "vi-schools": eight_schools,
    "vi-many": many_means,
}
NETWORKS = {"poisson-equation": poisson_equation, "friedman": friedman}
