"""`minimize`, `run` and `sweep` take a model as it is."""

import json
import shutil

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import stored_4e4f6e9 as third
from flax import nnx
from support import KEY, ROOT

import hybrid_optax as hx

X = np.random.default_rng(0).normal(size=(64, 2)).astype("float32")
DATA = X, X @ np.array([1.0, -2.0], "float32")


def sgd(step=0.05):
    return hx.Method(optax.sgd(step), num_steps=30, batch_size=8)


def equinox_model():
    layers = eqx.nn.MLP(2, 4, 4, 1, jnp.tanh, key=KEY), eqx.nn.Dropout(0.1)
    return eqx.nn.Sequential([*layers, eqx.nn.Linear(4, "scalar", key=KEY)])


def equinox_loss(model, rows, key=None):
    model = eqx.nn.inference_mode(model, key is None)
    return jnp.mean((jax.vmap(lambda x: model(x, key=key))(rows[0]) - rows[1]) ** 2)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(2, use_running_average=True, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        self.out = nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, x):
        return self.out(self.dropout(self.norm(x)))[:, 0]


def nnx_loss(model, rows):
    return jnp.mean((model(rows[0]) - rows[1]) ** 2)


def test_a_run_equals_one_on_the_models_arrays():
    model = equinox_model()
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    by_hand = hx.finite_sum(
        lambda own, *batch: equinox_loss(eqx.combine(own, rest), *batch), DATA, needs_key=True
    )
    problem = hx.finite_sum(equinox_loss, DATA, needs_key=True)
    found = hx.run(sgd(), problem, model, KEY, 2, metrics=lambda own: equinox_loss(own, DATA))
    assert eqx.tree_equal(
        found.params, eqx.combine(hx.run(sgd(), by_hand, arrays, KEY, 2).params, rest)
    )
    assert found.params.layers[1].p == 0.1 and found.sampled_params.layers[0].activation is jnp.tanh
    np.testing.assert_allclose(found.history.metrics[-1], equinox_loss(found.params, DATA), 1e-5)


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize(
    ("make", "loss"), [(equinox_model, equinox_loss), (lambda: Network(nnx.Rngs(0)), nnx_loss)]
)
def test_minimize_returns_a_model(make, loss):
    found = hx.minimize(hx.finite_sum(loss, DATA), make(), KEY, atol=1e-4, max_epochs=200).params
    assert loss(found, DATA) < 0.01


def test_nnx_statistics_and_random_state_come_back_untouched():
    model = Network(nnx.Rngs(0))
    decaying = hx.Method(optax.adamw(0.05, weight_decay=0.5), num_steps=30, batch_size=8)
    found = hx.run(decaying, hx.finite_sum(nnx_loss, DATA), model, KEY, 1).params
    assert nnx_loss(found, DATA) < nnx_loss(model, DATA) / 2
    chex.assert_trees_all_equal(*(nnx.state(own, nnx.Not(nnx.Param)) for own in (found, model)))


@pytest.mark.parametrize("per_config", [False, True])
def test_the_best_of_a_sweep_holds_models(per_config):
    for model, loss in ((equinox_model(), equinox_loss), (Network(nnx.Rngs(0)), nnx_loss)):
        problem = hx.finite_sum(loss, DATA)
        given = (lambda problem=problem: problem) if per_config else problem
        best = hx.sweep(sgd, given, model, KEY, {"step": [1e-4, 0.05]}, 2, 1).best()
        one = jax.tree.map(lambda x: x[1] if eqx.is_array(x) else x, best.result.params)
        assert best.position == 1
        np.testing.assert_allclose(loss(one, DATA), best.result.history.loss[1, -1], 1e-4)


def test_an_integer_in_a_plain_container_is_held_with_a_warning():
    problem = hx.finite_sum(lambda p, rows: jnp.mean((rows[0] @ p["w"] + p["b"]) ** 2), DATA)
    with pytest.warns(RuntimeWarning, match=r"params\['b'\]` must hold floats to be trained"):
        found = hx.run(sgd(), problem, {"w": np.ones(2), "b": 1}, KEY, 1).params
    assert found["b"] == 1 and abs(found["w"]).max() < 1


def test_a_python_float_in_an_equinox_module_is_a_constant():
    model, problem = third.scaled_model()
    assert eqx.filter_grad(problem.loss)(model, problem.data).temperature is None
    found = hx.run(sgd(), problem, model, KEY, 1).params
    assert found.temperature == 2 and found.w.all()
    plain = hx.finite_sum(lambda p, rows: jnp.mean((p["b"] - 1 + 0 * rows[1]) ** 2), DATA)
    assert hx.run(sgd(), plain, {"b": 0.0}, KEY, 1).params["b"] > 0.9


class Masked(nnx.Module):
    def __init__(self, mask):
        self.w, self.mask = nnx.Param(jnp.zeros(2)), mask


@pytest.mark.parametrize("wrap", [nnx.BatchStat, jnp.asarray])
def test_only_an_nnx_param_is_trained_or_penalized(wrap):
    def loss(model, rows):
        return jnp.mean((rows[0] @ (model.w[...] * model.mask[...]) - rows[1]) ** 2)

    model, problem = Masked(wrap(jnp.ones(2))), hx.finite_sum(loss, DATA)
    found = hx.minimize(problem, model, KEY, penalty=hx.prox.l1(0.1))
    np.testing.assert_array_equal(found.params.mask[...], 1)
    expected = loss(found.params, DATA) + 0.1 * abs(found.params.w[...]).sum()
    np.testing.assert_allclose(found.history.loss[-1], expected, 1e-5)


@pytest.mark.slow
def test_saves_that_trained_a_constant_go_on_as_they_began(tmp_path):
    saves = shutil.copytree(ROOT / "tests/fixtures/4e4f6e9/constant", tmp_path / "saves")
    expected = json.loads((saves / "temperatures.json").read_text())
    with pytest.warns(RuntimeWarning, match="constants among its params"):
        job = third.scaled_job().restore(saves / "run")
    assert job.records_done == 2
    np.testing.assert_allclose(job.advance().result().params.temperature, expected["run"], 1e-5)
    with pytest.warns(RuntimeWarning, match="constants among its params"):
        fit = third.scaled_fit(saves / "fit")
    assert fit.converged and fit.params.temperature == expected["fit"] != 2
