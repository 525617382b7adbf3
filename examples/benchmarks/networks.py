"""Small networks: `hybrid_soap()` beside its rivals, and the estimators with a learning rate."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import hybrid_optax as hx
from benchmarks.cases.networks import CASES, MAIN, NetworkCase
from benchmarks.harness import Command, infinite_if_nan, print_head, print_row, race
from benchmarks.rivals import scale_by_soap, tune_rate

OURS, ABLATED, TUNING_SEEDS = "`hybrid_soap()`", "No correction", 2
TUNED, UNTUNED = ("Adam", "Muon", "SOAP"), ("Prodigy", "Schedule-free")
CORRECTION_FACTOR = "hybrid_optax._transforms.soap._Products.correction_factor"


def optimizer(name: str, case: NetworkCase, rate: jax.Array, steps: jax.Array) -> Any:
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


def runner(name: str, case: NetworkCase) -> tuple[Callable[..., Any], int]:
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


def error_of(case: NetworkCase, params: optax.Params) -> float:
    return infinite_if_nan(float(case.error(params)))


def errors_of(name: str, case: NetworkCase, seeds: int) -> np.ndarray:
    run, steps = runner(name, case)
    error = functools.cache(lambda seed, rate: error_of(case, run(seed, rate, steps)))

    def tuning_error(rate: float) -> float:
        return np.log([error(seed, rate) for seed in range(TUNING_SEEDS)]).mean()

    rate = tune_rate(tuning_error, range(-4, -2))[1] if name in TUNED else 0.0
    return np.array([error(seed, rate) for seed in range(seeds)])


def at_equal_gradients(cases: dict[str, NetworkCase], seeds: int, many_seeds: int) -> None:
    others, rows = (*TUNED, *UNTUNED, ABLATED), []
    print_head("Case", OURS, f"Its worst of {many_seeds}", *others)
    for title, case in cases.items():
        ours = errors_of(OURS, case, many_seeds)
        medians = [np.median(errors_of(name, case, seeds)) for name in others]
        row = np.array([np.median(ours[:seeds]), ours.max(), *medians])
        print_row(title, *(f"{error:.2g}" for error in row))
        rows.append(row / row[0])
    print_row("Mean, over ours", *(f"{x:.2g}" for x in np.exp(np.log(rows).mean(axis=0))))


def at_equal_time(cases: dict[str, NetworkCase], seeds: int) -> None:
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


# At this precision, XLA can merge the closure's gradient at the params with the step's own.
@jax.default_matmul_precision("highest")
def networks(command: Command) -> None:
    """`hybrid_soap()` takes batches of 80, at two gradients each, and its rivals batches of 128.

    A tuned rival clips its gradients, and has a warm-up and a linear decay. Run nothing else beside
    the table of times.
    """
    command.add_argument("--cases", nargs="+", choices=CASES, default=list(MAIN))
    command.add_subset("--tables", ["gradients", "time"])
    command.add_argument("--seeds", type=int, default=5)
    command.add_argument("--many-seeds", type=int, default=20, help="for our worst error")
    command.add_argument("--shrink", type=int, default=1, help="divides the gradients")
    args, cases = command.parse(), {}
    for name in args.cases:
        case = CASES[name]()
        gradients = case.gradients // args.shrink
        cases[name] = case._replace(gradients=gradients, error=jax.jit(case.error))
    if "gradients" in args.tables:
        at_equal_gradients(cases, args.seeds, args.many_seeds)
    if "time" in args.tables:
        at_equal_time(cases, args.seeds)


BATCH_SIZE = 32
SGD_RATES, ADAM_RATES = np.geomspace(0.01, 3, 6), np.geomspace(3e-4, 0.1, 6)
BETAS = [0.0, 0.5, 0.9, 0.99]
# Gradients a step, the optimizer from a rate and a second setting, and the values of both.
ESTIMATORS: dict[str, tuple[int, Callable[..., Any], Any, Any]] = {
    "momentum": (1, optax.sgd, SGD_RATES, BETAS),
    "adam": (1, optax.adam, ADAM_RATES, BETAS),
    "hybrid_sgd": (3, hx.hybrid_sgd, SGD_RATES, [0.3, 0.5, 0.9, 0.99]),
    "storm": (2, hx.storm, 5 * SGD_RATES, [0.1, 1.0, 10.0, 100.0]),
    "mars": (2, hx.mars, ADAM_RATES, [0.5, 0.9, 0.95, 0.99]),
    "mars_approximate": (
        1,
        lambda rate, b1: hx.mars(rate, b1, approximate=True),
        ADAM_RATES,
        [0.5, 0.9, 0.95, 0.99],
    ),
}


def digits_loss(params: Any, batch: Any) -> jax.Array:
    logits = jnp.tanh(batch[0] @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
    return losses.mean() + 1e-3 / 2 * optax.tree.norm(params, squared=True)


def print_tuned(name: str, problem: Any, epochs: int) -> None:
    cost, make, rates, others = ESTIMATORS[name]
    steps = 1 + (epochs * problem.size - BATCH_SIZE) // (cost * BATCH_SIZE)

    def make_method(rate: float, other: float) -> hx.Method:
        schedule = optax.linear_schedule(rate, 0, steps)
        return hx.Method(make(schedule, other), steps, BATCH_SIZE)

    first, second = jax.random.split(jax.random.key(0))
    params = {
        "w1": jax.random.normal(first, (64, 64)) / 8,
        "b1": jnp.zeros(64),
        "w2": jax.random.normal(second, (64, 10)) / 8,
        "b2": jnp.zeros(10),
    }

    def sweep(seed: int, configs: Any, num_seeds: int) -> hx.SweepResult:
        key = jax.random.key(seed)
        return hx.sweep(make_method, problem, params, key, configs, num_seeds, 1)

    best = sweep(1, hx.grid(rate=rates, other=others), 2).best().config
    again = sweep(2, hx.grid(**best), 5)
    losses = again.history.loss[0, :, -1]
    print_row(
        name,
        cost,
        f"{best['rate']:.2g}, {best['other']:g}",
        again.history.grad_evals[0, 0, -1],
        f"{np.median(losses):.4f} ({losses.min():.4f}-{losses.max():.4f})",
    )


def estimators(command: Command) -> None:
    """The estimators beside momentum and Adam, on a 64-64-10 tanh network of digits.

    Each has the same budget of gradients and a sweep of 24 settings. The one with the lowest loss
    is then run again on fresh seeds, which the table reports.
    """
    command.add_argument("--epochs", type=int, default=60)
    command.add_subset("--optimizers", ESTIMATORS)
    args = command.parse()
    images, labels = load_digits(return_X_y=True)
    training = np.arange(len(labels)) % 5 != 0
    problem = hx.finite_sum(digits_loss, (images[training] / 16, labels[training]))
    print_head("Optimizer", "Gradients a step", "Best setting", "Spent", "Training loss")
    for name in args.optimizers:
        print_tuned(name, problem, args.epochs)
