"""A checkpoint is never taken for that of another problem, and a saved fit can go further."""

import json
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, box

import hybrid_optax as hx
from hybrid_optax._minimize import task

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3)).astype("float32")
Y = (X @ [1, 2, 3] + RNG.normal(size=200)).astype("float32")
START = np.zeros(3, "float32")


def squares(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def nudged(array):
    """One entry is changed by far less than a probe can see."""
    array = array.copy()
    array[7] += 1e-3
    return array


def ridge(strength):
    return hx.finite_sum(lambda w, rows: squares(w, rows) + strength * w @ w, (X, Y))


def logistic(**options):
    return hx.problems.glm(X, Y > 0, **options)


def root_loss(variance, rows):
    """It is NaN at the probe point."""
    return jnp.mean((rows - jnp.sqrt(variance)) ** 2)


PLAIN = hx.finite_sum(squares, (X, Y))
PAIRS = {
    "l1": [(PLAIN, START, hx.prox.l1(own)) for own in (0.1, 1.0)],
    "box": [(PLAIN, START, box(-9.0, own)) for own in (1.5, 2.5)],
    "bounds": [(PLAIN, START, box(-9.0, np.array([9, own, 9.0]))) for own in (1.5, 2.5)],
    "l2": [(logistic(l2=own), logistic().init(), None) for own in (1e-4, 1e-5)],
    "a literal": [(ridge(own), START, None) for own in (1e-6, 2e-6)],
    "one row": [(hx.finite_sum(squares, (X, own)), START, None) for own in (Y, nudged(Y))],
    "NaN probe": [
        (hx.out_of_core(root_loss, s * np.linspace(0.5, 1.5)), 0.1, None) for s in (1, 3)
    ],
}


@pytest.fixture
def with_stages(monkeypatch):
    monkeypatch.setattr(task, "_MAX_ENTRIES_WITHOUT_STAGES", 0)


def fit(case, folder=None, **options):
    return hx.minimize(*case[:2], KEY, penalty=case[2], checkpoint=folder, **options)


def forget_what_was_compared(folder):
    """As if the probes had missed a change, and the rest could not be compared."""
    (file,) = folder.glob("*/about/metadata")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"close": {}, "contents": {}}))


@pytest.mark.parametrize("name", PAIRS)
def test_a_fit_of_another_problem_is_refused(tmp_path, name):
    first, second = PAIRS[name]
    saved = fit(first, tmp_path)
    with pytest.raises(ValueError, match="another job: it differs in the (penalty|problem)"):
        fit(second, tmp_path)
    chex.assert_trees_all_equal(fit(first, tmp_path), saved)


@pytest.mark.parametrize("name", ["box", "a literal", "one row", "NaN probe"])
def test_a_job_of_another_problem_is_refused(tmp_path, name):
    def job(problem, start, penalty):
        method = hx.methods.sgd(problem, num_steps=4, step_size=0.01)
        method = method if penalty is None else hx.methods.proximal(method, penalty)
        return hx.start_run(method, problem, start, KEY, 2)

    first, second = PAIRS[name]
    job(*first).advance(1).save(tmp_path)
    with pytest.raises(ValueError, match="another job: it differs in the (optimizer|problem)"):
        job(*second).restore(tmp_path)
    assert job(*first).restore(tmp_path).records_done == 1


def test_a_sweep_of_other_data_is_refused(tmp_path):
    def job(targets):
        return hx.start_sweep(
            lambda problem: hx.methods.sgd(problem, num_steps=4, step_size=0.01),
            lambda l2: hx.finite_sum(lambda w, rows: squares(w, rows) + l2 * w @ w, (X, targets)),
            START,
            KEY,
            {"l2": [0.1, 1.0]},
            num_records=2,
        )

    job(Y).advance(1).save(tmp_path)
    with pytest.raises(ValueError, match="another job"):
        job(nudged(Y)).restore(tmp_path)
    assert job(Y.copy()).restore(tmp_path).records_done == 1


def test_the_same_loss_written_otherwise_is_accepted(tmp_path):
    saved = fit((PLAIN, START, None), tmp_path)
    summed = hx.finite_sum(lambda w, b: jnp.sum(jnp.square(b[1] - b[0] @ w)) / len(b[1]), (X, Y))
    chex.assert_trees_all_equal(fit((summed, START, None), tmp_path).params, saved.params)


@pytest.mark.parametrize("name", ["l1", "box", "l2"])
def test_a_restored_fit_is_checked_against_the_problem_in_hand(tmp_path, name):
    first, second = PAIRS[name]
    stale, wanted = fit(first, tmp_path), fit(second)
    forget_what_was_compared(tmp_path)
    found = fit(second, tmp_path)
    assert found.converged and len(found.history.loss) > len(stale.history.loss)
    chex.assert_trees_all_close(found.params, wanted.params, rtol=0.01)
    np.testing.assert_allclose(found.history.loss[-1], wanted.history.loss[-1], 1e-5)


