"""What the saves in fixtures/4e4f6e9 hold. `write_saves` wrote them with that release, on JAX 0.10.

Never regenerate them, or change what is built here: they stand for what users have saved.
"""

import contextlib
import functools
import itertools
import json
import pickle
import zlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import stored_59f590a as earlier
from stored_59f590a import Fit

import hybrid_optax as hx

# Above 512 params, the preconditioner of `hybrid_newton` is diagonal.
WIDTHS, UPDATES = {"dense": 6, "diagonal": 520}, (10, 35, 400)


@functools.cache
def regression(width):
    """Rows whose columns have units from 0.1 to 10, and their targets."""
    rng = np.random.RandomState(0)  # NumPy promises never to change this generator's stream.
    rows, units = rng.normal(size=(4096, width)), np.logspace(-1, 1, width)
    targets = rows @ rng.normal(size=width) + 3 + rng.normal(size=4096) / 10
    return (rows * units).astype("float32"), targets.astype("float32")


def start(kind):
    params = {"coef": jnp.zeros(WIDTHS[kind]), "intercept": jnp.zeros(())}
    return {"params": params, "state": hx.hybrid_newton().init(params)}


@functools.partial(jax.jit, static_argnums=0)
def train(kind, carry, first, stop):
    """The updates from `first` to `stop`, in a loop such as a user writes."""
    rows, targets = map(jnp.asarray, regression(WIDTHS[kind]))

    def grad(params, batch):
        def loss(x):
            return jnp.mean((rows[batch] @ x["coef"] + x["intercept"] - targets[batch]) ** 2) / 2

        return jax.grad(loss)(params)

    def update(step, carry):
        batch = jax.random.randint(jax.random.key(step), 144, 0, len(rows))
        params, second = carry["params"], functools.partial(grad, batch=batch[128:])
        updates, state = hx.hybrid_newton().update(
            grad(params, batch[:128]), carry["state"], params, grad_fn=second
        )
        return {"params": optax.apply_updates(params, updates), "state": state}

    return jax.lax.fori_loop(first, stop, update, carry)


def checksums(tree):
    """The dtype, shape and CRC-32 of each leaf, by its path."""
    leaves = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}
    return {
        path: f"{x.dtype}{list(x.shape)} {zlib.crc32(np.asarray(x).tobytes())}"
        for path, x in leaves.items()
    }


OBSERVED, PRIOR_SCALE = np.linspace(18, 22, 16, dtype="float32"), 10.0
SVI_UPDATES = 35, 400


def svi():
    """Its model has a normal prior on the mean of `OBSERVED`, whose variance is 1."""
    import numpyro
    from numpyro import distributions, infer

    def model():
        mean = numpyro.sample("mean", distributions.Normal(0.0, PRIOR_SCALE))
        numpyro.sample("observed", distributions.Normal(mean, 1.0), obs=OBSERVED)

    optimizer = hx.integrations.numpyro_optimizer()
    return infer.SVI(model, infer.autoguide.AutoNormal(model), optimizer, infer.Trace_ELBO(8))


def _job(kind, make_method, num_records=10):
    problem, params = earlier.expectation()
    make, key = functools.partial(make_method, problem), jax.random.key(7)
    if kind == "run":
        return hx.start_run(make(safety=0.1), problem, params, key, num_records)
    return hx.start_sweep(make, problem, params, key, {"safety": [0.05, 0.1]}, 2, num_records)


def _direct(problem, safety):
    return hx.Method(hx.hybrid_newton(safety=safety), 600, 64, second_batch_size=8)


def _chain(problem, safety):
    optimizer = optax.chain(optax.zero_nans(), hx.hybrid_newton(safety=safety), optax.scale(0.9))
    return hx.Method(optimizer, 600, 64, second_batch_size=8)


def _auto(problem, safety):
    return hx.methods.auto(problem, num_steps=600, batch_size=64, safety=safety)


# Each was saved at record 3. Beside it, a JSON file has its params and history.
JOBS = {
    "run-direct": lambda: _job("run", _direct),
    "run-early": lambda: _job("run", _direct, num_records=150),
    "run-chain": lambda: _job("run", _chain),
    "run-auto": lambda: _job("run", _auto),
    "sweep-direct": lambda: _job("sweep", _direct),
    "sweep-chain": lambda: _job("sweep", _chain),
    "sweep-auto": lambda: _job("sweep", _auto),
}

