import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import KEY, ROWS, SIZE, START, TARGETS, least_squares, squares

import hybrid_optax as hx

# One row's Hessian is a·aᵀ, so E[H²] = E[‖a‖²·a·aᵀ].
AVERAGE = np.sqrt(np.linalg.eigvalsh((ROWS.T * (ROWS**2).sum(1)) @ ROWS / SIZE)[-1])


def test_least_squares_closed_form():
    constants = hx.estimate_constants(least_squares(), START, num_iterations=60)
    assert constants.smoothness == pytest.approx(AVERAGE, rel=1e-4)
    assert constants.smoothness > 1.5 * np.linalg.eigvalsh(ROWS.T @ ROWS / SIZE)[-1]
    grads = ROWS * (ROWS @ START - TARGETS)[:, None]
    assert constants.variance == pytest.approx(grads.var(0).sum(), rel=1e-5)
    assert constants.grad_evals == SIZE * (2 + 4 * 60)


def test_sparse_logistic_closed_form():
    problem = hx.problems.nonconvex_logistic(scipy.sparse.csr_array(ROWS), np.ones(SIZE), lam=0)
    constants = hx.estimate_constants(problem, np.zeros(4), num_iterations=60)
    assert constants.smoothness == pytest.approx(AVERAGE / 4, rel=1e-4)


def test_gaussian_stream_closed_form():
    problem = hx.expectation(
        lambda x, a: jnp.mean((a @ x["w"]) ** 2) / 2,
        lambda key, size: jax.random.normal(key, (size, 3)),
    )
    constants = hx.estimate_constants(problem, {"w": np.array([1.0, 0, 0])}, num_samples=30_000)
    assert constants.smoothness == pytest.approx(np.sqrt(3 + 2), rel=0.05)
    assert constants.variance == pytest.approx(3 + 1, rel=0.1)


def test_named_method_runs_without_a_smoothness():
    problem = least_squares(None)
    result = hx.run(hx.methods.hybrid_sl(problem, epochs=20), problem, START, KEY)
    assert result.constants.smoothness == pytest.approx(AVERAGE, rel=0.02)
    told = least_squares(float(result.constants.smoothness))
    expected = hx.run(hx.methods.hybrid_sl(told, epochs=20), told, START, KEY)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-5)


def test_a_flat_start_is_an_error():
    problem = hx.finite_sum(lambda x, a: x**4 + x * a.mean(), np.ones(9))
    with pytest.raises(ValueError, match="pass `smoothness` or `step_size`"):
        hx.run(hx.methods.sgd(problem, epochs=1), problem, 0.0, KEY)


@pytest.mark.parametrize("scales", [[1, 1, 1, 1e5], [1e15] * 4, [1e-15] * 4, [1e-9, 1, 1e9, 0]])
def test_any_scale_of_the_data(scales):
    rows = ROWS * scales
    constants = hx.estimate_constants(hx.finite_sum(squares, (rows, TARGETS.copy())), 0 * START)
    exact = np.sqrt(np.linalg.eigvalsh((rows.T * (rows**2).sum(1)) @ rows / SIZE)[-1])
    np.testing.assert_allclose(constants.smoothness, exact, rtol=0.02)
    np.testing.assert_allclose(constants.variance, (rows.T * TARGETS).var(1).sum(), rtol=1e-4)
