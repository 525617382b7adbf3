import dataclasses

import chex
import jax
import numpy as np
import optax
import pytest
from support import KEY, START, entry, least_squares

import hybrid_optax as hx

CONFIGS = {"c1": np.array([0.5, 2.0, 1e6, 1.0, 1.0]), "smoothness": np.array([3, 4, 3, 1e-5, 5])}
pytestmark = pytest.mark.filterwarnings("ignore:.*configurations diverged")  # CONFIGS has some.


def make_method(c1, smoothness):
    return hx.methods.hybrid_asl(least_squares(), epochs=5, c1=c1, smoothness=smoothness)


def sweep(configs=CONFIGS, **options):
    return hx.sweep(make_method, least_squares(), START, KEY, configs, 2, 4, **options)


def test_entries_equal_runs_and_failures_stay_apart():
    results = sweep()
    assert results.succeeded.tolist() == [[ok] * 2 for ok in (True, True, False, False, True)]
    assert all(leaf.shape[:2] == (5, 2) for leaf in jax.tree.leaves(results))
    assert results.history.grad_evals.shape == (5, 2, 5)
    for i in (0, 1, 4):
        for s, key in enumerate(jax.random.split(KEY, 2)):
            method = make_method(CONFIGS["c1"][i], CONFIGS["smoothness"][i])
            alone = hx.run(method, least_squares(), START, key, 4)
            own = {name: getattr(entry(results, i, s), name) for name in vars(alone)}
            chex.assert_trees_all_close(own, vars(alone), atol=1e-5)


def test_best():
    results = sweep()
    medians = np.median(results.history.loss[:, :, -1], axis=1)
    best = results.best()
    assert best.position == min((0, 1, 4), key=medians.__getitem__)
    assert results.best(maximize=True).position == max((0, 1, 4), key=medians.__getitem__)
    assert best.config == {name: values[best.position] for name, values in CONFIGS.items()}
    np.testing.assert_array_equal(best.result.params, results.params[best.position])
    with pytest.raises(ValueError, match="Every configuration diverged"):
        sweep(CONFIGS | {"c1": -CONFIGS["c1"]}).best()
    with pytest.raises(ValueError, match="`by` must be one of"):
        results.best("accuracy")


def test_new_values_reuse_the_compilation(compilations):
    first = sweep()
    compilations.clear()
    second = sweep({name: values[::-1] for name, values in CONFIGS.items()})
    assert not compilations
    np.testing.assert_allclose(second.params[0], first.params[4], atol=1e-6)


@pytest.mark.slow
def test_a_changed_closure_is_noticed_and_an_equal_one_is_reused(compilations):
    def final(factor):
        def make(step):
            return hx.Method(optax.sgd(factor * step), 5)

        return hx.sweep(make, least_squares(), START, KEY, hx.grid(step=[0.1, 0.2]), 1, 1).params

    once, twice = final(1.0), final(2.0)
    np.testing.assert_allclose(np.asarray(twice)[0], np.asarray(once)[1], atol=1e-6)
    compilations.clear()
    final(1.0)
    assert not compilations


@pytest.mark.slow
def test_chunks_and_vectorized_seeds_give_the_same(monkeypatch):
    keep = np.array([0, 1, 4])
    whole = entry(sweep(), keep)
    chex.assert_trees_all_close(entry(sweep(chunk_size=2), keep), whole, atol=1e-5)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chex.assert_trees_all_close(entry(sweep(), keep), whole, atol=1e-5)


@pytest.mark.slow
def test_chunks_cap_memory_and_smoothness_shares_the_step_table():
    def memory(configs, **options):
        def make(c1=1.0, smoothness=1.0):
            problem = least_squares(smoothness)
            return hx.methods.hybrid_asl(problem, num_steps=10**6, c1=c1)

        work = jax.jit(lambda c: hx.sweep(make, least_squares(), START, KEY, c, 1, 1, **options))
        return work.lower(configs).compile().memory_analysis().temp_size_in_bytes

    values = np.linspace(1, 2, 64)
    tables = 64 * 4 * 10**6
    assert memory({"c1": values}, chunk_size=4) < tables / 3
    assert memory({"smoothness": values}) < tables / 10


@pytest.mark.slow
def test_estimated_smoothness_is_shared_with_run():
    problem = dataclasses.replace(least_squares(), smoothness=None)

    def make(c1):
        return hx.methods.hybrid_sl(problem, epochs=5, c1=c1)

    results = hx.sweep(make, problem, START, KEY, hx.grid(c1=[1, 2]), 1, 1)
    alone = hx.run(make(2), problem, START, jax.random.split(KEY, 1)[0], 1)
    np.testing.assert_allclose(results.params[1, 0], alone.params, atol=1e-5)
    assert results.constants.smoothness[1, 0] == alone.constants.smoothness


@pytest.mark.parametrize(
    ("make", "configs", "message"),
    [
        (lambda n: hx.methods.sgd(least_squares(), epochs=n), {"n": [1, 2]}, "`epochs` sets the"),
        (lambda n: hx.Method(optax.sgd(0.1), 5, n), {"n": [1, 2]}, "`batch_size` sets the shape"),
        (lambda n: hx.Method(optax.sgd(0.1), int(n)), {"n": [1, 2]}, "cannot be swept"),
        (make_method, {"c1": [1, 2], "smoothness": [1]}, "equally long"),
        (make_method, {"c1": ["a"]}, "sequence of numbers"),
        (make_method, {}, "dict of arrays"),
        (lambda n: optax.sgd(n), {"n": [1]}, "Expected a Method"),
    ],
)
def test_bad_sweeps(make, configs, message):
    with pytest.raises(ValueError, match=message):
        hx.sweep(make, least_squares(), START, KEY, configs)
