"""`numpyro_optimizer()` and `fit_svi` on six models, from NumPyro's default start."""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import optax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState

import hybrid_optax as hx
from benchmarks.cases.posteriors import CASES
from benchmarks.harness import Command, print_head, print_row
from benchmarks.rivals import decaying, tune_rate

TUNING_SEEDS, RIVAL_STEPS_RATIO, ATOL = 3, 3, 0.5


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
    for make in (
        numpyro.optim.ClippedAdam,
        functools.partial(decaying, optax.adam, steps=rival_steps),
    ):
        _, rate = tune_rate(functools.partial(tuning_error, make), range(-4, -1))
        cells.append(f"{summary(excesses(make, rival_steps, args.seeds, rate))} at {rate:.1g}")
    print_row(name, case.allowance, *cells)


def until_converged(name: str, args: argparse.Namespace) -> None:
    case, rows = CASES[name], []
    model = case.load(args.data)
    for seed in range(args.fit_seeds):
        guide = case.guide(model)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            fit = hx.integrations.fit_svi(
                model, guide, jax.random.key(seed), atol=ATOL, max_steps=args.max_steps
            )
        excess = case.excess(model, guide, fit.params)
        rows.append((fit.converged, fit.state.optim_state[0], excess))
    converged, steps, excesses = map(np.array, zip(*rows, strict=True))
    print_row(
        name,
        converged.sum(),
        f"{np.median(steps):,.0f}",
        " ".join(f"{excess:.2g}" for excess in np.sort(excesses[converged])),
        " ".join(f"{excess:.2g}" for excess in np.sort(excesses[~converged])),
    )


def posteriors(command: Command) -> None:
    """A fit's excess is its negative ELBO, averaged over 300 draws, less a fixed reference value.

    It fails if that is not finite, or further from zero than the model's allowance: a guide that
    has collapsed can show a loss far below the optimum, through rounding.
    """
    command.add_argument("data", type=Path, help="the folder that holds posteriors/")
    command.add_subset("--models", CASES)
    command.add_argument("--seeds", type=int, default=24, help="with a fixed number of steps")
    command.add_argument("--steps", type=int, default=3000)
    command.add_argument("--fit-seeds", type=int, default=12, help="for fit_svi")
    command.add_argument("--max-steps", type=int, default=20_000, help="for fit_svi")
    args = command.parse()
    if args.seeds:
        print(f"Failures of {args.seeds}; median excess; worst excess")
        print_head("Model", "Allowance", "`numpyro_optimizer()`", "`ClippedAdam`", "Decaying Adam")
        for name in args.models:
            with_fixed_steps(name, args)
    if args.fit_seeds:
        print(f"\nfit_svi with atol={ATOL}, on {args.fit_seeds} seeds")
        print_head("Model", "Converged", "Steps", "Their excesses", "The others'")
        for name in args.models:
            until_converged(name, args)
