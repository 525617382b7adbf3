"""What the files in fixtures/59f590a hold. They were written by that release, on JAX 0.10.

Never regenerate them, or change what is built here: they stand for what users have saved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import hybrid_optax as hx
from hybrid_optax.stages import accelerate, average, preconditioned_svrg, safeguard

RIDGE, L1, WIDE_RIDGE = 1e-3, 0.02, 1e-3
CENTRE = np.array([1.0, -2.0, 3.0], "float32")


def table(size=240, width=6):
    """Rows with correlated columns, and labels of 0 and 1."""
    rng = np.random.RandomState(0)  # NumPy promises never to change this generator's stream.
    rows = rng.normal(size=(size, width)) + rng.normal(size=(size, 1))
    scores = rows @ np.linspace(-2, 2, width) / np.sqrt(width)
    return rows.astype("float32"), (scores + rng.logistic(size=size) > 0).astype("float32")


def dated_table():
    """The last column has months as yyyymm. The release left its coefficient near zero."""
    rng = np.random.RandomState(0)
    rows, months = rng.normal(size=(240, 2)), rng.randint(1, 13, 240)
    scores = rows @ [1.0, -0.5] - 0.3 * (months - months.mean()) / months.std()
    labels = scores + rng.logistic(size=240) > 0
    return np.column_stack([rows, 202400 + months]), labels.astype(float)


def wide_table():
    """Most columns are empty, so that the saved state compresses well."""
    rng = np.random.RandomState(0)
    columns = np.sort([rng.choice(150, 5, replace=False) for _ in range(200)]) * 27
    values = rng.uniform(0.5, 1.5, columns.size).astype("float32")
    starts = np.arange(0, columns.size + 1, 5)
    rows = scipy.sparse.csr_matrix((values, columns.ravel(), starts), (200, 4100))
    scores = rows @ rng.normal(size=4100)
    return rows, (scores + rng.logistic(size=200) > 0).astype("float32")


def logistic(x, batch):
    scores = batch[0] @ x
    return jnp.mean(jnp.logaddexp(0, scores) - batch[1] * scores) + RIDGE / 2 * x @ x


def _distance(x, noise):
    return jnp.mean(jnp.sum((x - CENTRE - noise) ** 2, axis=1)) / 2


def _noise(key, size):
    return jax.random.normal(key, (size, 3), "float32")


def _changed(data, other):
    rows, labels = data
    return 2 * rows if other else rows, labels


def finite_sum(other=False, width=6):
    """Like each problem here, it comes with its start. With `other`, its data differ."""
    return hx.finite_sum(logistic, _changed(table(width=width), other)), jnp.zeros(width)


def out_of_core(other=False):
    return hx.out_of_core(logistic, _changed(table(2000), other), memory=2**14), jnp.zeros(6)


def dated(other=False):
    problem = hx.problems.glm(*_changed(dated_table(), other))
    return problem, problem.init()


def wide(other=False):
    problem = hx.problems.glm(*_changed(wide_table(), other), l2=WIDE_RIDGE)
    return problem, problem.init()


def expectation(other=False):
    sample = (lambda key, size: 1 + _noise(key, size)) if other else _noise
    return hx.expectation(_distance, sample, eval_size=512), jnp.zeros(3)


class Fit(NamedTuple):
    problem: object
    l1: float = 0.0
    max_epochs: int = 200

    def __call__(self, directory, other_data=False, seed=7, **options):
        options = {"max_epochs": self.max_epochs, "checkpoint": directory} | options
        penalty = hx.prox.l1(self.l1) if self.l1 else None
        problem, start = self.problem(other_data)
        return hx.minimize(problem, start, jax.random.key(seed), penalty=penalty, **options)


# Beside each directory, a JSON file has the best params and the history at the save.
FITS = {
    "finished": Fit(finite_sum),
    "interrupted": Fit(finite_sum),
    "penalized": Fit(finite_sum, l1=L1),
    "out-of-core": Fit(out_of_core),
    "wrongly-finished": Fit(dated),
    "wide": Fit(wide),
    "expectation": Fit(expectation, max_epochs=40),
}


def _job(method, problem, start, **options):
    return hx.start_run(method(problem, **options), problem, start, jax.random.key(7), 10)


# Each was saved at record 3. Beside it, a JSON file has its params and history.
JOBS = {
    "auto": lambda: _job(hx.methods.auto, *finite_sum(), epochs=14),
    "auto-diagonal": lambda: _job(hx.methods.auto, *finite_sum(width=300), epochs=14),
    "auto-expectation": lambda: _job(hx.methods.auto, *expectation(), num_steps=80, batch_size=64),
    "saga": lambda: _job(hx.methods.saga, *finite_sum(), epochs=4, batch_size=4, step_size=0.02),
}

OPTIMIZERS = {
    "hybrid_sgd": hx.hybrid_sgd,
    "stages": lambda: safeguard(accelerate(average(preconditioned_svrg()))),
}
# `hybrid_sgd` has found its step by then, and `stages` is in the middle of its third stage.
UPDATES, STAGE = {"hybrid_sgd": 33, "stages": 13}, 5


def train(name, params, state, steps):
    """The updates numbered `steps`, in a loop such as a user writes."""
    tx, data = OPTIMIZERS[name](), jax.tree.map(jnp.asarray, table())

    def grad_on(number):
        rows = (16 * number + jnp.arange(16)) % len(data[1])
        return lambda x: jax.grad(logistic)(x, (data[0][rows], data[1][rows]))

    @jax.jit
    def update(params, state, step):
        first = grad_on(2 * step)
        grad, extras = first(params), {"grad_fn": grad_on(2 * step + 1)}
        if name == "stages":
            value, whole = jax.value_and_grad(logistic)(params, data)
            restart, ends_stage = step % STAGE == 0, step % STAGE == STAGE - 1
            grad = jnp.where(restart, whole, grad)
            extras |= {"same_batch_grad_fn": first, "value": value}
            extras |= {"restart": restart, "ends_stage": ends_stage}
        updates, state = tx.update(grad, state, params, **extras)
        return optax.apply_updates(params, updates), state

    for step in steps:
        params, state = update(params, state, step)
    return params, state
