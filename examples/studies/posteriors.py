"""Six NumPyro models of public data in its own units, fitted from NumPyro's default start.

A fit's excess is its negative ELBO, averaged over 300 draws, less a fixed reference value.
It fails if that is not finite, or further from zero than the model's allowance: a guide that has
collapsed can show a loss far below the optimum, through rounding. Everything is in float32.
"""

import argparse
import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO, autoguide
from numpyro.infer.svi import SVIState
from solver import print_head, print_row
from stream_runs import decaying_adam, tune_rate

import hybrid_optax as hx

Model = Callable[[], None]
Table = dict[str, jax.Array]
TUNING_SEEDS, RIVAL_STEPS_RATIO, ATOL = 3, 3, 0.5


def latent(name: str, prior: dist.Distribution, size: int) -> jax.Array:
    return numpyro.sample(name, prior.expand([size]).to_event(1))


def observe(likelihood: dist.Distribution, y: jax.Array) -> None:
    numpyro.sample("y", likelihood.expand(y.shape).to_event(1), obs=y)


def regression(X: jax.Array, y: jax.Array, prior_scale: Any, noise_scale: float) -> None:
    beta = latent("beta", dist.Normal(0, prior_scale), X.shape[1])
    observe(dist.Normal(X @ beta, numpyro.sample("sigma", dist.HalfCauchy(noise_scale))), y)


def with_intercept(*columns: jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(columns[0])), *columns])


def earnings(table: Table) -> None:
    """Dollars, regressed on inches and sex."""
    regression(with_intercept(table["height"], table["male"]), table["earn"], 1e5, 1e4)


def kidiq(table: Table) -> None:
    """A child's test score, regressed on the mother's schooling, her IQ and their product."""
    school, iq = table["mom_hs"], table["mom_iq"]
    regression(with_intercept(school, iq, school * iq), table["kid_score"], 100.0, 2.5)


def mixture(table: Table) -> None:
    """Three normals, for the minutes between eruptions of Old Faithful."""
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
    parts = dist.Normal(latent("mu", dist.Normal(70, 20), 3), latent("sd", dist.LogNormal(2, 1), 3))
    observe(dist.MixtureSameFamily(dist.Categorical(weights), parts), 1.0 * table["waiting"])


def diamonds(table: Table) -> None:
    """Log prices, regressed on 24 strongly correlated columns."""
    regression(table["X"], table["Y"], jnp.ones(25).at[0].set(10), 10.0)


def radon(table: Table) -> None:
    """A centred intercept and slope for each of Minnesota's 85 counties."""
    mu, tau = latent("mu", dist.Normal(0, 10), 3), latent("tau", dist.HalfNormal(1), 3)
    a, b = latent("a", dist.Normal(mu[0], tau[0]), 85), latent("b", dist.Normal(mu[1], tau[1]), 85)
    county = table["county_idx"] - 1
    mean = a[county] + b[county] * table["floor_measure"] + mu[2] * table["log_uppm"]
    observe(dist.Normal(mean, tau[2]), table["log_radon"])


def volatility(table: Table) -> None:
    """A random walk of the log volatility of 1,500 daily returns of the S&P 500."""
    step, nu = (
        numpyro.sample("step", dist.Exponential(10)),
        numpyro.sample("nu", dist.Gamma(2, 0.1)),
    )
    h = numpyro.sample("h", dist.GaussianRandomWalk(step, len(table["returns"])))
    observe(dist.StudentT(nu, 0, jnp.exp(h)), table["returns"])


class Case(NamedTuple):
    """`least` is the reference negative ELBO, and `allowance` the excess that a fit may have."""

    model: Callable[[Table], None]
    file: str
    guide: Callable[[Model], Any]
    least: float
    allowance: float

    def load(self, data: Path) -> Model:
        columns = json.loads((data / "posteriors" / f"{self.file}.json").read_text())
        table = {name: jnp.asarray(x) for name, x in columns.items() if isinstance(x, list)}
        return functools.partial(self.model, table)

    def excess(self, model: Model, guide: Any, params: optax.Params) -> jax.Array:
        keys = jax.random.split(jax.random.key(99), 300)
        losses = jax.lax.map(lambda key: Trace_ELBO().loss(key, params, model, guide), keys)
        return jnp.nan_to_num(jnp.mean(losses - self.least), nan=jnp.inf, posinf=jnp.inf)


