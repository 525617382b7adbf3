"""Custom rules, mutable constants and JAX's settings mean here what they mean elsewhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import KEY, box

import hybrid_optax as hx

RNG = np.random.default_rng(0)
X = RNG.normal(size=(48, 3)).astype("float32")
Y = (X @ [1, 2, 3] + RNG.normal(size=48)).astype("float32")
START = np.zeros(3, "float32")


def squares(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def start(loss, num_steps=4):
    problem = hx.finite_sum(loss, (X, Y))
    method = hx.methods.sgd(problem, num_steps=num_steps, step_size=0.05)
    return hx.start_run(method, problem, START, KEY, 1)


def last_loss(job):
    return float(job.advance().result().history.loss[-1])


def slope_of_ridge_fit(strength):
    """Of the sum of the minimizer of `squares` + strength·‖w‖², in the strength."""
    inverse = np.linalg.inv(X.T.astype(float) @ X / len(X) + strength * np.eye(3))
    return -np.sum(inverse @ inverse @ X.T @ Y / len(X))


def with_jvp(slope):
    identity = jax.custom_jvp(lambda x: x * 1)
    identity.defjvp(lambda points, changes: (identity(*points), slope * changes[0]))
    return identity


def with_vjp(slope):
    identity = jax.custom_vjp(lambda x: x * 1)
    identity.defvjp(lambda x: (identity(x), None), lambda _, change: (slope * change,))
    return identity


@pytest.mark.parametrize("make", [with_jvp, pytest.param(with_vjp, marks=pytest.mark.exhaustive)])
def test_the_derivative_of_a_fit_follows_the_rule_of_this_call(make):
    for slope in (1.0, 10.0):

        def fitted(strength, rule=make(slope)):  # noqa: B008
            problem = hx.finite_sum(lambda w, b: squares(w, b) + rule(strength) * w @ w, (X, Y))
            return hx.minimize(problem, START, KEY).params.sum()

        np.testing.assert_allclose(jax.grad(fitted)(0.1), slope * slope_of_ridge_fit(0.1), 1e-3)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_an_equal_rule_needs_no_new_code(make, compilations):
    last_loss(start(lambda w, rows: squares(make(2.0)(w), rows)))
    compilations.clear()
    last_loss(start(lambda w, rows: squares(make(2.0)(w), rows)))
    assert not compilations


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (square(x), x), lambda x, change: (2 * x * change,))


def custom_squares(w, rows):
    return jnp.mean(square(rows[0] @ w - rows[1]))


def test_smoothness_is_estimated_through_a_custom_vjp():
    problems = [hx.finite_sum(loss, (X, Y)) for loss in (squares, custom_squares)]
    problems += [hx.problems.linear(X, np.sign(Y), loss) for loss in (jnp.square, square)]
    wanted = np.linalg.eigvalsh(4 * X.T @ (X * (X * X).sum(1)[:, None]) / len(X))[-1] ** 0.5
    for problem in problems:
        np.testing.assert_allclose(hx.estimate_constants(problem, START).smoothness, wanted, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, box(-99.0, 99.0)])
def test_a_fit_of_a_custom_vjp_has_a_derivative(penalty):
    def fitted(strength):
        problem = hx.finite_sum(lambda w, b: custom_squares(w, b) + strength * w @ w, (X, Y))
        metrics = {"sum": lambda w: jnp.sum(with_vjp(1.0)(w)), "signs": lambda w: jnp.sum(w > 0)}
        result = hx.minimize(problem, START, KEY, penalty=penalty, metrics=metrics)
        return result.history.metrics["sum"][-1]

    np.testing.assert_allclose(jax.grad(fitted)(0.1), slope_of_ridge_fit(0.1), 2e-3)


@pytest.mark.parametrize("inside", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_numpy_scalar_is_captured_by_value(inside):
    shift, twin = np.array(1.25, "float32"), np.array(1.25, "float32")
    job = start(inside(lambda w, rows: squares(w, rows) + shift))
    shift[...] = 100
    later = start(inside(lambda w, rows: squares(w, rows) + twin), 5)
    for own, steps in ((job, 4), (later, 5)):
        assert last_loss(own) == pytest.approx(last_loss(start(squares, steps)) + 1.25)


class Ridge(NamedTuple):
    l2: float

    def loss(self, w, rows):
        return squares(w, rows) + (self.l2 * w @ w if self.l2 > 0 else 0)


def test_a_function_may_branch_on_the_floats_that_are_bound_to_it():
    wanted = last_loss(start(lambda w, rows: squares(w, rows) + 0.5 * w @ w))
    for loss in (Ridge(0.5).loss, jax.tree_util.Partial(Ridge.loss, Ridge(0.5))):
        assert last_loss(start(loss)) == pytest.approx(wanted)
    assert last_loss(start(Ridge(0.0).loss)) == pytest.approx(last_loss(start(squares)))


def fit_of(problem, params=None, **options):
    return hx.minimize(problem, problem.init() if params is None else params, KEY, **options)


def stream():
    return hx.expectation(
        lambda x, a: jnp.mean((x[None] - a) ** 2), lambda key, n: jax.random.normal(key, (n, 3))
    )


def run_of(make, problem, **options):
    return hx.run(make(problem, **options), problem, START, KEY, 2)


SPARSE, MARGINS = scipy.sparse.csr_array(X), hx.problems.two_layer(X, np.sign(Y))
CALLS = {
    "minimize": lambda: fit_of(hx.finite_sum(squares, (X, Y)), START, max_epochs=8),
    "run": lambda: run_of(hx.methods.hybrid_sl, hx.finite_sum(squares, (X, Y)), num_steps=3),
    "classes": lambda: fit_of(hx.problems.glm(X, Y // 4, "multinomial", 0.1), max_epochs=8),
    "sparse": lambda: fit_of(hx.problems.glm(SPARSE, Y > 0, l2=0.1), max_epochs=8),
    "lasso": lambda: fit_of(MARGINS, START, penalty=hx.prox.l1(0.01), max_epochs=8),
    "stages": lambda: run_of(hx.methods.auto, MARGINS, num_steps=100),
    "saga": lambda: run_of(hx.methods.saga, MARGINS, num_steps=3),
    "stream": lambda: fit_of(stream(), START + 1, max_epochs=1, atol=0.1),
    "out of core": lambda: fit_of(hx.out_of_core(squares, (X, Y)), START, max_epochs=8),
}


def marked(names, quick, mark=pytest.mark.slow):
    return [own if own in quick else pytest.param(own, marks=mark) for own in names]


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize("name", marked(CALLS, ["minimize", "run", "classes"]))
def test_no_silent_broadcasting(name):
    with jax.numpy_rank_promotion("raise"):
        loss = CALLS[name]().history.loss
    assert loss[-1] < loss[0]


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize(
    "name", marked([n for n in CALLS if n != "stream"], ["minimize"], pytest.mark.exhaustive)
)
def test_with_jit_switched_off(name):
    wanted = CALLS[name]().history.loss[-1]
    with jax.disable_jit():
        np.testing.assert_allclose(CALLS[name]().history.loss[-1], wanted, 1e-3)


def test_scores_have_the_precision_of_fits():
    model = hx.problems.glm(X, Y > 0)
    for function, params in (
        (hx.finite_sum(squares, (X, Y)).evaluate, START),
        (MARGINS.accuracy, START),
        (lambda params: model.predict(params, X), model.init()),
    ):
        program = jax.jit(function).lower(params).as_text()
        assert program.count("dot_general") == program.count("precision = [HIGHEST, HIGHEST]") > 0
