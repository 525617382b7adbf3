"""What the releases 59f590a and 4e4f6e9 saved still opens, and goes on to the right answer."""

import json
import pickle
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
import stored_4e4f6e9 as third
import stored_59f590a as stored
from support import ROOT

import hybrid_optax as hx

FIXTURES = ROOT / "tests/fixtures/59f590a"
THIRD = ROOT / "tests/fixtures/4e4f6e9"
INTERRUPTED = ["interrupted", "penalized", "out-of-core", "wide"]
GAP = 5e-6  # The default `tol`, and room for the rounding of float32.


def copy_of(name, folder, release=FIXTURES):
    return shutil.copytree(release / name, folder / name)


def at_the_save(name, release=FIXTURES):
    return json.loads((release / f"{name}.json").read_text())


def flat(params):
    parts = [params["coef"], params["intercept"]] if isinstance(params, dict) else [params]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def assert_begins_with(history, saved):
    count = np.shape(saved["loss"])[-1]
    assert history.loss[..., :count].tolist() == saved["loss"]
    assert history.grad_evals[..., :count].tolist() == saved["grad_evals"]


def loss_and_minimum(rows, labels, ridge, l1=0.0):
    """The logistic objective in float64, and its least value."""
    rows, labels = np.asarray(rows, float), np.asarray(labels, float)

    def smooth(x):
        scores = rows @ x
        value = np.mean(np.logaddexp(0, scores) - labels * scores) + np.sum(ridge * x**2) / 2
        return value, rows.T @ (scipy.special.expit(scores) - labels) / len(labels) + ridge * x

    def split(parts):  # With x = u − v and u, v ≥ 0, the l1 norm is linear.
        value, grad = smooth(np.subtract(*parts.reshape(2, -1)))
        return value + l1 * parts.sum(), np.concatenate([l1 + grad, l1 - grad])

    size, options = 2 * rows.shape[1], {"ftol": 1e-15, "gtol": 1e-10}
    found = scipy.optimize.minimize(
        split, np.zeros(size), jac=True, bounds=[(0, None)] * size, options=options
    )
    return lambda x: smooth(x)[0] + l1 * np.abs(x).sum(), found.fun


def relative_gap(name, params):
    x = flat(params)
    if name == "wrongly-finished":  # SciPy needs the months centred, which moves the intercept.
        rows, labels = stored.dated_table()
        mean = rows.mean(0)
        loss, least = loss_and_minimum(np.c_[rows - mean, np.ones(len(rows))], labels, 0.0)
        x[-1] += mean @ x[:-1]
    elif name == "wide":
        rows, labels = stored.wide_table()
        ridge = np.append(np.full(rows.shape[1], stored.WIDE_RIDGE), 0)
        loss, least = loss_and_minimum(np.c_[rows.toarray(), np.ones(len(labels))], labels, ridge)
    else:
        data = stored.table(2000) if name == "out-of-core" else stored.table()
        loss, least = loss_and_minimum(*data, stored.RIDGE, stored.FITS[name].l1)
    return abs(loss(x) / least - 1)


def fit_twice(name, folder):
    """The second call reads what the first has left in the directory."""
    directory = copy_of(f"minimize-{name}", folder)
    first, second = (stored.FITS[name](directory) for _ in range(2))
    chex.assert_trees_all_equal((first.params, first.history), (second.params, second.history))
    assert first.status == second.status
    return first


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_fit_keeps_its_history_and_converges(tmp_path, name):
    saved, result = at_the_save(f"minimize-{name}"), fit_twice(name, tmp_path)
    assert_begins_with(result.history, saved)
    # Each record is of the best params so far, so a rise would mean that they were lost.
    assert np.all(result.history.loss[len(saved["loss"]) :] <= saved["loss"][-1] * (1 + 1e-6))
    assert np.all(np.diff(result.history.grad_evals) > 0)
    assert result.converged
    assert relative_gap(name, result.params) < GAP < relative_gap(name, saved["params"])


@pytest.mark.slow
def test_a_finished_fit_comes_back_as_it_was(tmp_path):
    saved, result = at_the_save("minimize-finished"), fit_twice("finished", tmp_path)
    assert result.params.tolist() == saved["params"]
    assert result.history.loss.tolist() == saved["loss"]
    assert result.history.grad_evals.tolist() == saved["grad_evals"]
    assert result.converged and relative_gap("finished", result.params) < GAP


