"""The first call of a dense `hx.minimize` in a new process, and where its time goes."""

import argparse
import collections
import json
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from timing import timed

import hybrid_optax as hx

PHASES = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling or loading",
}


def loss(x: jax.Array, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ x))) + 1e-4 * x @ x


def measure(cache: str) -> dict[str, float]:
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    call = hx.finite_sum(loss, workloads.table(20_000, 20)), jnp.zeros(20), jax.random.key(0)
    seconds: dict[str, float] = collections.defaultdict(float)

    def note(event: str, duration: float, fun_name: str = "", **_: object) -> None:
        phase = PHASES.get(event.rpartition("/")[2])
        if phase and (
            "init" in fun_name or "advance" in fun_name
        ):  # Other traces lie within these.
            seconds[phase] += duration

    jax.monitoring.register_event_duration_secs_listener(note)
    first = timed(hx.minimize, *call)[0]
    return {"first call": first, **seconds, "warm": timed(hx.minimize, *call)[0]}


def in_new_process(cache: str) -> dict[str, float]:
    return json.loads(subprocess.check_output([sys.executable, __file__, "--once", cache]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--once", metavar="CACHE", help="measure here, with this folder or none")
    args = parser.parse_args()
    if args.once is not None:
        return print(json.dumps(measure(args.once)))
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(folder)
        for label, cache in (("No cache", ""), ("Persistent cache", folder)):
            runs = [in_new_process(cache) for _ in range(args.rounds)]
            medians = (f"{name} {np.median([run[name] for run in runs]):.2f} s" for name in runs[0])
            print(f"JAX {jax.__version__}. {label}:", ", ".join(medians))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
