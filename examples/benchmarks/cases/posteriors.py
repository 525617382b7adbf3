"""Six NumPyro models of public data in its own units. `FOLDER/posteriors` holds the data."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import Trace_ELBO, autoguide


def latent(name: str, prior: dist.Distribution, size: int) -> jax.Array:
    return numpyro.sample(name, prior.expand([size]).to_event(1))


def observe(likelihood: dist.Distribution, y: jax.Array) -> None:
    numpyro.sample("y", likelihood.expand(y.shape).to_event(1), obs=y)


def regression(X: jax.Array, y: jax.Array, prior_scale: Any, noise_scale: float) -> None:
    beta = latent("beta", dist.Normal(0, prior_scale), X.shape[1])
    observe(dist.Normal(X @ beta, numpyro.sample("sigma", dist.HalfCauchy(noise_scale))), y)


def with_intercept(*columns: jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(columns[0])), *columns])


def earnings(table: dict[str, jax.Array]) -> None:
    """Dollars, regressed on inches and sex."""
    regression(with_intercept(table["height"], table["male"]), table["earn"], 1e5, 1e4)


def kidiq(table: dict[str, jax.Array]) -> None:
    """A child's test score, regressed on the mother's schooling, her IQ and their product."""
    school, iq = table["mom_hs"], table["mom_iq"]
    regression(with_intercept(school, iq, school * iq), table["kid_score"], 100.0, 2.5)


def mixture(table: dict[str, jax.Array]) -> None:
    """Three normals, for the minutes between eruptions of Old Faithful."""
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
    parts = dist.Normal(latent("mu", dist.Normal(70, 20), 3), latent("sd", dist.LogNormal(2, 1), 3))
    observe(dist.MixtureSameFamily(dist.Categorical(weights), parts), 1.0 * table["waiting"])


def diamonds(table: dict[str, jax.Array]) -> None:
    """Log prices, regressed on 24 strongly correlated columns."""
    regression(table["X"], table["Y"], jnp.ones(25).at[0].set(10), 10.0)


def radon(table: dict[str, jax.Array]) -> None:
    """A centred intercept and slope for each of Minnesota's 85 counties."""
    mu, tau = latent("mu", dist.Normal(0, 10), 3), latent("tau", dist.HalfNormal(1), 3)
    a, b = latent("a", dist.Normal(mu[0], tau[0]), 85), latent("b", dist.Normal(mu[1], tau[1]), 85)
    county = table["county_idx"] - 1
    mean = a[county] + b[county] * table["floor_measure"] + mu[2] * table["log_uppm"]
    observe(dist.Normal(mean, tau[2]), table["log_radon"])


def volatility(table: dict[str, jax.Array]) -> None:
    """A random walk of the log volatility of 1,500 daily returns of the S&P 500."""
    step, nu = (
        numpyro.sample("step", dist.Exponential(10)),
        numpyro.sample("nu", dist.Gamma(2, 0.1)),
    )
    h = numpyro.sample("h", dist.GaussianRandomWalk(step, len(table["returns"])))
    observe(dist.StudentT(nu, 0, jnp.exp(h)), table["returns"])


class PosteriorCase(NamedTuple):
    """`least` is the reference negative ELBO, and `allowance` the excess that a fit may have."""

    model: Callable[[dict[str, jax.Array]], None]
    file: str
    guide: Callable[[Callable[[], None]], Any]
    least: float
    allowance: float

    def load(self, data: Path) -> Callable[[], None]:
        columns = json.loads((data / "posteriors" / f"{self.file}.json").read_text())
        table = {name: jnp.asarray(x) for name, x in columns.items() if isinstance(x, list)}
        return functools.partial(self.model, table)

    def excess(self, model: Callable[[], None], guide: Any, params: optax.Params) -> jax.Array:
        keys = jax.random.split(jax.random.key(99), 300)
        losses = jax.lax.map(lambda key: Trace_ELBO().loss(key, params, model, guide), keys)
        return jnp.nan_to_num(jnp.mean(losses - self.least), nan=jnp.inf, posinf=jnp.inf)


# The mixture has a local minimum 55 above the least. The other large allowances are about what
# tuned Adam leaves.
CASES = {
    "earnings": PosteriorCase(earnings, "earnings", autoguide.AutoNormal, 13432.13, 1),
    "kidiq": PosteriorCase(kidiq, "kidiq", autoguide.AutoMultivariateNormal, 1895.07, 1),
    "mixture": PosteriorCase(mixture, "faithful", autoguide.AutoNormal, 1052.55, 60),
    "diamonds": PosteriorCase(diamonds, "diamonds", autoguide.AutoMultivariateNormal, -3083, 320),
    "radon": PosteriorCase(radon, "radon_mn", autoguide.AutoLowRankMultivariateNormal, 1048.6, 2),
    "volatility": PosteriorCase(volatility, "sp500", autoguide.AutoNormal, 2454.4, 8),
}
