"""The cases that measure how cost grows with size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import workloads
from rivals import ours
from timing import peak_megabytes, race, ratio, timed
from workloads import Options

import hybrid_optax as hx


def donated_updates(tx: Any, options: Options) -> Any:
    """Ten updates of 10 million params. The closure is as cheap as a closure can be."""
    grads = {str(i): jnp.full(1_000_000 // options.shrink, 0.01) for i in range(10)}

    @jax.jit(donate_argnums=(0, 1))
    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params, grad_fn=lambda p: optax.tree.scale(0.5, p))
        return optax.apply_updates(params, updates), state

    params = optax.tree.ones_like(grads)
    carry = [params, tx.init(params)]
    compiled = step.lower(*carry, grads).compile()
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1]))
    print(
        f"  state of {held} bytes, temporaries of {compiled.memory_analysis().temp_size_in_bytes}"
    )

    def ten_steps(seed: int) -> jax.Array:
        for _ in range(10):
            carry[:] = compiled(*carry, grads)
        return jax.block_until_ready(carry)[0]["0"][:1]

    return ten_steps


def transformation(options: Options) -> None:
    optimizers = {"adam": optax.adam(1e-3), "hybrid_sgd": hx.hybrid_sgd(1e-3, 0.99)}
    contenders = {name: donated_updates(tx, options) for name, tx in optimizers.items()}
    timings = race(contenders, options.rounds)
    for name, timing in timings.items():
        print(f"  {name:12} {ratio(timings['adam'], timing)}, {timing.median * 100:.1f} ms a step")


def _synthetic_run(steps: int, rows: int, per_row: int, configs: int) -> Any:
    problem = hx.problems.nonconvex_logistic(*workloads.synthetic(rows, 2000, per_row))

    def make_method(c1: float = 1.0) -> hx.Method:
        return hx.methods.hybrid_sl(
            problem, num_steps=steps, batch_size=32, init_batch_size=rows, c1=c1
        )

    if not configs:
        return ours(make_method(), problem, 2000)
    grid = hx.grid(c1=np.linspace(0.1, 1, configs))
    return lambda seed: (
        hx.sweep(
            make_method, problem, jnp.zeros(2000), jax.random.key(seed), grid, num_records=1
        ).params
    )


def growth(options: Options) -> None:
    base = {"steps": 2000 // options.shrink + 2, "rows": 20_000 // options.shrink}
    base |= {"per_row": 20, "configs": 0}
    print(f"  synthetic sparse rows, batches of 32, from {base}")
    for name in base:
        small = base | (
            {"configs": 8, "steps": base["steps"] // 4 + 2} if name == "configs" else {}
        )
        large = small | {name: 10 * small[name]}
        pair = race({"1": _synthetic_run(**small), "10": _synthetic_run(**large)}, options.rounds)
        print(f"  ten times the {name:8} takes {ratio(pair['10'], pair['1'])} the time")


def full_size(name: str, options: Options) -> None:
    size, width, per_row = workloads.SHAPES[name]
    before = peak_megabytes()
    X, y = workloads.synthetic(max(size // options.shrink, 1200), width, per_row)
    held = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
    setup, problem = timed(hx.problems.nonconvex_logistic, X, y)
    method = hx.methods.hybrid_sl(problem, epochs=1, batch_size=300)
    seconds, result = timed(hx.run, method, problem, jnp.zeros(width), jax.random.key(0), 1)
    print(
        f"  synthetic {X.shape}, {held / 1e6:.0f} MB: set-up {setup:.1f} s, one epoch in batches "
        f"of 300 {seconds:.1f} s with compilation, loss {result.history.loss}, "
        f"memory grew {peak_megabytes() - before:.0f} MB"
    )
    if not result.succeeded:
        raise SystemExit("The run diverged.")


def two_devices(options: Options) -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices("cpu"))
    X, y, label = workloads.load("w8a", options)
    problem, start = hx.problems.nonconvex_logistic(X.toarray(), y), jnp.zeros(X.shape[1])
    grid = hx.grid(c1=np.linspace(0.1, 1, 64))
    print(f"  {label}, 4 epochs")

    def contender(batch_size: int, swept: bool, mesh: Any) -> Any:
        def make_method(c1: float) -> hx.Method:
            return hx.methods.hybrid_sl(problem, epochs=4, batch_size=batch_size, c1=c1)

        def work(seed: int) -> jax.Array:
            shared = (problem, start, jax.random.key(seed))
            if swept:
                return hx.sweep(make_method, *shared, grid, num_records=1, mesh=mesh).params
            return hx.run(make_method(1.0), *shared, 1, mesh=mesh).params

        return work

    for batch_size, swept in ((1, True), (300, True), (300, False)):
        layouts = {"one": None, "two": mesh}
        pair = race(
            {k: contender(batch_size, swept, m) for k, m in layouts.items()}, options.rounds
        )
        np.testing.assert_allclose(pair["one"].outputs[0], pair["two"].outputs[0], atol=1e-4)
        kind = "sweep of 64" if swept else "data-parallel run"
        print(f"  {kind}, batches of {batch_size}: {ratio(pair['one'], pair['two'])} as fast")
