"""The estimators against momentum and Adam: a 64-64-10 tanh network on scikit-learn's digits.

Each optimizer has the same budget of gradient evaluations and a sweep of 24 settings. The one
with the lowest training loss is then run again on fresh seeds, which the table reports.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import hybrid_optax as hx

BATCH_SIZE = 32
SGD_RATES, ADAM_RATES = np.geomspace(0.01, 3, 6), np.geomspace(3e-4, 0.1, 6)
BETAS = [0.0, 0.5, 0.9, 0.99]

# Gradients a step, the optimizer from a rate and a second setting, and the values of both.
OPTIMIZERS: dict[str, tuple[int, Callable[..., Any], Any, Any]] = {
    "momentum": (1, optax.sgd, SGD_RATES, BETAS),
    "adam": (1, optax.adam, ADAM_RATES, BETAS),
    "hybrid_sgd": (3, hx.hybrid_sgd, SGD_RATES, [0.3, 0.5, 0.9, 0.99]),
    "hybrid_into_adam": (
        3,
        lambda rate, beta: optax.chain(hx.scale_by_hybrid(beta), optax.adam(rate)),
        ADAM_RATES,
        [0.3, 0.5, 0.9, 0.99],
    ),
    "storm": (2, hx.storm, 5 * SGD_RATES, [0.1, 1.0, 10.0, 100.0]),
    "mars": (2, hx.mars, ADAM_RATES, [0.5, 0.9, 0.95, 0.99]),
    "mars_approximate": (
        1,
        lambda rate, b1: hx.mars(rate, b1, approximate=True),
        ADAM_RATES,
        [0.5, 0.9, 0.95, 0.99],
    ),
}


def logits(params: Any, images: jax.Array) -> jax.Array:
    return jnp.tanh(images @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def loss(params: Any, batch: Any) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(logits(params, batch[0]), batch[1])
    return losses.mean() + 1e-3 / 2 * optax.tree.norm(params, squared=True)


def accuracy(data: Any, params: Any) -> jax.Array:
    return jnp.mean(logits(params, data[0]).argmax(axis=1) == data[1])


def table_row(name: str, problem: Any, test: Any, epochs: int) -> str:
    cost, optimizer, rates, others = OPTIMIZERS[name]
    steps = 1 + (epochs * problem.size - BATCH_SIZE) // (cost * BATCH_SIZE)

    def make_method(rate: float, other: float) -> hx.Method:
        schedule = optax.linear_schedule(rate, 0, steps)
        return hx.Method(optimizer(schedule, other), steps, BATCH_SIZE)

    first, second = jax.random.split(jax.random.key(0))
    params = {
        "w1": jax.random.normal(first, (64, 64)) / 8,
        "b1": jnp.zeros(64),
        "w2": jax.random.normal(second, (64, 10)) / 8,
        "b2": jnp.zeros(10),
    }
    metrics = {"accuracy": jax.tree_util.Partial(accuracy, test)}

    def sweep(seed: int, configs: Any, num_seeds: int) -> hx.SweepResult:
        key = jax.random.key(seed)
        return hx.sweep(make_method, problem, params, key, configs, num_seeds, 1, metrics=metrics)

    best = sweep(1, hx.grid(rate=rates, other=others), 2).best().config
    again = sweep(2, hx.grid(**best), 5)
    losses = again.history.loss[0, :, -1]
    return (
        f"| {name} | {cost} | {best['rate']:.2g}, {best['other']:g} "
        f"| {again.history.grad_evals[0, 0, -1]} "
        f"| {np.median(losses):.4f} ({losses.min():.4f}-{losses.max():.4f}) "
        f"| {again.scores('accuracy')[0]:.3f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    args = parser.parse_args()
    images, labels = load_digits(return_X_y=True)
    held_out = np.arange(len(labels)) % 5 == 0
    problem = hx.finite_sum(loss, (images[~held_out] / 16, labels[~held_out]))
    test = (images[held_out] / 16, labels[held_out])
    print("| Optimizer | Gradients a step | Best setting | Spent | Training loss | Test accuracy |")
    print("|---|---|---|---|---|---|")
    for name in args.optimizers:
        print(table_row(name, problem, test, args.epochs), flush=True)


if __name__ == "__main__":
    main()
