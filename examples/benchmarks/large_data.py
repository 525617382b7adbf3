"""A logistic regression on a file sorted by label: from disk, in memory, and on two processes."""

import argparse
import contextlib
import re
import socket
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybrid_optax as hx
from benchmarks.harness import Command, race, ratio, timed, wait_for

WIDTH, L2, POSITIVE_SHARE, BLOCK = 100, 1e-4, 0.2, 50_000
START = np.zeros(WIDTH, np.float32)


def write(folder: Path, size: int) -> None:
    """Correlated columns, with scales from 0.1 to 10."""
    rng = np.random.default_rng(0)
    mixing = np.eye(WIDTH) + rng.normal(size=(WIDTH, WIDTH)) / WIDTH**0.5 / 2
    mixing = (mixing * np.geomspace(0.1, 10, WIDTH)).astype(np.float32)
    y = np.where(np.arange(size) < (1 - POSITIVE_SHARE) * size, -1, 1).astype(np.float32)
    np.save(folder / "y.npy", y)
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.float32, (size, WIDTH))
    for start in range(0, size, BLOCK):
        labels = y[start : start + BLOCK, None]
        noise = rng.standard_normal((len(labels), WIDTH), np.float32)
        X[start : start + BLOCK] = (noise + labels / WIDTH**0.5) @ mixing
    X.flush()


def opened(folder: Path) -> tuple[np.ndarray, ...]:
    return tuple(np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy"))


def blocks(rows: tuple[np.ndarray, ...]) -> Iterator[tuple[np.ndarray, ...]]:
    return (tuple(x[i : i + BLOCK] for x in rows) for i in range(0, len(rows[0]), BLOCK))


def loss(w: jax.Array, batch: Any) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + L2 / 2 * w @ w


def gap(rows: tuple[np.ndarray, ...], params: jax.Array) -> float:
    """What a Newton step in float64 would gain, as a share of the loss."""
    w, size = np.asarray(params, float), len(rows[0])
    value, gradient, hessian = L2 / 2 * w @ w, L2 * w, L2 * np.eye(WIDTH)
    for X, y in blocks(rows):
        X = X.astype(float)
        margins = y * (X @ w)
        wrong = 1 / (1 + np.exp(margins))
        value += np.logaddexp(0, -margins).sum() / size
        gradient -= (y * wrong) @ X / size
        X *= np.sqrt(wrong * (1 - wrong) / size)[:, None]
        hessian += X.T @ X
    return gradient @ np.linalg.solve(hessian, gradient) / 2 / value


def own_megabytes() -> float:
    """Without pages of mapped files, which the system takes back when it needs them."""
    return int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 977


@contextlib.contextmanager
def growth_reported(label: str) -> Iterator[None]:
    seen, done = [own_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            seen.append(own_megabytes())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    yield
    done.set()
    watcher.join()
    print(f"  {label}: memory grew by {max(seen) - seen[0]:.0f} MB", flush=True)


def solved(problem: hx.Problem, seed: int) -> hx.MinimizeResult:
    return hx.minimize(problem, START, jax.random.key(seed), tol=1e-6)


def passes(result: hx.MinimizeResult, problem: hx.Problem) -> float:
    return (result.history.grad_evals + result.history.hessian_evals)[-1] / problem.size


def memory(folder: Path) -> None:
    with growth_reported("from disk, compilation included"):
        solved(hx.out_of_core(loss, opened(folder)), 0)


def speed(folder: Path, rounds: int) -> None:
    rows = opened(folder)
    problems = {
        "in memory": hx.finite_sum(loss, rows),
        "memory map": hx.out_of_core(loss, rows),
        "iterator": hx.out_of_core(loss, lambda: blocks(rows)),
    }
    contenders = {name: lambda seed, p=p: solved(p, seed) for name, p in problems.items()}
    timings = race(contenders, rounds)
    for name, timing in timings.items():
        spent = [passes(result, problems[name]) for result in timing.outputs]
        print(
            f"  {name}: {np.median(spent):.1f} passes, {timing.median:.2f} s, "
            f"{ratio(timing, timings['in memory'])} of the time in memory, worst gap "
            f"{max(gap(rows, result.params) for result in timing.outputs):.1e}"
        )


def one_of_two(folder: Path, address: str, rank: int) -> None:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    rows = opened(folder)
    with growth_reported(f"process {rank}, of {sum(x.nbytes for x in rows) / 1e6:.0f} MB of rows"):
        problem = hx.finite_sum(loss, [np.array_split(x, 2)[rank] for x in rows], per_process=True)
        solved(problem, 0)
    seconds, result = timed(solved, problem, 1)
    if rank == 0:
        print(
            f"  two processes: {passes(result, problem):.1f} passes, {seconds:.2f} s, "
            f"gap {gap(rows, result.params):.1e}"
        )


def large_data(command: Command) -> None:
    """It writes 4 GB under the folder, and removes them. Memory is read from Linux's /proc."""
    command.add_argument("folder", type=Path)
    command.add_argument("--rows", type=int, default=10_000_000)
    command.add_argument("--rounds", type=int, default=5)
    command.add_argument("--part", nargs="+", help=argparse.SUPPRESS)
    args = command.parse()
    match args.part:
        case [folder, "memory"]:
            return memory(Path(folder))
        case [folder, "speed"]:
            return speed(Path(folder), args.rounds)
        case [folder, address, rank]:
            return one_of_two(Path(folder), address, int(rank))
    print(f"JAX {jax.__version__}, {args.rows} rows of {WIDTH} columns")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        write(Path(folder), args.rows)
        for part in ("memory", "speed"):
            wait_for(command.start_again("--part", folder, part))
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        wait_for(*(command.start_again("--part", folder, address, rank) for rank in (0, 1)))
