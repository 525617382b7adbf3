"""What the untuned optimizers cost beside Adam, to compile and for a step, on the default device.

Everything is in float32, in a compiled loop that passes `value_fn`. Compiling includes tracing.
"""

import functools
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hybrid_optax as hx
from benchmarks.harness import Command, print_head, print_row, race

OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "hybrid_sgd": hx.hybrid_sgd(),
    "hybrid_newton": hx.hybrid_newton(),
    "hybrid_soap": hx.hybrid_soap(),
}
Loss = Callable[[optax.Params, Any], jax.Array]


class Loop(NamedTuple):
    """A training loop: `step(carry, index)` returns the next carry."""

    step: Callable[[Any, jax.Array], Any]
    start: Any
    steps: int

    def lower(self) -> jax.stages.Lowered:
        def run(carry: Any) -> Any:
            return jax.lax.fori_loop(0, self.steps, lambda i, old: self.step(old, i), carry)

        return jax.jit(run).lower(self.start)


class Cost(NamedTuple):
    compile_seconds: float
    step_seconds: float
    bytes: int


def measure(loops: dict[str, Loop], rounds: int) -> dict[str, Cost]:
    """Returns the medians of `rounds` turns. Each compilation starts from empty caches."""
    programs, seconds = {}, {name: [] for name in loops}
    for _ in range(rounds):
        for name, loop in loops.items():
            jax.clear_caches()
            began = time.perf_counter()
            programs[name] = loop.lower().compile()
            seconds[name].append(time.perf_counter() - began)

    def call(name: str, _: int) -> None:
        jax.block_until_ready(programs[name](loops[name].start))

    timings, costs = race({name: functools.partial(call, name) for name in loops}, 2 * rounds), {}
    for name, loop in loops.items():
        memory = programs[name].memory_analysis()
        size = memory.output_size_in_bytes + memory.temp_size_in_bytes
        costs[name] = Cost(
            statistics.median(seconds[name]), timings[name].median / loop.steps, size
        )
    return costs


def training(loss: Loss, params: optax.Params, batches: Any, steps: int, tx: Any) -> Loop:
    """A loop that cycles through the leading axis of `batches`."""

    def step(carry: Any, index: jax.Array) -> Any:
        params, state, batches = carry
        batch = jax.tree.map(lambda leaf: leaf[index % len(leaf)], batches)
        value_fn = functools.partial(loss, batch=batch)
        updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
        return optax.apply_updates(params, updates), state, batches

    return Loop(step, (params, tx.init(params), batches), steps)


def normal(seed: int, *shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape, np.float32))


def residual_network(tx: Any, layers: int = 16, width: int = 24, batch_size: int = 64) -> Loop:
    def loss(params: optax.Params, batch: jax.Array) -> jax.Array:
        hidden = batch
        for weights, bias in params:
            hidden += jnp.tanh(hidden @ weights + bias)
        return jnp.mean((hidden - jnp.sin(2 * batch[:, ::-1])) ** 2)

    params = [(normal(seed, width, width) / width, jnp.zeros(width)) for seed in range(layers)]
    return training(loss, params, normal(layers, 100, batch_size, width), 500, tx)


def logistic_regression(size: int, tx: Any) -> Loop:
    def loss(params: jax.Array, batch: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(batch @ params))

    return training(loss, jnp.zeros(size), normal(0, 100, 128, size), 2000, tx)


def rule_alone(leaves: int, size: int, steps: int, tx: Any) -> Loop:
    """The gradient costs one multiplication and one addition for each param."""

    def loss(params: optax.Params, batch: jax.Array) -> jax.Array:
        return sum(jnp.sum((leaf - batch) ** 2) for leaf in params)

    return training(loss, [normal(seed, size) for seed in range(leaves)], normal(0, 100), steps, tx)


def posterior(name: str, data: Path) -> dict[str, Loop]:
    from numpyro.infer import SVI, Trace_ELBO

    from benchmarks.cases.posteriors import CASES

    def loop(optimizer: Any) -> Loop:
        model = CASES[name].load(data)
        svi = SVI(model, CASES[name].guide(model), optimizer, Trace_ELBO())
        return Loop(lambda state, _: svi.update(state)[0], svi.init(jax.random.key(0)), 1000)

    ours = hx.integrations.numpyro_optimizer()
    return {"Adam": loop(OPTIMIZERS["Adam"]), "hybrid_newton": loop(ours)}


WORK = {
    "network": residual_network,
    **{f"flat-{size}": functools.partial(logistic_regression, size) for size in (10, 500, 2000)},
    **{f"leaves-{n}": functools.partial(rule_alone, n, 64, 500) for n in (40, 400)},
    "ten-million": functools.partial(rule_alone, 10, 10**6, 3),
}


def report(work: str, costs: dict[str, Cost]) -> dict[str, np.ndarray]:
    """Prints a row, and returns each optimizer's costs as multiples of Adam's."""
    adam = costs.pop("Adam")
    ratios = {name: np.divide(cost, adam) for name, cost in costs.items()}
    cells = ("; ".join(f"{x:.1f}" for x in ratios.get(name, ())) for name in list(OPTIMIZERS)[1:])
    times = f"{adam.compile_seconds:.1f} s; {1e6 * adam.step_seconds:,.0f} µs"
    print_row(work, f"{times}; {adam.bytes / 1e6:.1f} MB", *cells)
    return ratios


def step_cost(command: Command) -> None:
    """The untuned optimizers' compile time, step time and memory, as multiples of Adam's."""
    command.add_argument("data", type=Path, nargs="?", help="the folder that holds posteriors/")
    command.add_argument("--work", nargs="*", choices=WORK, default=list(WORK))
    command.add_argument("--rounds", type=int, default=3)
    args = command.parse()
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"Compiling; a step; memory, on {jax.devices()[0].device_kind}. Ours are over Adam's.")
    print_head("Work", *OPTIMIZERS)
    for work in args.work:
        report(
            work, measure({name: WORK[work](tx) for name, tx in OPTIMIZERS.items()}, args.rounds)
        )
    if args.data:
        from benchmarks.cases.posteriors import CASES

        ratios = [report(name, measure(posterior(name, args.data), args.rounds)) for name in CASES]
        mean = np.exp(np.log([each["hybrid_newton"] for each in ratios]).mean(axis=0))
        print_row("Their geometric mean", "", "", "; ".join(f"{x:.1f}" for x in mean), "")
