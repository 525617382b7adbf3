"""Lists the benchmarks, or runs the one that is named."""

import importlib
import sys
from typing import NamedTuple

import jax

from benchmarks.harness import Command


class Benchmark(NamedTuple):
    """It is the function of its name in `module`, which receives a `Command`."""

    module: str
    summary: str
    float64: bool = True


BENCHMARKS = {
    "newton": Benchmark("streams", "hybrid_newton() beside the statistical limit and tuned Adam"),
    "sgd": Benchmark("streams", "hybrid_sgd() beside tuned SGD and Adam"),
    "stopping": Benchmark("streams", "When minimize stops on a stream, beside hindsight"),
    "ablation": Benchmark("ablation", "hybrid_newton() and hybrid_sgd() without each part"),
    "posteriors": Benchmark("posteriors", "Six NumPyro models, beside Adam", float64=False),
    "networks": Benchmark("networks", "hybrid_soap() beside Adam, Muon and SOAP", float64=False),
    "transformer": Benchmark("transformer", "The hybrids beside tuned AdamW", float64=False),
    "estimators": Benchmark("networks", "The estimators with a tuned rate", float64=False),
    "solutions": Benchmark("fit_times", "The time of minimize beside L-BFGS and linear solvers"),
    "raw_tables": Benchmark("fit_times", "The same on raw tables, beside glum and scikit-learn"),
    "first_call": Benchmark("fit_times", "The first call of minimize in a new process"),
    "validation": Benchmark("fit_times", "Cross-validation beside LogisticRegressionCV"),
    "large_data": Benchmark("large_data", "A fit from disk and on two processes", float64=False),
    "solver": Benchmark("solver", "The passes of minimize, its tolerances and its parts"),
    "curves": Benchmark("solver", "minimize on NIST's nonlinear regressions"),
    "l1": Benchmark("solver", "minimize with an ℓ₁ penalty, beside scikit-learn"),
    "speed": Benchmark("speed", "Runs and sweeps beside hand-written loops", float64=False),
    "wide": Benchmark("speed", "How a step grows with the columns of sparse rows", float64=False),
    "step_cost": Benchmark("step_cost", "The untuned optimizers' cost over Adam's", float64=False),
    "complexity": Benchmark("paper", "Gradient evaluations against ε, for the hybrid and SGD"),
    "choosing": Benchmark("paper", "What the snapshot's size and the choice of method are worth"),
    "noise_floor": Benchmark("paper", "hybrid_svrg beside SpiderBoost"),
    "saga": Benchmark("paper", "SAGA and hybrid_saga beside hybrid_svrg and auto"),
}


def main(name: str = "--help", *arguments: str) -> None:
    if name in ("-h", "--help"):
        print("usage: python -m benchmarks NAME [options]\nNAME --help gives its options.\n")
        for each, benchmark in BENCHMARKS.items():
            print(f"  {each:12} {benchmark.summary}")
        return
    if name not in BENCHMARKS:
        sys.exit(f"There is no benchmark named {name!r}. Choose from {', '.join(BENCHMARKS)}.")
    benchmark = BENCHMARKS[name]
    # Only this module is imported, since others need extras or would start JAX's backend too early.
    run = getattr(importlib.import_module(f"benchmarks.{benchmark.module}"), name)
    with jax.enable_x64(benchmark.float64):
        run(Command(name, arguments, run.__doc__))


if __name__ == "__main__":
    main(*sys.argv[1:])
