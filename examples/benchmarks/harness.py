"""What every benchmark shares: its command line, timing and the printing of tables."""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

EXAMPLES = Path(__file__).resolve().parents[1]


class Command(argparse.ArgumentParser):
    """A benchmark's command line. The benchmark adds its options, and then calls `parse`."""

    def __init__(self, name: str, arguments: Sequence[str], description: str) -> None:
        super().__init__(f"python -m benchmarks {name}", description=description)
        self.name, self.arguments = name, arguments

    def add_subset(self, flag: str, names: Collection[str]) -> None:
        """Adds an option that chooses some of `names`, and by default all."""
        self.add_argument(flag, nargs="+", choices=names, default=list(names))

    def parse(self) -> argparse.Namespace:
        return self.parse_args(self.arguments)

    def start_again(self, *arguments: object, **options: Any) -> subprocess.Popen:
        """Starts the same command in a new process, with further arguments."""
        words = [self.name, *self.arguments, *map(str, arguments)]
        paths = filter(None, [str(EXAMPLES), os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
        sys.stdout.flush()
        return subprocess.Popen(
            [sys.executable, "-m", "benchmarks", *words], env=environment, **options
        )


def wait_for(*processes: subprocess.Popen) -> None:
    if {process.wait() for process in processes} != {0}:
        sys.exit("A measurement failed.")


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
    """Calls each contender once to compile it and then once a round, with the round as seed.

    They take turns, so that a busy machine slows all of them alike.
    """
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


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*names: object) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")


def infinite_if_nan(errors: Any) -> np.ndarray:
    """A run that diverged then counts as the worst."""
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
