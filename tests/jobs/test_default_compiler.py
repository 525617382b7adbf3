"""With the compiler's optimizations on, as users have them, against loops in NumPy.

Some of XLA's options have given wrong iterates on sparse rows alone.
"""

import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from support import KEY, batches_drawn

import hybrid_optax as hx

pytestmark = pytest.mark.usefixtures("optimized")

SIZE, RIDGE, STEP, BETA = 37, 0.05, 0.3, 0.9
LABELS = np.random.default_rng(0).choice([-1.0, 1.0], SIZE)


def rows_of(form):
    """They are uneven, so that some need several tiles and some none."""
    rng, width = np.random.default_rng(1), 2**14 + 3 if form == "wide" else 91
    rows = np.zeros((SIZE, width), "float32")
    for row in rows:
        count = rng.integers(0, 40)
        row[rng.choice(width, count) // 2 * 2] = rng.normal(size=count) / 4
    return rows, rows if form == "dense" else scipy.sparse.csr_array(rows)


def gradient(rows, x, shares):
    return -(shares * LABELS * scipy.special.expit(-LABELS * (rows @ x))) @ rows + RIDGE * x


@pytest.mark.parametrize(
    ("form", "batch_size"), [("dense", 1), ("sparse", 1), ("sparse", 4), ("wide", 1)]
)
def test_the_hybrid_takes_the_papers_steps(form, batch_size):
    rows, given = rows_of(form)
    problem = hx.problems.glm(given, LABELS, l2=RIDGE, intercept=False)
    sizes = {"num_steps": 80, "batch_size": batch_size, "init_batch_size": SIZE}
    method = hx.methods.hybrid_sl(problem, beta=BETA, step_size=STEP, **sizes)
    job = hx.start_run(method, problem, problem.init(), KEY, 1)
    assert job._work._options and (job._work.loop.setup.segments is None) == (form != "wide")

    (whole, _), *batches = batches_drawn(hx.Method(optax.sgd(0.0), **sizes), SIZE)
    before = np.zeros(rows.shape[1])
    v = gradient(rows, before, whole)
    x = before - STEP * v
    for first, second in batches:
        change = gradient(rows, x, second) - gradient(rows, before, second)
        v = BETA * (v + change) + (1 - BETA) * gradient(rows, x, first)
        before, x = x, x - STEP * v
    np.testing.assert_allclose(job.advance().result().params["coef"], x, atol=2e-5)


@pytest.mark.parametrize("form", ["sparse", "wide"])
def test_minimize_reaches_scipys_minimum(form):
    rows, given = rows_of(form)

    def objective(x):
        loss = np.logaddexp(0, -LABELS * (rows @ x)).mean() + RIDGE / 2 * x @ x
        return loss, gradient(rows, x, 1 / SIZE)

    start, options = np.zeros(rows.shape[1]), {"ftol": 1e-14, "gtol": 1e-10}
    least = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    problem = hx.problems.glm(given, LABELS, l2=RIDGE, intercept=False)
    result = hx.minimize(problem, problem.init(), KEY)
    assert result.converged
    assert objective(np.asarray(result.params["coef"], float))[0] <= least.fun * (1 + 2e-6)
