"""The first call of `hx.minimize` in a new process, beside that of a jitted `optax.lbfgs`.

L-BFGS gets the same loss without its penalty, and stops after one iteration. So its time is all
but that of tracing and compiling, and ours is that of a whole fit.
"""

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from solutions import lbfgs, print_row
from timing import timed

import hybrid_optax as hx

DENSE = "20,000 × 20"


def loss(x: jax.Array, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ x))) + 1e-4 * x @ x


def tables() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[1] / "studies" / "tables.py"))["TABLES"]


def measure(name: str, solver: str, cache: str, data: Path) -> float:
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if name == DENSE:
        problem, start, penalty = (
            hx.finite_sum(loss, workloads.table(20_000, 20)),
            jnp.zeros(20),
            None,
        )
    else:
        table = tables()[name](data)
        problem, penalty = table.problem(), table.penalty()
        start = problem.init()
    if solver == "lbfgs":
        return timed(lbfgs, problem, start, sys.float_info.max)[0]
    key = jax.random.key(0)
    return timed(lambda: hx.minimize(problem, start, key, penalty=penalty))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds tables/")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.once is not None:
        return print(measure(*args.once, args.data))

    def in_new_process(*case: str) -> float:
        command = [sys.executable, __file__, "--data", str(args.data), "--once", *case]
        return json.loads(subprocess.check_output(command))

    print(f"JAX {jax.__version__}")
    print_row("Problem", "L-BFGS", "minimize", "Ratio", "With the persistent cache")
    for name in [DENSE, *(tables() if args.data else ())]:
        rival, own = np.transpose(
            [
                [in_new_process(name, who, "") for who in ("lbfgs", "own")]
                for _ in range(args.rounds)
            ]
        )
        with tempfile.TemporaryDirectory() as cache:
            cached = [in_new_process(name, "own", cache) for _ in range(2)][1]
        times = (f"{np.median(each):.2f} s" for each in (rival, own))
        print_row(name, *times, f"{np.median(own / rival):.2f}", f"{cached:.2f} s")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
