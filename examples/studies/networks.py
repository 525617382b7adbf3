"""`hybrid_soap()` beside tuned and untuned rivals, on networks in float32.

It takes batches of 80, at two gradients each, and the rivals batches of 128. A tuned rival clips
its gradients, and has a warm-up and a linear decay. Run nothing else beside the table of times.
"""

import argparse
import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from network_cases import CASES, MAIN, Case
from solver import print_head, print_row
from stream_runs import tune_rate

import hybrid_optax as hx

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import race

OURS, ABLATED, TUNING_SEEDS = "`hybrid_soap()`", "No correction", 2
TUNED, UNTUNED = ("Adam", "Muon", "SOAP"), ("Prodigy", "Schedule-free")
CORRECTION_FACTOR = "hybrid_optax._transforms.soap._Products.correction_factor"


class SoapLeaf(NamedTuple):
    mean: jax.Array
    square: jax.Array
    covariances: list[jax.Array | None]
    bases: list[jax.Array | None]


def scale_by_soap(
    b1: float = 0.95, b2: float = 0.99, interval: int = 5, max_axis: int = 256
) -> optax.GradientTransformation:
    """Adam in the eigenbases of each matrix's covariances (Vyas et al., arXiv:2409.11321)."""

    def rotate(array: jax.Array, bases: list[Any]) -> jax.Array:
        for axis, basis in enumerate(bases):
            if basis is not None:
                array = jnp.moveaxis(jnp.tensordot(array, basis, (axis, 0)), -1, axis)
        return array

    def start(x: jax.Array) -> SoapLeaf:
        bases = [jnp.eye(n) if n <= max_axis and x.ndim > 1 else None for n in x.shape]
        return SoapLeaf(0 * x, 0 * x, optax.tree.zeros_like(bases), bases)

    def observe(leaf: SoapLeaf, g: jax.Array) -> SoapLeaf:
        def covariance(axis: int, mean: jax.Array | None) -> jax.Array | None:
            rows = jnp.moveaxis(g, axis, 0).reshape(g.shape[axis], -1)
            return None if mean is None else b2 * mean + (1 - b2) * rows @ rows.T

        covariances = [covariance(*each) for each in enumerate(leaf.covariances)]
        return leaf._replace(mean=b1 * leaf.mean + (1 - b1) * g, covariances=covariances)

    def renew(leaf: SoapLeaf) -> SoapLeaf:
        bases = jax.tree.map(lambda mean: jnp.linalg.eigh(mean)[1], leaf.covariances)
        overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, leaf.bases, bases)
        return leaf._replace(bases=bases, square=rotate(leaf.square, overlaps))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        (count, leaves), (gradients, structure) = state, jax.tree.flatten(updates)
        leaves, steps = list(map(observe, leaves, gradients)), []
        leaves = jax.lax.cond(count % interval, lambda: leaves, lambda: list(map(renew, leaves)))
        for index, (leaf, g) in enumerate(zip(leaves, gradients, strict=True)):
            square = b2 * leaf.square + (1 - b2) * rotate(g, leaf.bases) ** 2
            step = rotate(leaf.mean, leaf.bases) / (1 - b1 ** (count + 1))
            step /= jnp.sqrt(square / (1 - b2 ** (count + 1))) + 1e-12
            steps.append((count > 0) * rotate(step, jax.tree.map(jnp.transpose, leaf.bases)))
            leaves[index] = leaf._replace(square=square)
        return jax.tree.unflatten(structure, steps), (count + 1, leaves)

    return optax.GradientTransformation(
        lambda params: (jnp.zeros([], int), list(map(start, jax.tree.leaves(params)))), update
    )


def optimizer(name: str, case: Case, rate: jax.Array, steps: jax.Array) -> Any:
    def schedule(count: jax.Array) -> jax.Array:
        return rate * jnp.minimum(30 * (count + 1), (steps - count) * 30 / 29) / steps

    tuned = {
        "Adam": optax.adamw(schedule, b2=0.99, weight_decay=case.weight_decay),
        "Muon": optax.contrib.muon(schedule),
        "SOAP": optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule)),
    }
    if name in tuned:
        return optax.chain(optax.clip_by_global_norm(1.0), tuned[name])
    untuned = {"Prodigy": optax.contrib.prodigy, "Schedule-free": optax.contrib.schedule_free_adamw}
    return optax.with_extra_args_support(untuned.get(name, hx.hybrid_soap)())