def test_a_claim_at_a_kink_comes_back_as_it_was(tmp_path):
    absolute = hx.finite_sum(lambda w, b: jnp.mean(abs(b[0] @ w - b[1])), (X, Y)), START, None
    saved = fit(absolute, tmp_path, tol=1e-4)
    assert saved.converged
    chex.assert_trees_all_equal(fit(absolute, tmp_path, tol=1e-4), saved)


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize("stages", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("at_first", [{"max_epochs": 6}, {"tol": 0.5}])
def test_a_saved_fit_goes_on_to_other_limits(tmp_path, request, stages, at_first):
    if stages:
        request.getfixturevalue("with_stages")
    problem = logistic(l2=1e-4, intercept=False)
    case = problem, problem.init(), None
    early, wanted = fit(case, tmp_path, **at_first), fit(case)
    assert early.history.loss[-1] > wanted.history.loss[-1] * (1 + 1e-5)
    found = fit(case, tmp_path)
    assert found.converged and len(list(tmp_path.iterdir())) == 1
    assert found.history.loss[: len(early.history.loss)].tolist() == early.history.loss.tolist()
    np.testing.assert_allclose(found.history.loss[-1], wanted.history.loss[-1], 2e-6)
    chex.assert_trees_all_equal(fit(case, tmp_path, tol=1e-2).params, found.params)
    with pytest.raises(ValueError, match="larger `max_epochs`"):
        fit(case, tmp_path, max_epochs=500)


@pytest.mark.exhaustive
def test_a_restored_claim_on_a_stream_is_checked(tmp_path):
    def stream(centre):
        def sample(key, size):
            return centre + jax.random.normal(key, (size, 3))

        return hx.expectation(lambda x, a: jnp.mean((x - a) ** 2), sample), START, None

    assert fit(stream(1.0), tmp_path, atol=1e-3).converged
    forget_what_was_compared(tmp_path)
    found = fit(stream(1.5), tmp_path, atol=1e-3)
    np.testing.assert_allclose(found.params, 1.5, atol=0.1)


@pytest.mark.slow
def test_threads_save_to_directories_of_their_own(tmp_path):
    def fit(number):
        return hx.minimize(PLAIN, START, KEY, checkpoint=tmp_path / str(number)).params

    expected = fit(0)
    with ThreadPoolExecutor(4) as pool:
        chex.assert_trees_all_equal(expected, *pool.map(fit, [0, 1, 2, 3, 4]))


@pytest.mark.slow
@pytest.mark.parametrize("has_stages", [False, True])
def test_a_large_budget_takes_no_room_for_records(tmp_path, monkeypatch, has_stages):
    """Room for all its records of this metric would be 4 TB."""
    monkeypatch.setattr(task, "_MAX_PARAMS_FOR_MATRIX", 0 if has_stages else 3)
    metrics = {"large": lambda w: jnp.full(10**4, w[0])}
    options = {"max_epochs": 10**8, "metrics": metrics, "checkpoint": tmp_path}
    first, resumed = (hx.minimize(PLAIN, START, KEY, **options) for _ in range(2))
    assert first.converged
    chex.assert_trees_all_equal(first.history.metrics, resumed.history.metrics)


@pytest.mark.slow
def test_saves_go_on_as_the_records_grow(tmp_path, monkeypatch):
    monkeypatch.setattr("hybrid_optax._minimize.newton._FIRST_RECORDS", 1)
    with pytest.warns(RuntimeWarning, match="budget spent"):
        hx.minimize(logistic(l2=1e-4), logistic().init(), KEY, max_epochs=4, checkpoint=tmp_path)
    resumed, whole = (
        hx.minimize(logistic(l2=1e-4), logistic().init(), KEY, checkpoint=directory)
        for directory in (tmp_path, None)
    )
    assert len(whole.history.loss) > 7 and len(list(tmp_path.iterdir())) == 1
    chex.assert_trees_all_equal(resumed.history.loss, whole.history.loss)


@pytest.mark.slow
@pytest.mark.parametrize("needs_key", [False, True], ids=["stages", "stream"])
def test_a_traced_tolerance_is_not_read_for_a_save(with_stages, needs_key):
    problem = hx.finite_sum(lambda w, rows, *key: squares(w, rows), (X, Y), needs_key=needs_key)
    fits = jax.vmap(lambda tol: hx.minimize(problem, START, KEY, tol=tol).params)
    assert jax.eval_shape(fits, np.ones(2, "float32")).shape == (2, 3)
