import pickle

import chex
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from support import KEY, least_squares

import hybrid_optax as hx
from hybrid_optax._base.checks import aligned_zeros

rng = np.random.default_rng(0)
# Empty rows, short rows, and two longer than any one pass holds.
DENSE = rng.normal(size=(60, 700)) * (rng.random((60, 700)) < 0.02) / 4
DENSE[:5], DENSE[5:7] = 0, rng.normal(size=(2, 700)) / 26
SPARSE, LABELS = scipy.sparse.csr_array(DENSE), rng.choice([-1, 1], 60)
POINT = rng.normal(size=700)

# The loss of a margin and the regularizer, as the paper means them.
DEFINITIONS = {
    "nonconvex_logistic": (lambda m: jnp.logaddexp(0, -m), lambda x: jnp.sum(x**2 / (1 + x**2))),
    "two_layer": (lambda m: (1 - 1 / (1 + jnp.exp(-m))) ** 2, lambda x: x @ x / 2),
    "logistic_difference": (
        lambda m: jnp.logaddexp(0, -m) - jnp.logaddexp(0, -m - 1),
        lambda x: x @ x / 2,
    ),
}


def by_definition(name, lam):
    loss, regularizer = DEFINITIONS[name]
    return lambda x, batch: loss(batch[1] * (batch[0] @ x)).mean() + lam * regularizer(x)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_objective_gradient_and_smoothness(x64, name):
    problem = getattr(hx.problems, name)(SPARSE, LABELS, lam=0.3)
    expected = jax.jit(jax.value_and_grad(by_definition(name, 0.3)))(
        POINT.copy(), (DENSE.copy(), LABELS.copy())
    )
    chex.assert_trees_all_close(jax.jit(problem.evaluate)(POINT.copy()), expected, atol=1e-13)
    of_loss = jax.jit(jax.value_and_grad(problem.loss))(POINT.copy(), problem.data)
    chex.assert_trees_all_close(of_loss, expected, atol=1e-13)

    second = jax.jit(jax.vmap(jax.grad(jax.grad(DEFINITIONS[name][0]))))
    curvature = np.abs(second(np.linspace(-5, 5, 100_001))).max()
    tight = curvature * (DENSE**2).sum(1).max() + (0.6 if name == "nonconvex_logistic" else 0.3)
    assert tight - 1e-12 <= problem.smoothness < tight * (1 + 1e-5)


@pytest.mark.parametrize(
    ("name", "worst"), [("nonconvex_logistic", 1e15), ("two_layer", 1), ("logistic_difference", 1)]
)
def test_huge_margins(name, worst):
    problem = getattr(hx.problems, name)(np.full((2, 1), 1e5), [1, -1], lam=0)
    loss, gradient = jax.jit(problem.evaluate)(np.array([1e10]))
    assert loss == pytest.approx(worst / 2) and np.isfinite(gradient).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("batch_size", [1, 4])
def test_sparse_and_dense_fast_paths_give_the_general_iterates(x64, batch_size):
    general = hx.finite_sum(
        by_definition("nonconvex_logistic", 0.1), (DENSE.copy(), LABELS.copy()), 0.5
    )
    method = hx.methods.hybrid_dl(
        general, num_steps=60, num_stages=2, batch_size=batch_size, init_batch_size=30
    )
    expected = hx.run(method, general, POINT, KEY, 2)
    for X in (DENSE, SPARSE):
        result = hx.run(method, hx.problems.nonconvex_logistic(X, LABELS), POINT, KEY, 2)
        chex.assert_trees_all_close(result, expected, atol=1e-11)


def test_a_batch_of_only_the_longest_rows_is_exact(x64):
    rows, chosen = hx.problems.two_layer(SPARSE, LABELS).data[0], np.array([5, 0, 6, 5, 5, 1, 6, 2])
    weights = jnp.arange(8.0)
    both = jax.jit(lambda rows: (rows @ POINT.copy(), rows.add_weighted(jnp.zeros(700), weights)))
    expected = DENSE[chosen] @ POINT, weights @ DENSE[chosen]
    chex.assert_trees_all_close(both(rows[jnp.asarray(chosen)]), expected, atol=1e-13)


@pytest.mark.slow
def test_sweep_on_sparse_rows_with_a_loss_of_ones_own():
    def final(X):
        problem = hx.problems.linear(X, LABELS, lambda m: (1 - m) ** 2, lambda x: x @ x)
        make = lambda s: hx.methods.sgd(problem, num_steps=20, batch_size=3, step_size=s)  # noqa: E731
        return hx.sweep(make, problem, POINT, KEY, hx.grid(s=[0.01, 0.1]), 1, 1).params

    np.testing.assert_allclose(final(SPARSE), final(DENSE), atol=1e-5)


@pytest.mark.slow
def test_sparse_memory_follows_the_non_zeros():
    X = scipy.sparse.vstack([np.ones((1, 50_000)), scipy.sparse.eye_array(50_000)])
    problem = hx.problems.two_layer(X, np.ones(50_001))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(problem.data)) < 24 * X.nnz


