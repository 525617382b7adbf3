"""Times hybrid_optax against the loops that a user would write. Run nothing else meanwhile.

Each case runs in a process of its own, which gives it a cold compiler and its own peak memory.
"""

import argparse
import functools
import platform
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import engine
import jax
import rivals
import scaling
from timing import peak_megabytes
from workloads import Options

SPARSE = ("rcv1-subset", "real-sim-subset")
FULL_SIZES = ("rcv1", "real-sim", "news20", "epsilon", "url")
CASES: dict[str, Callable[[Options], None]] = {
    **{f"run-{b}": functools.partial(rivals.dense_run, b) for b in (1, 300)},
    **{f"sweep-{b}": functools.partial(rivals.dense_sweep, b) for b in (1, 300)},
    **{f"{n}-{b}": functools.partial(rivals.sparse_run, n, b) for n in SPARSE for b in (1, 300)},
    "peers": rivals.peers,
    "untuned": rivals.untuned,
    "overhead": engine.overhead,
    "workarounds": engine.workarounds,
    "transformation": scaling.transformation,
    "growth": scaling.growth,
    "devices": scaling.two_devices,
    **{f"full-{name}": functools.partial(scaling.full_size, name) for name in FULL_SIZES},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with w8a and " + " and ".join(SPARSE))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--shrink", type=int, default=1, help="divides the work, for a quick look")
    args = parser.parse_args()
    if len(args.cases) == 1:
        print(f"## {args.cases[0]}")
        CASES[args.cases[0]](Options(args.data, args.rounds, args.shrink))
        print(f"  peak memory of all the above: {peak_megabytes():.0f} MB", flush=True)
        return 0
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, float32")
    print("A ratio is the median over rounds, with its quartiles.", flush=True)
    command = [sys.executable, *sys.argv, "--cases"]
    return max(subprocess.run([*command, case]).returncode != 0 for case in args.cases)


if __name__ == "__main__":
    sys.exit(main())
