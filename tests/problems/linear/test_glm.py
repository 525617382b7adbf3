"""`glm` against NumPy, scikit-learn and statsmodels, on tables in their own units."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn import datasets, linear_model
from support import KEY

import hybrid_optax as hx
from hybrid_optax.problems import glm

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")
COEF_ONLY = {"coef": True, "intercept": False}
rng = np.random.default_rng(0)
X = rng.normal(size=(1100, 40)) * (rng.random((1100, 40)) < rng.random((1100, 1)) ** 3)
WEIGHT, OFFSET, L2 = rng.integers(4, size=1100), rng.normal(size=1100), rng.random(40)
COUNTS = rng.integers(3, size=1100)

# The family, its targets, and a row's loss in NumPy.
LOSSES = {
    "gaussian": ("gaussian", COUNTS, lambda z, y: (z - y) ** 2 / 2),
    "outputs": ("gaussian", X[:, :2], lambda z, y: ((z - y) ** 2).sum(1) / 2),
    "huber": ("huber", COUNTS, lambda z, y: scipy.special.huber(1, z - y)),
    "logistic": ("logistic", COUNTS > 0, lambda z, y: np.logaddexp(0, z) - y * z),
    "poisson": ("poisson", COUNTS, lambda z, y: scipy.special.kl_div(y, np.exp(z))),
    "gamma": ("gamma", COUNTS + 1, lambda z, y: y / np.exp(z) + z - np.log(y) - 1),
    "multinomial": (
        "multinomial",
        COUNTS,
        lambda z, y: scipy.special.logsumexp(z, 1) - z[np.arange(len(y)), y],
    ),
    "own": (optax.losses.log_cosh, COUNTS, lambda z, y: np.log(np.cosh(z - y))),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=slow)])
def test_the_loss_and_its_gradient_match_numpy(name, sparse):
    family, y, of_row = LOSSES[name]
    problem = glm(scipy.sparse.csr_array(X) if sparse else X, y, family, L2, True, WEIGHT, OFFSET)
    draw = np.random.default_rng(1).normal
    point, move = (jax.tree.map(lambda x: draw(size=x.shape) / 4, problem.init()) for _ in range(2))

    def expected(step):
        coef, intercept = (point[part] + step * move[part] for part in ("coef", "intercept"))
        z = ((X @ coef + intercept).T + OFFSET).T
        return np.average(of_row(z, y), weights=WEIGHT) + np.sum(L2 * coef.T**2) / 2

    loss, gradient = jax.jit(type(problem).evaluate)(problem, point)
    slope = (expected(1e-6) - expected(-1e-6)) / 2e-6
    np.testing.assert_allclose([loss, optax.tree.vdot(gradient, move)], [expected(0), slope], 1e-7)


@slow
def test_a_run_follows_the_general_path_on_dense_and_sparse_rows():
    def loss(params, batch):
        rows, labels, weight = batch
        z = rows @ params["coef"] + params["intercept"]
        losses = optax.softmax_cross_entropy_with_integer_labels(z, labels)
        return jnp.mean(weight * losses) + 0.05 * jnp.sum(params["coef"] ** 2)

    linear = [
        glm(rows, COUNTS, "multinomial", 0.1, True, WEIGHT)
        for rows in (X, scipy.sparse.csr_array(X))
    ]
    general = hx.finite_sum(loss, (X, COUNTS, WEIGHT / WEIGHT.mean()))
    method = hx.methods.hybrid_svrg(linear[0], epochs=4, second_batch_size=1)
    problems = general, *pickle.loads(pickle.dumps(linear))
    results = [hx.run(method, problem, linear[0].init(), KEY, 2) for problem in problems]
    chex.assert_trees_all_close(*((r.params, r.history) for r in results), rtol=1e-9, atol=1e-13)


def fit(problem, **options):
    result = hx.minimize(problem, problem.init(), KEY, tol=1e-14, **options)
    assert result.converged
    return result.params


def assert_fits(params, coef, intercept, rtol=1e-4):
    chex.assert_trees_all_close(
        params, {"coef": np.asarray(coef), "intercept": np.squeeze(intercept)}, rtol=rtol, atol=1e-7
    )


@slow
@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "gamma"])
def test_weights_and_an_offset_match_statsmodels(family):
    import statsmodels.api as sm

    frame, y = datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    y, weight, offset = y > 140 if family == "logistic" else y, 1 + WEIGHT[:442], OFFSET[:442] / 4
    families = {
        "gaussian": sm.families.Gaussian(),
        "logistic": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }
    table = sm.add_constant(frame)
    peer = sm.GLM(y * 1.0, table, families[family], offset, var_weights=weight).fit(tol=1e-13)
    problem = glm(frame, y, family, sample_weight=weight, offset=offset)
    params = fit(problem)
    assert_fits(params, peer.params.iloc[1:], peer.params.iloc[0])
    np.testing.assert_allclose(problem.predict(params, frame, offset), peer.fittedvalues, 1e-5)


@slow
@pytest.mark.parametrize(
    ("load", "family"),
    [(datasets.load_breast_cancer, "logistic"), (datasets.load_wine, "multinomial")],
)
def test_named_classes_match_scikit_learn(load, family):
    table = load(as_frame=True)
    y, weight = table.target_names[table.target], WEIGHT[: len(table.target)]
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=999)
    peer.fit(table.data, y, weight)
    problem = glm(table.data, pd.Categorical(y), family, 1 / weight.sum(), sample_weight=weight)
    params = fit(problem)
    assert_fits(params, peer.coef_.T.squeeze(), peer.intercept_, 1e-3)
    shuffled, chances = table.data.iloc[:, ::-1], peer.predict_proba(table.data)
    chances = chances[:, 1] if family == "logistic" else chances
    np.testing.assert_allclose(problem.predict(params, shuffled), chances, atol=1e-5)
    assert (
        problem.predict(params, shuffled, kind="class").tolist()
        == peer.predict(table.data).tolist()
    )
    assert problem.classes.tolist() == peer.classes_.tolist()


@slow
def test_huber_matches_scipy():
    rows, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    table, y = np.c_[rows, np.ones(442)], y / 50
    start = np.linalg.lstsq(table, y)[0]
    exact = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    peer = scipy.optimize.least_squares(
        lambda x: table @ x - y, start, lambda x: table, loss="huber", x_scale="jac", **exact
    ).x
    assert_fits(fit(glm(rows, y, "huber")), peer[:-1], peer[-1])


@slow
def test_a_lasso_spares_the_intercept_as_scikit_learn_does():
    rows, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    peer = linear_model.Lasso(20.0, tol=1e-14, max_iter=10**6).fit(rows, y)
    params = fit(glm(rows, y, "gaussian"), penalty=hx.prox.l1(20.0, COEF_ONLY))
    assert_fits(params, peer.coef_, peer.intercept_)
    assert 0 in peer.coef_ and ((params["coef"] == 0) == (peer.coef_ == 0)).all()


@slow
def test_a_group_lasso_over_outputs_matches_scikit_learn():
    table = datasets.load_diabetes(scaled=False)
    rows, y = table.data[:, 1:], np.c_[table.target, table.data[:, 0]]
    peer = linear_model.MultiTaskLasso(20.0, tol=1e-14, max_iter=10**6).fit(rows, y)
    params = fit(glm(rows, y, "gaussian"), penalty=hx.prox.group_lasso(20.0, range(9), COEF_ONLY))
    assert_fits(params, peer.coef_.T, peer.intercept_)
    assert 0 in peer.coef_ and ((params["coef"] == 0) == (peer.coef_.T == 0)).all()


def test_a_row_with_no_weight_may_overflow():
    problem = glm([[1.0], [2.0], [1e4]], [1, 2, 3], "poisson", sample_weight=[1, 1, 0])
    point = {"coef": np.ones(1), "intercept": 0.0}
    expected = glm([[1.0], [2.0]], [1, 2], "poisson").evaluate(point)
    chex.assert_trees_all_close(problem.evaluate(point), expected)


def test_init_fits_the_mean():
    problem = glm(X, COUNTS, "poisson", sample_weight=WEIGHT)
    np.testing.assert_allclose(
        np.exp(problem.init()["intercept"]), np.average(COUNTS, weights=WEIGHT)
    )
    assert list(glm(X, COUNTS > 0, intercept=False).init()) == ["coef"]


FRAME = pd.DataFrame({"age": [30, 40, 50], "member": [True, False, True]})
GOOD = {"X": FRAME, "y": [1, 0, 2], "family": "poisson"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": FRAME.assign(age=[1, np.nan, 2])}, "Row 1 .* column 'age' holds nan"),
        ({"X": FRAME.assign(age=pd.array([1, 2, None]))}, "Row 2 .* column 'age'"),
        ({"X": FRAME.assign(city=["a", "b", "c"])}, r"`X\['city'\]` must hold numbers"),
        ({"X": scipy.sparse.csr_array([[0, 1], [1, np.inf], [0, 0]])}, "Row 1 .* column 1 holds"),
        ({"y": [1, -1, 2]}, r"`y\[1\]` is -1.0. A count"),
        ({"y": [1, 2, np.nan], "family": "gaussian"}, r"`y\[2\]` is nan"),
        ({"family": "gamma"}, r"`y\[1\]` is 0.0. A gamma target"),
        ({"y": [1, 2]}, "`y` must have one entry for each of the 3 rows"),
        ({"y": ["a", "b", "c"]}, "`y` must hold numbers"),
        ({"family": "logistic"}, "3 classes.*multinomial"),
        ({"y": ["a", "a", "a"], "family": "logistic"}, "the one class a"),
        ({"y": ["a", np.nan, "b"], "family": "logistic"}, r"`y\[1\]` is nan. A label is missing"),
        ({"y": pd.array(["a", "b", None]), "family": "logistic"}, r"`y\[2\]`.*missing"),
        ({"y": np.array([0, np.nan, 1]), "family": "logistic"}, r"`y\[1\]`.*missing"),
        ({"y": ["a", 1, 1], "family": "logistic"}, "no order"),
        ({"y": [0.1, 0.2, 0.3], "family": "multinomial"}, "targets of a regression"),
        ({"sample_weight": [1, -2, 1]}, r"`sample_weight\[1\]` is -2.0"),
        ({"sample_weight": [0, 0, 0]}, "0 for every row"),
        ({"sample_weight": [1, 1]}, "`sample_weight` must have one entry"),
        ({"offset": [0, 0, -np.inf]}, r"`offset\[2\]` is -inf"),
        ({"offset": np.zeros((3, 2))}, "`offset` must have one entry"),
        ({"l2": -1}, "`l2` is -1.0"),
        ({"l2": [1, 2, 3]}, "one for each of the 2 columns"),
        ({"family": "binomial"}, "`family` must be one of gaussian, logistic"),
        ({"intercept": "no"}, "`intercept` must be True or False"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        glm(**GOOD | change)


def test_bad_predictions_are_explained():
    problem = glm(**GOOD)
    for arguments, options, message in [
        ((problem.init(), FRAME[["age"]]), {}, r"lacks the columns \['member'\]"),
        ((problem.init(), np.ones((1, 3))), {}, "the 2 columns"),
        ((problem.init(), FRAME), {"kind": "class"}, "`kind` must be"),
        ((np.zeros(2), FRAME), {}, r"Start from problem.init\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem.predict(*arguments, **options)


def test_traced_input_out_of_range_gives_nan():
    def loss(l2, weight, y):
        problem = glm(FRAME, y, l2=l2, sample_weight=weight)
        return problem.evaluate(problem.init())[0]

    l2, weight, y = np.zeros(4), np.ones((4, 3)), np.tile([0, 1, 1], (4, 1))
    l2[1], weight[2, 0], y[3, 0] = -1, -1, 2
    np.testing.assert_allclose(jax.jit(jax.vmap(loss))(l2, weight, y), [np.log(2), *[np.nan] * 3])


@pytest.mark.parametrize("classes", [[-1.0, 1.0], [0, 1], [False, True]])
def test_traced_labels_keep_their_classes(classes):
    rows, labels = np.array([[-1.0], [1.0], [2.0]]), np.array(classes)[[0, 1, 1]]
    params = {"coef": np.ones(1), "intercept": 0.0}

    def predicted(labels):
        problem = glm(rows, labels)
        return problem.predict(params, rows, kind="class"), problem.classes

    chex.assert_trees_all_equal(jax.jit(predicted)(labels), (labels, np.array(classes)))


def test_what_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="200,000 classes, and the limit is 65,536"):
        glm(np.ones((200_000, 1)), np.arange(200_000), "multinomial")
    for width, build in [
        (2 * 10**9, glm),
        (2 * 10**9, hx.problems.nonconvex_logistic),
        (2 * 10**8, lambda *data: glm(*data, "multinomial")),
    ]:
        with pytest.raises(ValueError, match="params, and the limit is 268,435,456"):
            build(scipy.sparse.csr_array(([1.0, 1.0], ([0, 1], [0, 1])), (2, width)), [1, -1])
