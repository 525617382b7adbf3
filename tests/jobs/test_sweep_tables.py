"""What a researcher does with a sweep: tables, starts by seed, budgets and metrics of the state."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from flax import nnx
from support import KEY

import hybrid_optax as hx

RATES, DATA = [1e-3, 1e-2, 0.1], np.linspace(3, 5, 100, dtype="float32")
PROBLEM = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), DATA, 2.0)
STARTS = hx.per_seed(jax.random.normal)


def sgd(rate):
    return hx.Method(optax.sgd(rate), 20)


@pytest.fixture(scope="module")
def results():
    metrics = {"error": lambda x: abs(x - 4), "powers": lambda x: {"of": x ** jnp.arange(2)}}
    return hx.sweep(sgd, PROBLEM, STARTS, KEY, hx.grid(rate=RATES), 2, 4, metrics=metrics)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_each_row_of_a_table_is_one_record(results, frame):
    table = frame(results.table())
    assert len(table) == 3 * 2 * 5
    at = tuple(np.asarray(table[name]) for name in ("config", "seed", "record"))
    assert len(set(zip(*at, strict=True))) == len(table)
    history = results.history
    for name, expected in {
        "rate": np.array(RATES)[at[0]],
        "grad_evals": 5 * at[2],
        "loss": history.loss[at],
        "error": history.metrics["error"][at],
        "powers.of[1]": history.metrics["powers"]["of"][..., 1][at],
        "succeeded": True,
    }.items():
        np.testing.assert_allclose(table[name], expected, 1e-7)
    assert "config" not in results[0].table() and "seed" not in results[0, 0].table()


@pytest.mark.parametrize("name", ["seed", "loss", "error"])
def test_a_name_that_collides_is_refused(results, name):
    renamed = hx.SweepResult(**vars(results) | {"configs": {name: results.configs["rate"]}})
    with pytest.raises(ValueError, match=f"'{name}' would come from both a setting and"):
        renamed.table()


def test_a_sweep_is_indexed_by_configuration(results):
    assert len(results) == len(list(results)) == 3 and type(results[-1]) is hx.Result
    np.testing.assert_array_equal(results[-1].history.loss, results.history.loss[2])
    assert results[1, 1].params == results.params[1, 1]
    for index in (slice(2), [0, 1], results.configs["rate"][:, 0] < 0.05):
        assert results[index].best().config == {"rate": 0.01}
    for index in (3, "rate", (0, 2)):
        with pytest.raises(IndexError, match=r"within \(3, 2\)"):
            results[index]


def test_every_repr_is_a_few_lines(results):
    fit = hx.minimize(PROBLEM, 0.0, KEY)
    shapes = jax.eval_shape(lambda: (results, fit))
    for shown in (results, results[0], results.history, results.best(), fit, *shapes):
        assert len(repr(shown)) < 600
    assert "6 of 6" in repr(results) and "tolerance met" in repr(fit)


def test_each_seed_has_its_own_start_and_its_usual_samples(results):
    starts = np.asarray(results.history.metrics["powers"]["of"][:, :, 0, 1])
    assert starts[0, 0] != starts[0, 1] and (starts == starts[0]).all()
    key = jax.random.split(KEY, 2)[1]
    for params in (STARTS, starts[0, 1]):
        alone = hx.run(sgd(0.1), PROBLEM, params, key, 4)
        np.testing.assert_allclose(alone.history.loss, results.history.loss[2, 1], 1e-5)


class Features(eqx.Module):
    w: jax.Array
    order: jax.Array

    def __init__(self, key):
        self.w, self.order = jax.random.normal(key, (5,)), jax.random.permutation(key, 5)

    def __call__(self):
        return self.w @ self.order / 4


class Scaled(nnx.Module):
    def __init__(self, key):
        rngs = nnx.Rngs(key)
        self.layer, self.dropout = nnx.Linear(2, 1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.x = jax.random.normal(key, (2,))

    def __call__(self):
        return self.layer(self.x)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("init", "options"),
    [(Features, {"chunk_size": 1}), (Scaled, {"mesh": jax.make_mesh((2,), ("devices",))})],
)
def test_an_entry_is_the_run_of_its_seeds_model(tmp_path, init, options):
    """The models' constants differ between the seeds too, and so does the estimate of L."""
    problem = hx.finite_sum(lambda model, a: jnp.mean((model() - a) ** 2), DATA)
    recorded = {
        "metrics": {"output": lambda model: model()},
        "state_metrics": {"v": lambda model, s: model() * optax.tree.norm(optax.tree.get(s, "v"))},
    }

    def method(c1):
        return hx.methods.hybrid_sl(problem, num_steps=20, c1=c1)

    def job(make=init):
        arguments = method, problem, hx.per_seed(make), KEY, {"c1": [0.5, 1, 2]}, 2, 4
        return hx.start_sweep(*arguments, **recorded, **options)

    job().advance(2).save(tmp_path)
    found = jax.device_get(job().restore(tmp_path).advance().result()[1])
    for seed, key in enumerate(jax.random.split(KEY, 2)):
        alone = hx.run(method(1.0), problem, hx.per_seed(init), key, 4, **recorded)
        entry = jax.tree.map(lambda leaf, seed=seed: leaf[seed], found)
        chex.assert_trees_all_close(entry.history, alone.history, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(entry.params(), alone.params(), 1e-4)
    with pytest.raises(ValueError, match="another job"):
        job(lambda key: init(jax.random.fold_in(key, 1))).restore(tmp_path)


def test_bad_starts_are_told_the_cure():
    with pytest.raises(ValueError, match=r"hx.per_seed\(init\)"):
        hx.run(sgd(0.1), PROBLEM, jax.random.normal, KEY)
    with pytest.raises(ValueError, match="function from a key"):
        hx.per_seed(0.0)
    sizes = iter([1, 2])
    with pytest.raises(ValueError, match="same shapes"):
        hx.sweep(sgd, PROBLEM, hx.per_seed(lambda _: np.ones(next(sizes))), KEY, {"rate": [1]}, 2)


@pytest.mark.parametrize(
    ("link", "options", "spent"),
    [
        (optax.identity(), {"grad_evals": 302}, 300),
        (hx.scale_by_hybrid(0.9), {"epochs": 3, "second_batch_size": 2}, 4 + 37 * 8),
        (hx.scale_by_sarah(), {"epochs": 3, "init_batch_size": 500, "num_stages": 2}, 2 * 148),
    ],
)
def test_any_optimizer_takes_a_budget(link, options, spent):
    method = hx.Method(optax.chain(link, optax.sgd(0.1)), batch_size=4, **options)
    assert hx.run(method, PROBLEM, 0.0, KEY, 1).history.grad_evals[-1] == spent


def test_a_cost_that_varies_is_told():
    def update(updates, state, params, grad_fn, **_):
        return jax.lax.cond(params > 9, lambda: grad_fn(params), lambda: updates), state

    link = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    method = hx.Method(optax.chain(link, optax.sgd(0.1)), grad_evals=100)
    with pytest.warns(RuntimeWarning, match="dearest branch"):
        assert hx.run(method, PROBLEM, 0.0, KEY, 1).history.grad_evals[-1] == 50


def test_bad_budgets():
    for options in ({}, {"num_steps": 5, "epochs": 1}, {"epochs": 1, "grad_evals": 9}):
        with pytest.raises(ValueError, match="exactly one of"):
            hx.Method(optax.sgd(0.1), **options)
    with pytest.raises(ValueError, match="allows 3 .* needs 4"):
        hx.run(hx.Method(optax.sgd(0.1), batch_size=4, grad_evals=3), PROBLEM, 0.0, KEY)
    stream = hx.expectation(lambda x, a: x * a.mean(), lambda key, n: jnp.ones(n))
    with pytest.raises(ValueError, match="give `grad_evals`"):
        hx.run(hx.Method(optax.sgd(0.1), epochs=1), stream, 0.0, KEY)


def test_the_error_of_the_estimator_is_recorded_free_of_charge():
    """The correction is exact here, so the error tends to (1 − β)/(1 + β) of the noise."""

    def error(_, state):
        return (optax.tree.get(state, "v") - 2 * (optax.tree.get(state, "prev_params") - 4)) ** 2

    def method(beta):
        return hx.Method(optax.chain(hx.scale_by_hybrid(beta), optax.sgd(0.1)), grad_evals=6001)

    configs = {"beta": [0.5, 0.9]}
    found = hx.sweep(method, PROBLEM, 0.0, KEY, configs, 32, state_metrics={"error": error})
    mean = found.history.metrics["error"][:, :, 1:].mean((1, 2))
    np.testing.assert_allclose(mean, 4 * DATA.var() * np.array([1 / 3, 1 / 19]), rtol=0.2)
    assert (found.history.grad_evals[..., -1] == 6001).all()


def test_metrics_and_state_metrics_need_names_of_their_own():
    for metrics, message in (({"a": abs}, "both have"), (abs, "both need names")):
        with pytest.raises(ValueError, match=message):
            hx.run(sgd(1), PROBLEM, 0.0, KEY, metrics=metrics, state_metrics={"a": lambda x, _: x})


def test_the_cure_for_a_swept_schedule_works():
    def method(rate):
        return hx.Method(optax.sgd(optax.warmup_cosine_decay_schedule(0, rate, 5, 20)), 20)

    def cured(rate):
        schedule = optax.warmup_cosine_decay_schedule(0, 1, 5, 20)
        return hx.Method(optax.sgd(lambda t: rate * schedule(t)), 20)

    with pytest.raises(ValueError, match=r"rate \* schedule\(t\)"):
        hx.sweep(method, PROBLEM, 0.0, KEY, {"rate": RATES})
    assert hx.sweep(cured, PROBLEM, 0.0, KEY, {"rate": RATES}, 1, 1).best().position == 2


def test_the_cures_for_partition_and_flatten_work():
    params = {"a": jnp.ones(2), "b": jnp.ones(1)}
    labels = {"a": "trained", "b": "frozen"}

    def step(tx):
        def loss(p):
            return p["a"].sum() + p["b"].sum()

        return tx.update(jax.grad(loss)(params), tx.init(params), params, value_fn=loss)[0]

    def parts(trained):
        return optax.partition({"trained": trained, "frozen": optax.set_to_zero()}, labels)

    with pytest.raises(ValueError, match=r"chain\(hx.mars\(...\), optax.partition"):
        step(parts(hx.mars(0.1)))
    cured = step(optax.chain(hx.mars(0.1), parts(optax.scale(2))))
    chex.assert_trees_all_close(cured, {"a": jnp.full(2, -0.2), "b": jnp.zeros(1)}, rtol=1e-4)
    with pytest.raises(TypeError, match=r"chain\(hx.mars\(...\), optax.flatten"):
        step(optax.flatten(hx.mars(0.1)))
    assert step(optax.chain(hx.mars(0.1), optax.flatten(optax.scale(2))))["b"] < 0


def test_compare_draws_the_best_configuration_and_says_which(results):
    figure = hx.plots.compare({"sgd": results})
    legend, error_axes = figure.legends[0], figure.axes[2]
    assert legend.get_texts()[0].get_text() == "sgd (rate=0.1)"
    assert "Median of 2 seeds" in legend.get_title().get_text()
    expected = np.median(results.history.metrics["error"][2], axis=0)
    np.testing.assert_allclose(error_axes.lines[0].get_ydata(), expected)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([9, 1, 0.01], "log"),
        ([0, 9, 0.01], "log"),
        ([9, 1, 0.5], "linear"),
        ([9, -1, 0.01], "linear"),
    ],
)
def test_a_positive_metric_that_spans_decades_gets_a_log_axis(results, values, scale):
    run = results[0, 0]
    history = jax.tree.map(lambda column: column[:3], run.history)
    history = type(history)(**vars(history) | {"metrics": {"m": np.array(values, float)}})
    figure = hx.plots.compare({"run": hx.Result(**vars(run) | {"history": history})})
    assert figure.axes[2].get_yscale() == scale