# The mixture has a local minimum 55 above the least. The other large allowances are about what
# tuned Adam leaves.
CASES = {
    "earnings": Case(earnings, "earnings", autoguide.AutoNormal, 13432.13, 1),
    "kidiq": Case(kidiq, "kidiq", autoguide.AutoMultivariateNormal, 1895.07, 1),
    "mixture": Case(mixture, "faithful", autoguide.AutoNormal, 1052.55, 60),
    "diamonds": Case(diamonds, "diamonds", autoguide.AutoMultivariateNormal, -3083, 320),
    "radon": Case(radon, "radon_mn", autoguide.AutoLowRankMultivariateNormal, 1048.6, 2),
    "volatility": Case(volatility, "sp500", autoguide.AutoNormal, 2454.4, 8),
}


def with_fixed_steps(name: str, args: argparse.Namespace) -> None:
    case, rival_steps = CASES[name], RIVAL_STEPS_RATIO * args.steps
    model, starts = case.load(args.data), []
    for seed in range(args.seeds):  # A guide draws its start once, so each seed needs a new one.
        svi = SVI(model, case.guide(model), optax.identity(), Trace_ELBO())
        state = svi.init(jax.random.key(seed))
        starts.append((svi.optim.get_params(state.optim_state), state.rng_key))

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def excess(make: Callable[[float], Any], steps: int, rate: float, start: Any) -> jax.Array:
        own = SVI(model, svi.guide, make(rate), Trace_ELBO())
        own.constrain_fn = svi.constrain_fn
        state = SVIState(own.optim.init(start[0]), None, start[1])
        state = jax.lax.scan(lambda state, _: own.update(state), state, length=steps)[0]
        return case.excess(model, svi.guide, own.get_params(state))

    def excesses(make: Callable[[float], Any], steps: int, seeds: int, rate: float) -> np.ndarray:
        return np.array([excess(make, steps, rate, start) for start in starts[:seeds]])

    def summary(found: np.ndarray) -> str:
        failures = np.sum(~(abs(found) <= case.allowance))
        return f"{failures}; {np.median(found):.2g}; {found[abs(found).argmax()]:.2g}"

    def tuning_error(make: Callable[[float], Any], rate: float) -> float:
        return np.median(abs(excesses(make, rival_steps, TUNING_SEEDS, rate)))

    ours = excesses(lambda _: hx.integrations.numpyro_optimizer(), args.steps, args.seeds, 0.0)
    cells = [summary(ours)]
    for make in (numpyro.optim.ClippedAdam, functools.partial(decaying_adam, steps=rival_steps)):
        _, rate = tune_rate(functools.partial(tuning_error, make), range(-4, -1))
        cells.append(f"{summary(excesses(make, rival_steps, args.seeds, rate))} at {rate:.1g}")
    print_row(name, case.allowance, *cells)


def until_converged(name: str, args: argparse.Namespace) -> None:
    case, rows = CASES[name], []
    model = case.load(args.data)
    for seed in range(args.fit_seeds):
        guide, began = case.guide(model), time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            fit = hx.integrations.fit_svi(
                model, guide, jax.random.key(seed), atol=ATOL, max_steps=args.max_steps
            )
        seconds, excess = time.perf_counter() - began, case.excess(model, guide, fit.params)
        rows.append((fit.converged, fit.state.optim_state[0], excess, seconds))
    converged, steps, excesses, seconds = map(np.array, zip(*rows, strict=True))
    print_row(
        name,
        converged.sum(),
        f"{np.median(steps):,.0f}",
        " ".join(f"{excess:.2g}" for excess in np.sort(excesses[converged])),
        " ".join(f"{excess:.2g}" for excess in np.sort(excesses[~converged])),
        f"{seconds[0]:.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds posteriors/")
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=24, help="with a fixed number of steps")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--fit-seeds", type=int, default=12, help="for fit_svi")
    parser.add_argument("--max-steps", type=int, default=20_000, help="for fit_svi")
    args = parser.parse_args()
    if args.seeds:
        print(f"Failures of {args.seeds}; median excess; worst excess")
        print_head("Model", "Allowance", "`numpyro_optimizer()`", "`ClippedAdam`", "Decaying Adam")
        for name in args.models:
            with_fixed_steps(name, args)
    if args.fit_seeds:
        print(f"\nfit_svi with atol={ATOL}, on {args.fit_seeds} seeds")
        print_head("Model", "Converged", "Steps", "Their excesses", "The others'", "First fit, s")
        for name in args.models:
            until_converged(name, args)


if __name__ == "__main__":
    main()
