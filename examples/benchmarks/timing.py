"""Times contenders in turns, so that a busy machine slows all of them alike."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: np.ndarray
    first_call: float
    outputs: list[Any]

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def compile_seconds(self) -> float:
        return max(0.0, self.first_call - self.median)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, output


def race(
    contenders: dict[str, Callable[[int], Any]], rounds: int, pause: float = 0.0
) -> dict[str, Timing]:
    """Calls each contender once to compile it and then once a round, with the round as seed."""
    first = {name: timed(contender, 0)[0] for name, contender in contenders.items()}
    laps: dict[str, list[tuple[float, Any]]] = {name: [] for name in contenders}
    for seed in range(1, rounds + 1):
        for name, contender in contenders.items():
            time.sleep(pause)
            laps[name].append(timed(contender, seed))
    return {
        name: Timing(np.array([lap[0] for lap in own]), first[name], [lap[1] for lap in own])
        for name, own in laps.items()
    }


def ratio(numerator: Timing, denominator: Timing, scale: float = 1.0) -> str:
    """The median of the rounds' ratios, with their quartiles."""
    low, middle, high = np.percentile(scale * numerator.seconds / denominator.seconds, [25, 50, 75])
    return f"{middle:.2f}x ({low:.2f}-{high:.2f})"


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
