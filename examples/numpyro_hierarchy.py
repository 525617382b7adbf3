"""A hierarchical regression on raw columns, fitted by NumPyro's SVI with no learning rate.

The table is Grunfeld's, which statsmodels ships: investment by 11 firms over 20 years, against
market value and capital stock, all in millions of dollars. Each firm has an intercept of its own.
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from statsmodels.datasets import grunfeld

from hybrid_optax.integrations import numpyro_optimizer

TABLE = grunfeld.load_pandas().data
FIRMS = np.unique(TABLE["firm"], return_inverse=True)[1]
COLUMNS, INVESTMENT = TABLE[["value", "capital"]].to_numpy(), TABLE["invest"].to_numpy()
SITES = ("slopes", "level", "spread", "noise", "intercepts")


def model() -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([2]).to_event(1))
    level = numpyro.sample("level", dist.Normal(0, 500))
    spread = numpyro.sample("spread", dist.LogNormal(4, 1))
    noise = numpyro.sample("noise", dist.LogNormal(4, 1))
    with numpyro.plate("firms", FIRMS.max() + 1):
        intercepts = numpyro.sample("intercepts", dist.Normal(level, spread))
    with numpyro.plate("rows", len(FIRMS)):
        mean = intercepts[FIRMS] + COLUMNS @ slopes
        numpyro.sample("investment", dist.Normal(mean, noise), obs=INVESTMENT)


def as_matrix(samples: dict[str, jax.Array]) -> np.ndarray:
    return np.column_stack([samples[site] for site in SITES])


def by_nuts() -> np.ndarray:
    sampler = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    return as_matrix(sampler.get_samples())


def by_svi(optimizer: object, steps: int, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """For each seed, the negative ELBO on fresh draws, and the means of the guide."""
    guide, fresh = autoguide.AutoNormal(model), jax.random.key(1905)
    svi = SVI(model, guide, optimizer, Trace_ELBO())

    @jax.jit
    def fitted(state: object) -> tuple[jax.Array, dict[str, jax.Array]]:
        params = svi.get_params(
            jax.lax.scan(lambda own, _: svi.update(own), state, length=steps)[0]
        )
        draws = Predictive(guide, params=params, num_samples=4000)(fresh)
        return Trace_ELBO(4000).loss(fresh, params, model, guide), draws

    fits = [fitted(svi.init(jax.random.key(seed))) for seed in range(seeds)]
    return np.array([loss for loss, _ in fits]), np.array([as_matrix(x).mean(0) for _, x in fits])


def compare(steps: int, rates: list[float], seeds: int) -> dict[str, np.ndarray]:
    """For each seed, the negative ELBO and the largest distance from a mean of NUTS.

    The distance is in posterior standard deviations. Adam takes three times the steps, since one of
    ours costs three gradients.
    """
    posterior, runs = by_nuts(), {"numpyro_optimizer()": (numpyro_optimizer(), steps)}
    for rate in rates:
        runs[f"Adam, {rate:g}"] = optax.adam(optax.linear_schedule(rate, 0, 3 * steps)), 3 * steps

    scores = {}
    for name, run in runs.items():
        losses, means = by_svi(*run, seeds)
        distances = abs(means - posterior.mean(axis=0)) / posterior.std(axis=0)
        scores[name] = np.column_stack([losses, distances.max(axis=1)])
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.01, 0.1, 0.3, 1, 3, 10])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    print(
        "| Optimizer | Negative ELBO | Its worst | Distance from NUTS's means |\n|---|---|---|---|"
    )
    for name, scores in compare(args.steps, args.rates, args.seeds).items():
        scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
        (loss, distance), worst = np.median(scores, axis=0), scores[:, 0].max()
        print(f"| {name} | {loss:.1f} | {worst:.1f} | {distance:.2f} |")


if __name__ == "__main__":
    main()
