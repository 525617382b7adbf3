"""Against independent float64 results on public LIBSVM files."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso, LogisticRegression
from support import KEY

import hybrid_optax as hx

N = 49_749
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


@functools.cache
def w8a(folder, name, **options):
    X, y = hx.datasets.load_libsvm(folder / "w8a", normalize=True)
    return getattr(hx.problems, name)(X.toarray(), y, **options)


def median_square(method, problem):
    start, keys = np.zeros(problem.num_features), jax.random.split(KEY, 3)
    return (
        np.median([hx.run(method, problem, start, k, 1).history.grad_norm[-1] for k in keys]) ** 2
    )


@pytest.mark.parametrize(
    ("name", "shape"),
    {
        "w8a.t": (14_951, 300),
        "rcv1-subset": (1_000, 47_117),
        "real-sim-subset": (3_000, 20_950),
        "url-subset": (4_027, 3_231_949),
        "agaricus.txt.train": (6_513, 126),
        "agaricus.txt.test": (1_611, 126),
        "breast-cancer": (683, 10),
        "heart_scale": (270, 13),
    }.items(),
)
def test_files_load(data_folder, name, shape):
    X, y = hx.datasets.load_libsvm(data_folder / name)
    assert X.shape == shape and set(y) == {-1, 1}


def test_wine_needs_a_positive_class(data_folder):
    with pytest.raises(ValueError, match="1, 2, 3"):
        hx.datasets.load_libsvm(data_folder / "wine.txt")
    assert (hx.datasets.load_libsvm(data_folder / "wine.txt", positive_label=1)[1] == 1).sum() == 59


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "nonconvex_logistic": (0.693147181, 0.022024385, 0.644947590),
        "two_layer": (0.250000000, 0.005506096, 0.150203740),
        "logistic_difference": (0.379885493, 0.004703357, 0.260767004),
    }.items(),
)
def test_objectives(data_folder, name, values):
    problem = w8a(data_folder, name)
    evaluate = functools.partial(jax.jit(type(problem).evaluate), problem)
    loss, gradient = evaluate(np.zeros(300))
    lowest = scipy.optimize.minimize(
        evaluate, np.zeros(300), jac=True, method="L-BFGS-B", tol=1e-12
    )
    assert (loss, gradient @ gradient, lowest.fun) == pytest.approx(values, abs=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("hybrid_sl", {}, 6.0e-7),
        ("hybrid_sl", {"batch_size": 300}, 5.9e-7),
        ("hybrid_asl", {}, 7.1e-7),
        ("hybrid_asl", {"batch_size": 300}, 6.9e-7),
        ("hybrid_dl", {"batch_size": 300, "init_batch_size": round(N ** (2 / 3))}, 6.9e-5),
        ("hybrid_dl", {"batch_size": 300, "init_batch_size": N // 10}, 1.9e-5),
        ("hybrid_dl", {"batch_size": 300}, 1.3e-6),
        ("sgd", {"batch_size": 300}, 1.2e-5),
        ("sgd_decay", {"batch_size": 300}, 7.1e-7),
        ("svrg", {}, 2.9e-3),
        ("svrg_plus", {}, 7.1e-3),
        ("svrg_plus", {"batch_size": 300}, 7.6e-6),
        ("svrg_plus", {"large_step": True}, 6.1e-7),
        ("svrg", {"batch_size": round(N ** (2 / 3))}, 0),
        ("spider", {}, 0),
        ("spiderboost", {}, 0),
        ("hybrid_svrg", {}, 0),
    ],
)
def test_twenty_epochs_on_w8a(data_folder, name, options, expected):
    problem = w8a(data_folder, "nonconvex_logistic")
    square = median_square(getattr(hx.methods, name)(problem, epochs=20, **options), problem)
    assert expected / 3 <= square <= max(3 * expected, 1e-24)


def test_hybrid_svrg_is_ahead_of_spiderboost_when_ill_conditioned(data_folder):
    problem = w8a(data_folder, "nonconvex_logistic", lam=1e-4)
    ours, theirs = (
        median_square(recipe(problem, epochs=20), problem)
        for recipe in (hx.methods.hybrid_svrg, hx.methods.spiderboost)
    )
    assert ours < theirs


def test_l1_logistic_regression_reaches_scikit_learn(data_folder):
    pytest.importorskip("sklearn", "1.10")
    strength, problem = 1e-3, w8a(data_folder, "nonconvex_logistic", lam=0.0)
    X, y = map(np.asarray, problem.data)
    solver = LogisticRegression(
        alpha=N * strength, l1_ratio=1, solver="newton-cd-gram", fit_intercept=False, tol=1e-8
    )
    peer = solver.fit(X, y).coef_[0]
    method = hx.methods.proximal(hx.methods.hybrid_svrg(problem, epochs=200), hx.prox.l1(strength))
    result = hx.run(method, problem, np.zeros(300), KEY, 1)
    objective = np.logaddexp(0, -y * (X @ peer)).mean() + strength * np.abs(peer).sum()
    assert result.history.loss[-1] == pytest.approx(objective, abs=1e-6)
    np.testing.assert_array_equal(result.params == 0, peer == 0)


@pytest.mark.exhaustive
def test_a_wide_lasso_converges_on_every_seed(data_folder):
    X, y = hx.datasets.load_libsvm(data_folder / "real-sim-subset", normalize=True)
    problem, penalty = hx.problems.linear(X, y, lambda m: (1 - m) ** 2 / 2), hx.prox.l1(1 / len(y))
    peer = Lasso(1 / len(y), fit_intercept=False, tol=1e-10, max_iter=50_000).fit(X, y).coef_
    for key in jax.random.split(jax.random.key(0), 5):
        result = hx.minimize(problem, 0 * peer, key, tol=1e-8, penalty=penalty)
        assert result.converged
        np.testing.assert_array_equal(result.params == 0, peer == 0)


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_three_million_columns_fit_in_two_gigabytes(data_folder):
    program = f"""
import jax, numpy as np, hybrid_optax as hx
jax.config.update("jax_enable_x64", True)
X, y = hx.datasets.load_libsvm({str(data_folder / "url-subset")!r}, normalize=True)
problem = hx.problems.nonconvex_logistic(X, y)
method = hx.methods.hybrid_sl(problem, epochs=4, batch_size=300)
loss = hx.run(method, problem, np.zeros(X.shape[1]), jax.random.key(0), 2).history.loss
assert loss[-1] < loss[0]
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2e6