@pytest.mark.slow
def test_a_fit_that_was_wrongly_called_converged_comes_back_right(tmp_path):
    name = "wrongly-finished"
    saved, result = at_the_save(f"minimize-{name}"), fit_twice(name, tmp_path)
    assert saved["status"] == "tolerance met" and relative_gap(name, saved["params"]) > 0.01
    assert_begins_with(result.history, saved)
    assert result.converged
    # The intercept is in the tens of thousands, where float32 is coarse.
    assert relative_gap(name, result.params) < 1e-4


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:minimize did not converge")
def test_a_fit_of_an_expectation_goes_on(tmp_path):
    saved, result = at_the_save("minimize-expectation"), fit_twice("expectation", tmp_path)
    assert_begins_with(result.history, saved)
    assert len(result.history.loss) > len(saved["loss"])
    np.testing.assert_allclose(result.params, stored.CENTRE, atol=0.1)
    assert [path.name for path in (tmp_path / "minimize-expectation").iterdir()] == ["10"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize("name", ["interrupted", "expectation"])
def test_a_fit_goes_on_with_other_limits(tmp_path, name):
    directory, saved = copy_of(f"minimize-{name}", tmp_path), at_the_save(f"minimize-{name}")
    result = stored.FITS[name](directory, max_epochs=400, tol=1e-4)
    assert_begins_with(result.history, saved)
    if name == "expectation":
        assert result.history.grad_evals[-1] > 40 * 512
        np.testing.assert_allclose(result.params, stored.CENTRE, atol=0.03)
    else:
        assert result.converged and relative_gap(name, result.params) < 1e-4


OTHERS = {
    "key": {"seed": 8},
    "max_epochs": {"max_epochs": 30},
    "data": {"other_data": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.FITS)
def test_another_fit_is_refused_and_changes_nothing(tmp_path, name):
    directory = copy_of(f"minimize-{name}", tmp_path)

    def contents():
        return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}

    before = contents()
    for options in OTHERS.values():
        with pytest.raises(ValueError, match="another job"):
            stored.FITS[name](directory, **options)
    assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.JOBS)
def test_a_job_keeps_its_history_and_goes_on_downhill(tmp_path, name):
    directory, saved = copy_of(f"job-{name}", tmp_path), at_the_save(f"job-{name}")
    job = stored.JOBS[name]().restore(directory)
    assert job.records_done == 3
    assert job.result().params.tolist() == saved["params"]
    history = job.advance().result().history
    assert_begins_with(history, saved)
    assert history.loss[-1] < history.loss[3] < history.loss[0]
    job.save(directory)
    assert stored.JOBS[name]().restore(directory).done


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_job_saved_when_auto_meant_hybrid_sgd_goes_on_with_it(tmp_path, kind):
    problem, start = stored.expectation()

    def job(make):
        if kind == "run":
            return hx.start_run(make(0.3), problem, start, jax.random.key(7), 10)
        return hx.start_sweep(
            make, problem, start, jax.random.key(7), {"safety": [0.1, 0.3]}, 1, 10
        )

    def now(safety):
        return hx.methods.auto(problem, grad_evals=10_000, safety=safety)

    def earlier(safety):  # 59f590a took 1 + (10,000 − 8)//10 steps.
        return hx.Method(hx.hybrid_sgd(safety=safety), 1000, 8, 8, second_batch_size=1)

    then = job(earlier)
    assert now(0.3).num_steps != 1000
    then.advance(3).save(tmp_path)
    resumed = job(now).restore(tmp_path)
    assert resumed.records_done == 3
    chex.assert_trees_all_equal(resumed.advance().result(), then.advance().result())
    resumed.save(tmp_path)
    assert job(now).restore(tmp_path).done


def load_state(name, how):
    if how == "pickle":
        return pickle.loads((FIXTURES / f"state-{name}.pickle").read_bytes())
    import orbax.checkpoint as orbax

    like = {"params": jnp.zeros(6), "state": stored.OPTIMIZERS[name]().init(jnp.zeros(6))}
    with orbax.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FIXTURES / f"state-{name}", like)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["orbax", "pickle"])
@pytest.mark.parametrize("name", stored.OPTIMIZERS)
def test_a_state_loads_whole_and_takes_further_updates(name, how):
    loaded = load_state(name, how)
    leaves = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(loaded)}
    for path, saved in at_the_save(f"state-{name}").items():
        np.testing.assert_array_equal(leaves[path], saved, err_msg=path)
    before, done = loaded["params"], stored.UPDATES[name]
    chex.assert_trees_all_equal_structs(loaded["state"], stored.OPTIMIZERS[name]().init(before))
    after, _ = stored.train(name, before, loaded["state"], range(done, done + 12))
    assert stored.logistic(after, stored.table()) < stored.logistic(before, stored.table())