STREAM_ATOL = 2e-5
_stream = functools.partial(Fit(earlier.expectation, max_epochs=1000), atol=STREAM_ATOL)
# Beside each directory, a JSON file has the history at the save.
FITS = {
    "finished": Fit(earlier.finite_sum),
    "interrupted": Fit(earlier.finite_sum),
    "penalized": Fit(earlier.finite_sum, l1=earlier.L1),
    "out-of-core": Fit(earlier.out_of_core),
    "wide": Fit(earlier.wide),
    "expectation-finished": _stream,
    "expectation-interrupted": _stream,
    "expectation-continued": _stream,
}
# The number of saves after which a fit was interrupted. "wide" was then still in its stages.
_SAVES = {
    "interrupted": 2,
    "penalized": 2,
    "out-of-core": 2,
    "wide": 3,
    "expectation-interrupted": 1,
}


def scaled_model():
    """An Equinox module with a Python float, which that release trained, and its problem."""
    import equinox as eqx

    class Scaled(eqx.Module):
        w: jax.Array
        temperature: float

    def loss(model, rows):
        return jnp.mean((model.w / model.temperature - rows) ** 2)

    return Scaled(jnp.ones(2), 2.0), hx.finite_sum(loss, jnp.arange(16.0).reshape(8, 2) / 8)


def scaled_job():
    model, problem = scaled_model()
    return hx.start_run(hx.Method(optax.sgd(0.1), 8, 2), problem, model, jax.random.key(7), 4)


def scaled_fit(directory):
    model, problem = scaled_model()
    return hx.minimize(problem, model, jax.random.key(7), checkpoint=directory)


def _write_constant(path):
    """Unlike the others, these were written on JAX 0.12."""
    job = scaled_job().advance(2)
    job.save(path / "run")
    results = {"run": job.advance().result(), "fit": scaled_fit(path / "fit")}
    temperatures = {name: float(result.params.temperature) for name, result in results.items()}
    (path / "temperatures.json").write_text(json.dumps(temperatures))
    _make_notes_relative(path)


def _make_notes_relative(path):
    """Orbax copies the absolute path of a save into its notes of success."""
    for note in path.rglob("commit_success.txt"):
        note.write_text(note.read_text().replace(str(path.resolve()), str(path)))


def _describe(path, result, count=None):
    history = result.history
    about = {"loss": history.loss[..., :count], "grad_evals": history.grad_evals[..., :count]}
    if count is None:
        about["params"] = result.params
    path.with_suffix(".json").write_text(json.dumps({k: x.tolist() for k, x in about.items()}))


def _write_state(path, tree):
    import orbax.checkpoint as orbax

    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(path.resolve(), tree)
    _make_notes_relative(path)
    path.with_suffix(".pickle").write_bytes(pickle.dumps(tree, 4))
    path.with_suffix(".json").write_text(json.dumps(checksums(tree)))


def _write_interrupted(path, fit, num_saves):
    from hybrid_optax._jobs import checkpoint, pacing
    from hybrid_optax._minimize import checkpoints

    save, saves, counts = checkpoint.save, itertools.count(1), []

    def save_and_stop(directory, state, number, *more):
        save(directory, state, number, *more)
        counts.append(int(getattr(state, "num_records", number + 1)))
        if next(saves) == num_saves:
            raise KeyboardInterrupt

    with (  # Saves are paced by the clock. Here one follows each record.
        mock.patch.object(checkpoint, "save", save_and_stop),
        mock.patch.object(checkpoints, "_SECONDS_BETWEEN_SAVES", -1),
        mock.patch.object(pacing.Pacer, "next_end", lambda _, begin, goal: begin + 1),
        contextlib.suppress(KeyboardInterrupt),
    ):
        fit(path)
    whole = fit(None)
    assert counts[-1] < len(whole.history.loss), f"{path} ended before its interruption."
    _describe(path, whole, counts[-1])


def write_saves(folder):
    def missing(prefix, names):
        paths = {name: folder / f"{prefix}-{name}" for name in names}
        return [(name, path) for name, path in paths.items() if not path.exists()]

    if not (folder / "constant").exists():
        _write_constant(folder / "constant")
    for kind in WIDTHS:
        for count, path in missing(f"state-{kind}", UPDATES):
            _write_state(path, train(kind, start(kind), 0, count))
    for count, path in missing("state-numpyro", SVI_UPDATES):
        state = svi().run(jax.random.PRNGKey(7), count, progress_bar=False).state
        _write_state(path, state._replace(rng_key=jax.random.key_data(state.rng_key)))
    for name, path in missing("job", JOBS):
        job = JOBS[name]().advance(3)
        job.save(path)
        _describe(path, job.result())
    for name, path in missing("minimize", FITS):
        if name in _SAVES:
            _write_interrupted(path, FITS[name], _SAVES[name])
            continue
        if name == "expectation-continued":
            FITS[name](path, atol=10 * STREAM_ATOL)
        _describe(path, FITS[name](path))
