import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, ROWS, SIZE, START, TARGETS, least_squares, squares

import hybrid_optax as hx

BEST = np.linalg.lstsq(ROWS, TARGETS)[0]


def hard_regression(name):
    """Problems on which a smoothness estimated at zero is far too small."""
    size = {"large_row": 5000, "rare_class": 20_000}.get(name, 1000)
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(size), rng.normal(size=(size, 4))]
    A[7] *= 30 if name == "large_row" else 1
    signal, noise = A @ [0, 0.5, -0.5, 0.3, 0], rng.normal(size=size)
    weights = np.where((np.arange(size) - 100) % size < 21, size / 42, -size / (2 * size - 42))
    A[100:121, 1:] += name == "rare_class"
    y, loss = {
        "log_cosh": (10 + signal + 0.3 * noise, lambda z, y: jnp.logaddexp(z - y, y - z)),
        "large_row": (signal + noise, lambda z, y: (z - y) ** 2 / 2),
        "rare_class": (weights, lambda z, y: abs(y) * jnp.logaddexp(0, -jnp.sign(y) * z)),
        "poisson": (np.round(10 * np.exp(signal / 2)), lambda z, y: jnp.exp(z) - y * z),
    }[name]
    return hx.finite_sum(lambda w, b: loss(b[0] @ w, b[1]).mean(), (A, y))


@pytest.mark.parametrize(
    "name",
    [
        "log_cosh",
        *(
            pytest.param(n, marks=pytest.mark.exhaustive)
            for n in ("large_row", "rare_class", "poisson")
        ),
    ],
)
def test_a_blow_up_is_reported_once_with_its_cause(name):
    problem = hard_regression(name)
    method = hx.methods.hybrid_svrg(problem, epochs=40)
    job = hx.start_run(method, problem, np.zeros(5), jax.random.key(0)).advance()
    with pytest.warns(RuntimeWarning, match="diverged.*larger `smoothness`") as caught:
        result, _ = job.result(), job.result()
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.succeeded and not result.history.loss[-1] < result.history.loss[0]


def sgd(problem, step):
    return hx.methods.sgd(problem, num_steps=60, step_size=step)


@pytest.mark.slow
def test_a_sweep_and_a_jitted_run_tell_a_finite_blow_up_from_noise():
    problem, steps = least_squares(), np.array([0.01, 0.6, 4.0])
    with pytest.warns(RuntimeWarning, match="1 of the sweep's 3"):
        results = hx.sweep(lambda step: sgd(problem, step), problem, BEST, KEY, {"step": steps}, 8)
    assert np.isfinite(results.history.loss).all()
    assert (results.history.loss[1, :, -1] > 1.25 * results.history.loss[1, :, 0]).any()
    assert results.succeeded.tolist() == [[True] * 8, [True] * 8, [False] * 8]
    jitted = jax.jit(lambda step: hx.run(sgd(problem, step), problem, BEST, KEY).succeeded)
    with warnings.catch_warnings(action="error"):
        assert [bool(jitted(step)) for step in steps] == [True, True, False]


def noise_about_zero():
    problem = hx.finite_sum(lambda x, a: x @ x / 2 + a.mean(0) @ x, np.r_[ROWS, -ROWS])
    return sgd(problem, 0.3), problem, np.zeros(4)


def exact_fit():
    problem = hx.finite_sum(squares, (ROWS, ROWS @ START))
    return hx.Method(optax.adam(0.02), 40, 4), problem, START + 1e-6


def infeasible_start():
    box = hx.prox.projection(optax.projections.projection_box, 9.0, 10.0)
    method = hx.methods.sgd(least_squares(), num_steps=40, batch_size=SIZE, replace=False)
    return hx.methods.proximal(method, box, gamma=0.5), least_squares(), BEST


@pytest.mark.slow
@pytest.mark.parametrize("case", [noise_about_zero, exact_fit, infeasible_start])
def test_an_ordinary_rise_is_no_divergence(case):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result = hx.run(*case(), KEY)
    assert result.history.loss[-1] > 50 * abs(result.history.loss[0]) and result.succeeded


@pytest.mark.slow
def test_a_constant_in_the_loss_hides_no_blow_up():
    problem = hx.finite_sum(lambda x, b: 1e7 + squares(x, b), (ROWS.copy(), TARGETS.copy()))
    method = hx.Method(optax.sgd(12.0), 6, SIZE, replace=False)
    with pytest.warns(RuntimeWarning, match="step is probably too large"):
        loss = hx.run(method, problem, START, KEY).history.loss
    assert loss[-1] < 1.25 * loss[0]


def test_bad_data_is_named_as_the_cause():
    problem = hx.finite_sum(squares, (ROWS.copy(), np.r_[np.nan, TARGETS[1:]]))
    with pytest.warns(RuntimeWarning, match="not finite at the starting params"):
        assert not hx.run(sgd(problem, 0.1), problem, START, KEY).succeeded
