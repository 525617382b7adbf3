"""The untuned hybrid against tuned and untuned rivals, on streams of rows, in float64.

Every method draws independent rows and never sees the whole data. The table gives the median of
f − f* over the seeds, once each has spent the same number of gradients.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import optax
from suite import CASES, LEAST

import hybrid_optax as hx

BATCH_SIZE, SECOND_BATCH_SIZE = 128, 16
TUNED = {"SGD": (optax.sgd, 0.1), "Adam": (optax.adam, 0.01)}
AT_DEFAULTS = {
    "prodigy": optax.contrib.prodigy,
    "dog": optax.contrib.dog,
    "schedule-free": optax.contrib.schedule_free_adamw,
}
HEADLINE = ("w8a-strong", "cancer", "counts", "flat-start", "heavy-row", "rare-class")


class Stream:
    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.problem, self.params = CASES[name](args.data)
        self.least, self.args = LEAST[name], args

    def gaps(
        self, make_method: Callable[..., hx.Method], rates: list[float], seeds: int
    ) -> np.ndarray:
        """By rate and seed, and infinite for a run that diverged."""
        key, configs = jax.random.key(self.args.key), {"rate": rates}
        results = hx.sweep(make_method, self.problem, self.params, key, configs, seeds, 1)
        assert results.history.grad_evals.max() <= self.args.budget
        return np.where(results.succeeded, results.history.loss[..., -1] - self.least, np.inf)

    def hybrid(self, seeds: int) -> np.ndarray:
        steps = self.args.budget // (BATCH_SIZE + 2 * SECOND_BATCH_SIZE)
        method = hx.Method(hx.hybrid_sgd(), steps, BATCH_SIZE, second_batch_size=SECOND_BATCH_SIZE)
        return self.gaps(lambda rate: method, [0.0], seeds)[0]

    def at_defaults(self, optimizer: Callable[[], optax.GradientTransformation]) -> float:
        method = hx.Method(optimizer(), self.args.budget // BATCH_SIZE, BATCH_SIZE)
        return float(np.median(self.gaps(lambda rate: method, [0.0], self.args.seeds)))

    def tuned(self, optimizer: Callable[..., optax.GradientTransformation], middle: float) -> float:
        """The best of nine rates, half a decade apart. They shift until it lies inside them."""
        steps = self.args.budget // BATCH_SIZE

        def make_method(rate: float) -> hx.Method:
            return hx.Method(optimizer(optax.linear_schedule(rate, 0, steps)), steps, BATCH_SIZE)

        best = np.inf
        for _ in range(5):
            rates = list(middle * np.logspace(-2, 2, 9))
            medians = np.median(self.gaps(make_method, rates, self.args.seeds), axis=1)
            best, place = min(best, medians.min()), medians.argmin()
            if 0 < place < 8:
                break
            middle *= 1000 if place else 0.001
        return float(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with w8a and real-sim-subset")
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--budget", type=int, default=500_000, help="in gradients")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--key", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*diverged")  # Some of the nine rates are meant to.

    columns = ["Rows from", "Hybrid", *TUNED, *AT_DEFAULTS, "Ratio", f"Worst of {2 * args.seeds}"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    ratios = {}
    for name in args.problems:
        stream = Stream(name, args)
        hybrid = stream.hybrid(2 * args.seeds)
        median = np.median(hybrid[: args.seeds])
        tuned = [stream.tuned(*rival) for rival in TUNED.values()]
        gaps = [median, *tuned, *map(stream.at_defaults, AT_DEFAULTS.values())]
        ratios[name] = median / min(tuned)
        cells = [*(f"{gap:.1e}" for gap in gaps), f"{ratios[name]:.2g}", f"{hybrid.max():.1e}"]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    if names := [name for name in HEADLINE if name in ratios]:
        mean = statistics.geometric_mean(ratios[name] for name in names)
        print(f"Geometric mean of the ratio on {', '.join(names)}: {mean:.2f}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