@pytest.mark.parametrize(
    "convert",
    [jnp.asarray, scipy.sparse.csc_matrix, jax_sparse.BCOO.fromdense, np.ndarray.tolist],
)
def test_input_types_and_accuracy(convert):
    problem = hx.problems.two_layer(convert(DENSE.copy()), LABELS)
    expected = np.mean(np.where(DENSE @ POINT > 0, 1, -1) == LABELS)
    assert jax.jit(type(problem).accuracy)(problem, POINT.copy()) == pytest.approx(expected)


def test_duplicate_entries_add_up_and_the_input_is_kept():
    X = scipy.sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 1))
    assert hx.problems.nonconvex_logistic(X, [1], lam=0).smoothness == 9 / 4
    assert X.nnz == 2


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([[1.0], [np.nan]], [1, 1], "Row 1 of `X` is not finite"),
        (scipy.sparse.csr_array([[np.inf]]), [1], "Row 0 of `X` is not finite"),
        ([[1e30]], [1], "too large"),
        ([[1.0], [2.0]], [1, 0], r"y\[1\] is 0"),
        ([[1.0], [2.0]], [1], r"`y` must have shape \(2,\)"),
        (np.zeros((0, 3)), [], "non-empty matrix"),
    ],
)
def test_bad_data(X, y, message):
    with pytest.raises(ValueError, match=message):
        hx.problems.nonconvex_logistic(X, y)


def test_params_of_the_wrong_length():
    problem = hx.problems.two_layer(SPARSE, LABELS)
    with pytest.raises(ValueError, match=r"jnp.zeros\(700\)"):
        hx.run(hx.methods.sgd(problem, epochs=1), problem, np.zeros(699), KEY)


SMALL, SIGNS = DENSE[3:9, :12].astype("f"), LABELS[:6]


def assert_is_logistic_on_small(problem):
    expected = np.logaddexp(0, -SIGNS * SMALL.sum(axis=1)).mean() + 0.1 * 12 / 2
    assert jax.jit(type(problem).evaluate)(problem, np.ones(12))[0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {"nse": 40}) for kind in ("CSR", "CSC", "COO", "BCSR")),
        *(("BCOO", layout) for layout in ({"n_batch": 1}, {"n_dense": 1}, {"n_batch": 2})),
    ],
)
def test_every_jax_sparse_format(kind, options):
    matrix = getattr(jax_sparse, kind).fromdense(jnp.asarray(SMALL), **options)
    assert_is_logistic_on_small(hx.problems.nonconvex_logistic(matrix, SIGNS))
    with pytest.raises(ValueError, match="hx.problems.linear"):
        hx.finite_sum(jnp.vdot, matrix)


def test_no_array_of_the_users_is_aliased():
    X, y = (aligned_zeros(array.shape, "f") for array in (SMALL, SIGNS))  # JAX would adopt these.
    X[:], y[:] = SMALL, SIGNS
    own = hx.finite_sum(by_definition("nonconvex_logistic", 0.1), (X, y))
    built_in = hx.problems.nonconvex_logistic(X, y)
    method = hx.Method(optax.sgd(0.1), 6, iterate_weights=y)
    X[:], y[:] = 0, 0
    for problem in (own, built_in):
        assert_is_logistic_on_small(problem)
    np.testing.assert_array_equal(method.iterate_weights, SIGNS)


def test_arrays_of_python_objects_are_converted_or_explained():
    objects = SMALL.astype(object)
    assert_is_logistic_on_small(hx.problems.nonconvex_logistic(objects, SIGNS))
    loss = by_definition("nonconvex_logistic", 0.1)
    assert_is_logistic_on_small(hx.finite_sum(loss, (objects, SIGNS.astype(object))))
    objects[2, 1] = None
    with pytest.raises(ValueError, match=r"`data\[0\]` must hold numbers.*None at \[2, 1\]"):
        hx.finite_sum(loss, (objects, SIGNS))


def fit(method, problem):
    return hx.run(method, problem, np.ones(12), KEY, 1, metrics={"hits": problem.accuracy})


def test_problems_methods_and_results_can_be_pickled():
    problem = hx.problems.nonconvex_logistic(scipy.sparse.csr_array(SMALL), SIGNS)
    box = hx.prox.projection(optax.projections.projection_box, -1.0, 1.0)
    method = hx.methods.proximal(hx.methods.hybrid_asl(problem, epochs=5), box)
    result = fit(method, problem)
    copies = pickle.loads(pickle.dumps((method, problem, result, least_squares())))
    assert_is_logistic_on_small(copies[1])
    chex.assert_trees_all_equal(result, copies[2], fit(*copies[:2]))


@pytest.mark.slow
def test_joblib_carries_lambdas_and_any_optimizer():
    problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), np.arange(5.0))
    methods = [hx.Method(optax.adam(lambda t: 0.1), 5), hx.methods.storm(problem, epochs=3)]
    calls = [joblib.delayed(hx.run)(method, problem, 0.0, KEY) for method in methods]
    here = [function(*args) for function, args, _ in calls]
    chex.assert_trees_all_close(joblib.Parallel(2)(calls), here, atol=1e-6)
