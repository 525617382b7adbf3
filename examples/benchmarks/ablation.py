"""How much each part of `hybrid_newton()` and `hybrid_sgd()` contributes.

A traced flag switches each part off, so one compiled program serves all rows.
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

import hybrid_optax as hx
from benchmarks.cases.streams import load, seeds
from benchmarks.harness import Command, print_head, print_row
from hybrid_optax._transforms import sgd, step_rule
from hybrid_optax._transforms.newton import preconditioner, step, weight

FAR_OFF_RATIO = 30
# For each part: the module and name of the constant or function that implements it, and the value
# that switches it off.
PARTS: dict[str, dict[str, tuple[Any, str, Any]]] = {
    "hybrid_newton": {
        "Hessian probes": (preconditioner, "_NOISE_WEIGHT", 1.0),
        "Whitening the noise": (preconditioner, "_NOISE_WEIGHT", 0.0),
        "Rank-one updates": (preconditioner, "_MAX_RANK_ONE_RATE", 0.0),
        "Treating similar scales as equal": (preconditioner, "_EQUAL_SCALE_RATIO", 1.0),
        "Forgetting after long moves": (weight, "_CORRECTION_NOISE", 0.0),
        "The test for bias": (weight, "_BIAS_THRESHOLD", np.inf),
        "Pooling the batches": (weight, "_MAX_SECOND_BATCH_WEIGHT", 0.0),
        "Truncation and backtracking": (preconditioner, "_MAX_STANDARD_ERRORS", 1e100),
        "Longer steps to track v": (step, "_TRACKING_SPEED", 0.0),
        "Effective sample fraction": (step, "_effective_sample_fraction", 1.0),
        "Momentum": (step, "_MAX_MOMENTUM", 0.0),
        "Detecting a non-smooth loss": (step, "_SMOOTH_THRESHOLD", 0.0),
        "The trust radius": (step, "_RADIUS_GROWTH", 1e100),
    },
    "hybrid_sgd": {
        "Clipping the correction": (step_rule, "correction_clip_factor", 1.0),
        "Effective sample fraction": (sgd, "_effective_sample_fraction", 1.0),
        "Retained curvature": (sgd, "_retained_curvature", 1.0),
        "Detecting a non-smooth loss": (sgd, "_smooth_fraction", 1.0),
        "Forgetting stale gradients": (sgd, "_STALE_RATIO", np.inf),
        "Forgetting after long moves": (sgd, "_MIN_WEIGHT_FACTOR", 0.0),
        "Floor": (sgd, "_floor", 0.0),
        "Momentum": (sgd, "_MAX_MOMENTUM", 0.0),
    },
}
PROBLEMS = (
    *("cancer", "cancer-raw", "heavy-row", "rare-class", "far-start", "kinks", "digits"),
    *("vi-counts", "friedman"),
)


def switchable(original: Any, is_off: jax.Array, off_value: Any) -> Any:
    """Returns a version of a constant or function that gives `off_value` when `is_off` is true."""
    if callable(original):
        return lambda *args: jnp.where(is_off, off_value, original(*args))
    return jnp.where(is_off, off_value, original)


@contextlib.contextmanager
def without(optimizer: str, number: jax.Array) -> Iterator[None]:
    """Switches off the part with this number, counted from 1. The number 0 keeps all parts."""
    with contextlib.ExitStack() as stack:
        for index, (module, name, off_value) in enumerate(PARTS[optimizer].values(), 1):
            replacement = switchable(getattr(module, name), number == index, off_value)
            stack.enter_context(mock.patch.object(module, name, replacement))
        yield


def measure(optimizer: str, name: str, args: argparse.Namespace) -> np.ndarray:
    """Returns the gaps, with a row per removed part and a column per seed. Row 0 removes none."""
    case = load(name, args.data)
    run: Callable[..., Any] = case.runner(getattr(hx, optimizer), case.steps_of(optimizer))

    @jax.jit
    def ablated(number: jax.Array, key: jax.Array) -> Any:
        with without(optimizer, number):
            return run(key)

    runs = (functools.partial(ablated, number) for number in range(len(PARTS[optimizer]) + 1))
    return np.array([case.gaps(list(map(variant, seeds(args.seeds)))) for variant in runs])


def ablation(command: Command) -> None:
    """A cell is the median gap f − f* without the part, over the median gap with all parts.

    The last column counts the runs whose gap is over 30 times the median with all parts.
    """
    command.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    command.add_subset("--optimizers", PARTS)
    command.add_argument("--problems", nargs="+", default=PROBLEMS)
    command.add_argument("--seeds", type=int, default=7)
    args = command.parse()
    for optimizer in args.optimizers:
        gaps = np.array([measure(optimizer, name, args) for name in args.problems])
        ratios = gaps / np.median(gaps[:, :1], axis=2, keepdims=True)
        print_head(f"`{optimizer}()` without", *args.problems, "Far off")
        for part, row in zip(("Nothing", *PARTS[optimizer]), ratios.swapaxes(0, 1), strict=True):
            print_row(
                part, *(f"{x:.2g}" for x in np.median(row, axis=1)), np.sum(row > FAR_OFF_RATIO)
            )
        print()