def test_a_pickled_result_loads_whole():
    result = pickle.loads((FIXTURES / "minimize-result.pickle").read_bytes())
    saved = at_the_save("minimize-finished")
    leaves, structure = jax.tree.flatten(result)
    for each in (result, jax.tree.unflatten(structure, leaves)):
        assert type(each) is hx.MinimizeResult
        assert each.converged and each.status == saved["status"] == "tolerance met"
        assert each.params.tolist() == saved["params"]
        assert optax.tree.get(each.opt_state, "best_params").tolist() == saved["params"]
        assert each.history.loss.tolist() == saved["loss"]
        assert each.history.grad_evals.tolist() == saved["grad_evals"]


def usual_and_exhaustive(names, usual):
    return [pytest.param(x, marks=[] if x in usual else pytest.mark.exhaustive) for x in names]


def load_whole(name, like):
    """Returns a state of 4e4f6e9, after checking that both of its files hold every leaf."""
    import orbax.checkpoint as orbax

    with orbax.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(THIRD / name, like)
    unpickled = pickle.loads((THIRD / f"{name}.pickle").read_bytes())
    chex.assert_trees_all_equal_structs(restored, unpickled, like)
    assert third.checksums(restored) == third.checksums(unpickled) == at_the_save(name, THIRD)
    return unpickled


def svi_template(svi):
    state = svi.init(jax.random.PRNGKey(0))
    return state._replace(rng_key=jax.random.key_data(state.rng_key))


@pytest.mark.slow
def test_diagonal_and_numpyro_states_load_whole():
    for done in third.UPDATES:
        loaded = load_whole(f"state-diagonal-{done}", third.start("diagonal"))
        assert loaded["state"].estimator.count == done
    assert load_whole("state-numpyro-35", svi_template(third.svi())).optim_state[0] == 35


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "limit"),
    [("dense", 2e-4), pytest.param("diagonal", 0.02, marks=pytest.mark.exhaustive)],
)
def test_hybrid_newtons_states_load_whole_and_reach_the_minimum(kind, limit):
    rows, targets = (x.astype(float) for x in third.regression(third.WIDTHS[kind]))
    rows = np.c_[rows, np.ones(len(rows))]
    least = np.linalg.lstsq(rows, targets)[1][0]

    def excess(carry):
        return np.sum((rows @ flat(carry["params"]) - targets) ** 2) / least - 1

    for done in third.UPDATES:
        loaded = load_whole(f"state-{kind}-{done}", third.start(kind))
        # A state that was misread would throw the params back, even if they then recovered.
        assert excess(third.train(kind, loaded, done, done + 20)) < 1.5 * excess(loaded) + 0.01
        assert excess(third.train(kind, loaded, done, 3000)) < limit


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("done", third.SVI_UPDATES)
def test_a_numpyro_state_loads_whole_and_reaches_the_posterior(done):
    svi = third.svi()
    loaded = load_whole(f"state-numpyro-{done}", svi_template(svi))
    result = svi.run(None, 1500, progress_bar=False, init_state=loaded)
    assert result.state.optim_state[0] == done + 1500
    precision = len(third.OBSERVED) + third.PRIOR_SCALE**-2
    mean, scale = third.OBSERVED.sum() / precision, precision**-0.5
    np.testing.assert_allclose(result.params["mean_auto_loc"], mean, atol=0.1 * scale)
    np.testing.assert_allclose(result.params["mean_auto_scale"], scale, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", usual_and_exhaustive(third.JOBS, ["run-auto"]))
def test_a_job_of_hybrid_newton_keeps_its_history_and_reaches_the_minimum(tmp_path, name):
    directory, saved = copy_of(f"job-{name}", tmp_path, THIRD), at_the_save(f"job-{name}", THIRD)
    job = third.JOBS[name]().restore(directory)
    assert job.records_done == 3
    assert job.result().params.tolist() == saved["params"]
    result = job.advance().result()
    assert_begins_with(result.history, saved)
    # The mean of these 40,000 samples has a standard error of 0.005.
    assert np.abs(result.params - stored.CENTRE).max() < 0.03
    job.save(directory)
    assert third.JOBS[name]().restore(directory).done


@pytest.mark.slow
@pytest.mark.parametrize("name", usual_and_exhaustive(third.FITS, ["finished", "interrupted"]))
def test_a_fit_of_the_third_release_keeps_its_history_and_converges(tmp_path, name):
    directory = copy_of(f"minimize-{name}", tmp_path, THIRD)
    saved, result = at_the_save(f"minimize-{name}", THIRD), third.FITS[name](directory)
    assert_begins_with(result.history, saved)
    assert result.converged
    if "params" in saved:  # It had converged, so it comes back as it was.
        assert result.params.tolist() == saved["params"]
        assert len(result.history.loss) == len(saved["loss"])
    else:
        assert len(result.history.loss) > len(saved["loss"])
    if name.startswith("expectation"):
        assert np.sum((result.params - stored.CENTRE) ** 2) / 2 < 3 * third.STREAM_ATOL
    else:
        assert relative_gap(name, result.params) < GAP
