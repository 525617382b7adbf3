"""What each part of the two untuned optimizers is worth, in float64.

A cell is the median gap without the part, over the median gap with all parts. The last column
counts the runs that end over 30 times above that. A part is switched off by a traced flag, so one
compiled program serves them all.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from solver import print_head, print_row
from stream_runs import load, seeds

import hybrid_optax as hx
from hybrid_optax._transforms import step_rule, untuned
from hybrid_optax._transforms.newton import averages, preconditioner, step, weight

FAR = 30
# The constant or the function that holds each part, and the value that stands in for it.
PARTS: dict[str, dict[str, tuple[Any, str, Any]]] = {
    "hybrid_newton": {
        "Probes": (preconditioner, "_SHARE_OF_NOISE", 1.0),
        "Whitening the noise": (preconditioner, "_SHARE_OF_NOISE", 0.0),
        "Rank-one updates": (preconditioner, "_FASTEST_ROTATION", 0.0),
        "Equal scales for like units": (preconditioner, "_SAME_UNITS", 1.0),
        "Forgetting after long moves": (weight, "_NOISE_OF_CORRECTION", 0.0),
        "The test for bias": (weight, "_SIGNIFICANT", np.inf),
        "Pooling the batches": (weight, "_MOST_POOLED", 0.0),
        "Truncation and retreat": (averages, "_MOST_DEVIATIONS", 1e100),
        "Bold steps": (step, "_RELAXATIONS", 0.0),
        "Evenness": (step, "_evenness", 1.0),
        "Momentum": (step, "_MOST_MOMENTUM", 0.0),
        "The step for kinks": (step, "_LEAST_SMOOTH_SHARE", 0.0),
        "The trust radius": (step, "_GROWTH", 1e100),
    },
    "hybrid_sgd": {
        "Trusted share": (step_rule, "trusted_share", 1.0),
        "Evenness": (untuned, "_evenness", 1.0),
        "Kept share": (untuned, "_kept", 1.0),
        "The weight for kinks": (untuned, "_smooth", 1.0),
        "Age": (untuned, "_STALE_RATIO", np.inf),
        "Forgetting after long moves": (untuned, "_FORGETTING", 0.0),
        "Floor": (untuned, "_floor", 0.0),
        "Momentum": (untuned, "_MOST_MOMENTUM", 0.0),
    },
}
PROBLEMS = (
    *("cancer", "cancer-raw", "heavy-row", "rare-class", "far-start", "kinks", "digits"),
    *("vi-counts", "friedman"),
)


def switched(own: Any, is_off: jax.Array, other: Any) -> Any:
    if callable(own):
        return lambda *args: jnp.where(is_off, other, own(*args))
    return jnp.where(is_off, other, own)


@contextlib.contextmanager
def without(optimizer: str, number: jax.Array) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for own, (module, name, other) in enumerate(PARTS[optimizer].values(), 1):
            replacement = switched(getattr(module, name), number == own, other)
            stack.enter_context(mock.patch.object(module, name, replacement))
        yield


def measure(optimizer: str, name: str, args: argparse.Namespace) -> np.ndarray:
    """The gaps by part and seed. Row 0 has all parts."""
    case = load(name, args.data)
    run: Callable[..., Any] = case.runner(getattr(hx, optimizer), case.steps_of(optimizer))

    @jax.jit
    def ablated(number: jax.Array, key: jax.Array) -> Any:
        with without(optimizer, number):
            return run(key)

    runs = (functools.partial(ablated, number) for number in range(len(PARTS[optimizer]) + 1))
    return np.array([case.gaps(list(map(each, seeds(args.seeds)))) for each in runs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--optimizers", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=7)
    args = parser.parse_args()
    for optimizer in args.optimizers:
        gaps = np.array([measure(optimizer, name, args) for name in args.problems])
        ratios = gaps / np.median(gaps[:, :1], axis=2, keepdims=True)
        print_head(f"`{optimizer}()` without", *args.problems, "Far off")
        for part, own in zip(("Nothing", *PARTS[optimizer]), ratios.swapaxes(0, 1), strict=True):
            print_row(part, *(f"{x:.2g}" for x in np.median(own, axis=1)), np.sum(own > FAR))
        print()


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
