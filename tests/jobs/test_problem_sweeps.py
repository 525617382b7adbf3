"""Strengths and sample weights under `vmap` and in `sweep`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet, Ridge
from support import KEY, ROWS, SIZE, START, TARGETS, entry, squares

import hybrid_optax as hx

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")
FOLDS, ZERO = np.arange(SIZE) % 3, {"coef": np.zeros(4), "intercept": 0.0}


def make_problem(l2, fold, rows=ROWS):
    return hx.problems.glm(rows, TARGETS, "gaussian", l2, sample_weight=fold != FOLDS)


def assert_fits(params, place, peer, fold):
    peer.fit(ROWS[fold != FOLDS], TARGETS[fold != FOLDS])
    expected = {"coef": peer.coef_, "intercept": peer.intercept_}
    chex.assert_trees_all_close(entry(params, *place), expected, atol=1e-6)


@pytest.mark.slow
def test_a_sweep_fits_each_strength_on_each_fold():
    def make_method(problem):
        return hx.methods.hybrid_svrg(problem, epochs=400)

    configs = hx.grid(l2=[0.1, 1.0, -1.0], fold=[0, 2])
    with pytest.warns(RuntimeWarning, match="2 of the sweep's 6"):
        results = hx.sweep(make_method, make_problem, ZERO, KEY, configs, num_records=1)
    for place, (l2, fold) in enumerate(zip(configs["l2"][:4], configs["fold"], strict=False)):
        assert_fits(results.params, (place, 0), Ridge(16 * l2), fold)


@pytest.mark.exhaustive
def test_a_sweep_of_sparse_rows_and_a_penalty_resumes_on_a_mesh(tmp_path):
    def make_method(problem, l1):
        penalty = hx.prox.l1(l1, {"coef": True, "intercept": False})
        return hx.methods.proximal(hx.methods.auto(problem, epochs=100), penalty)

    def start(l2):
        def sparse(fold):
            return make_problem(l2, fold, scipy.sparse.csr_array(ROWS))

        mesh = jax.make_mesh((2,), ("devices",))
        return hx.start_sweep(make_method, sparse, ZERO, KEY, configs, 1, 2, mesh=mesh)

    configs = {"l1": [0.01, 0.1, 0.1], "fold": [0, 1, 2]}
    start(0.1).advance(1).save(tmp_path)
    results = start(0.1).restore(tmp_path).advance().result()
    for fold, l1 in enumerate(configs["l1"]):
        peer = ElasticNet(l1 + 0.1, l1_ratio=l1 / (l1 + 0.1), tol=1e-12)
        assert_fits(results.params, (fold, 0), peer, fold)
    with pytest.raises(ValueError, match="the problem's loss or data"):
        start(0.2).restore(tmp_path)


@slow
def test_each_problem_has_its_own_estimate_of_the_smoothness():
    def scaled(factor):
        return hx.finite_sum(lambda x, batch: factor * squares(x, batch), (ROWS, TARGETS))

    def make_method(problem):
        return hx.methods.hybrid_sl(problem, epochs=5)

    results = hx.sweep(make_method, scaled, START, KEY, {"factor": [1.0, 1e4]}, 2, chunk_size=1)
    alone = hx.run(make_method(scaled(1e4)), scaled(1e4), START, jax.random.split(KEY)[1])
    np.testing.assert_allclose(results.params[:, 1], [alone.params] * 2)
    np.testing.assert_allclose(results.constants.smoothness[1], alone.constants.smoothness)


@slow
def test_minimize_under_vmap_fits_each_fold():
    def fit(fold):
        problem = make_problem(0.1, fold)
        return hx.minimize(problem, ZERO, KEY, tol=1e-13).params

    params = jax.vmap(fit)(jnp.arange(3))
    for fold in range(3):
        assert_fits(params, (fold,), Ridge(1.6), fold)


@pytest.mark.exhaustive
@pytest.mark.parametrize("by", ["vmap", "sweep"])
def test_the_features_are_held_once(by):
    size, configs = 100_000, hx.grid(l2=np.geomspace(0.01, 1, 4), fold=range(5))
    start = {"coef": np.zeros(300), "intercept": 0.0}

    def fit(X):
        def problem(l2, fold):
            rows = np.arange(size)
            return hx.problems.glm(X, rows % 2, l2=l2, sample_weight=fold != rows % 5)

        if by == "vmap":
            return jax.vmap(lambda c: hx.minimize(problem(**c), start, KEY).params)(configs)
        return hx.sweep(
            lambda problem: hx.methods.auto(problem, epochs=9), problem, start, KEY, configs
        ).params

    memory = (
        jax.jit(fit).lower(jax.ShapeDtypeStruct((size, 300), float)).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes < 2 * memory.argument_size_in_bytes


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda l2: make_problem(l2, 0), r"`configs` has \['fold'\], which neither"),
        (lambda **_: None, "`problem` must come from"),
        (lambda l2, fold: make_problem(l2, FOLDS[fold]), "`problem` needed a concrete value"),
    ],
)
def test_misuse_is_explained(problem, message):
    with pytest.raises(ValueError, match=message):
        hx.sweep(
            lambda problem: hx.methods.sgd(problem, epochs=1),
            problem,
            ZERO,
            KEY,
            hx.grid(l2=1, fold=0),
        )
