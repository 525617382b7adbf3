"""`auto` where most batches miss a feature, or hold no weight at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrid_optax as hx


def gaps(X, y, weights, epochs, num_keys):
    """Each key's relative gap to the least squares of NumPy."""
    rows, targets = np.c_[X, np.ones(len(y))] * weights[:, None] ** 0.5, y * weights**0.5
    least = np.linalg.lstsq(rows, targets, rcond=None)[1][0]
    problem = hx.problems.glm(X, y, "gaussian", sample_weight=weights)
    method = hx.methods.auto(problem, epochs=epochs)

    def gap(seed):
        params = hx.run(method, problem, problem.init(), jax.random.key(seed)).params
        fitted = rows @ np.r_[params["coef"], params["intercept"]]
        return np.sum((fitted - targets) ** 2) / least - 1

    return np.array([gap(seed) for seed in range(num_keys)])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("levels", "epochs", "most"), [(200, 80, 1e-6), (300, 200, 1e-2)])
def test_rare_levels_beside_raw_columns(levels, epochs, most):
    """Seven rows a level. The preconditioner is a matrix for 200, and diagonal for 300."""
    rng, size = np.random.default_rng(0), 7 * levels
    level = np.arange(size) // 7
    years = rng.integers(1, 40, levels)[level] + np.arange(size) % 7
    raw = np.c_[years, years**2, rng.normal(46, 5, size), rng.random(size) < 0.3]
    y = 5 + raw @ [0.1, -4e-4, 1e-3, 0.05] + rng.normal(size=levels)[level]
    y += 0.15 * rng.normal(size=size)
    X = np.c_[raw, np.eye(levels)[level, 1:]]
    assert gaps(X, y, np.ones(size), epochs, 12).max() < most


@pytest.mark.slow
def test_few_rows_of_nonzero_weight():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3))
    y = X @ [3.0, 1.0, 0.0] + 0.3 * rng.normal(size=500)
    assert gaps(X, y, 1.0 * (np.arange(500) < 10), 60, 30).max() < 1e-5


def test_a_batch_of_zero_weights_leaves_the_step_alone():
    tx, x = hx.stages.preconditioned_svrg(), jnp.ones(2)
    first, state = tx.update(x, tx.init(x), x, restart=True)
    second, _ = tx.update(0 * x, state, x + first, restart=False, same_batch_grad_fn=jnp.zeros_like)
    np.testing.assert_array_equal(second, first)