def runner(name: str, case: Case) -> tuple[Callable[..., Any], int]:
    """Returns a function from a seed, a rate and the steps to the params, and the usual steps."""
    batch_size, cost = (80, 160) if name in (OURS, ABLATED) else (128, 128)

    @jax.jit
    def run(seed: int, rate: float, steps: int) -> optax.Params:
        tx = optimizer(name, case, rate, steps)

        def step(index: jax.Array, carry: Any) -> Any:
            params, state = carry
            batch = case.sample(jax.random.fold_in(jax.random.key(seed), index), batch_size)

            def value_fn(params: optax.Params) -> jax.Array:
                return case.loss(params, batch)

            updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
            return optax.apply_updates(params, updates), state

        no_correction = mock.patch(CORRECTION_FACTOR, 0.0)
        with no_correction if name == ABLATED else contextlib.nullcontext():
            params, state = jax.lax.fori_loop(0, steps, step, (case.start, tx.init(case.start)))
        if name == "Schedule-free":
            return optax.contrib.schedule_free_eval_params(state, params)
        return params

    return run, case.gradients // cost


def error_of(case: Case, params: optax.Params) -> float:
    return np.nan_to_num(float(case.error(params)), nan=np.inf, posinf=np.inf)


def errors_of(name: str, case: Case, seeds: int) -> np.ndarray:
    run, steps = runner(name, case)
    error = functools.cache(lambda seed, rate: error_of(case, run(seed, rate, steps)))

    def tuning_error(rate: float) -> float:
        return np.log([error(seed, rate) for seed in range(TUNING_SEEDS)]).mean()

    rate = tune_rate(tuning_error, range(-4, -2))[1] if name in TUNED else 0.0
    return np.array([error(seed, rate) for seed in range(seeds)])


def at_equal_gradients(cases: dict[str, Case], seeds: int, many_seeds: int) -> None:
    others, rows = (*TUNED, *UNTUNED, ABLATED), []
    print_head("Case", OURS, f"Its worst of {many_seeds}", *others)
    for title, case in cases.items():
        ours = errors_of(OURS, case, many_seeds)
        medians = [np.median(errors_of(name, case, seeds)) for name in others]
        row = np.array([np.median(ours[:seeds]), ours.max(), *medians])
        print_row(title, *(f"{error:.2g}" for error in row))
        rows.append(row / row[0])
    print_row("Mean, over ours", *(f"{x:.2g}" for x in np.exp(np.log(rows).mean(axis=0))))


def at_equal_time(cases: dict[str, Case], seeds: int) -> None:
    """Our run has no horizon, so it is simply stopped when a rival's would end."""

    def short_run(run: Callable[..., Any], steps: int, seed: int) -> optax.Params:
        return run(seed, 1e-3, steps // 4)

    print("\nOur error when a rival's run would end, and the steps that we have taken by then")
    print_head("Case", *(f"{name}'s time" for name in TUNED))
    for title, case in cases.items():
        runs, cells = {name: runner(name, case) for name in (OURS, *TUNED)}, []
        times = race({name: functools.partial(short_run, *runs[name]) for name in runs}, 3)
        for name in TUNED:
            steps = round(runs[OURS][1] * times[name].median / times[OURS].median)
            errors = [error_of(case, runs[OURS][0](seed, 0.0, steps)) for seed in range(seeds)]
            cells.append(f"{np.median(errors):.2g}; {steps:,}")
        print_row(title, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(MAIN))
    parser.add_argument("--tables", nargs="+", default=["gradients", "time"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--many-seeds", type=int, default=20, help="for our worst error")
    parser.add_argument("--shrink", type=int, default=1, help="divides the gradients")
    args, cases = parser.parse_args(), {}
    for name in args.cases:
        case = CASES[name]()
        gradients = case.gradients // args.shrink
        cases[name] = case._replace(gradients=gradients, error=jax.jit(case.error))
    if "gradients" in args.tables:
        at_equal_gradients(cases, args.seeds, args.many_seeds)
    if "time" in args.tables:
        at_equal_time(cases, args.seeds)


if __name__ == "__main__":
    # XLA can then merge the closure's gradient at the params with the step's own.
    with jax.default_matmul_precision("highest"):
        main()
