"""The optimizers in other libraries' own loops."""

import importlib.util
import subprocess
import sys

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import optimistix
import pytest
from flax import nnx
from numpyro.infer import SVI, Trace_ELBO, autoguide
from support import KEY, equations

import hybrid_optax as hx
from hybrid_optax.integrations import numpyro_optimizer

pytestmark = pytest.mark.slow

TARGET = jnp.array([1.0, -2.0])
CENTRE, SPREAD = jnp.array([300.0, -0.02]), jnp.array([20.0, 0.001])
ROWS = np.random.default_rng(0).normal(40.0, 2.0, size=200).astype("float32")
OPTIMIZERS = {
    "hybrid_sgd": hx.hybrid_sgd(),
    "hybrid_newton": hx.hybrid_newton(),
    "clipped": optax.chain(optax.clip_by_global_norm(1.0), hx.hybrid_newton()),
    "storm": hx.storm(0.1),
    "mars": hx.mars(0.03),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimistix_does_not_stop_at_the_start(name):
    solver = optimistix.OptaxMinimiser(OPTIMIZERS[name], 1e-6, 1e-6)
    found = optimistix.minimise(
        lambda x, _: jnp.sum((x - TARGET) ** 2) + 1, solver, jnp.zeros(2), max_steps=2000
    )
    np.testing.assert_allclose(found.value, TARGET, atol=0.01)


def test_optimistix_with_params_in_any_units():
    solver = optimistix.OptaxMinimiser(hx.hybrid_newton(), 1e-6, 1e-6)
    found = optimistix.minimise(
        lambda x, _: jnp.sum(((x - CENTRE) / SPREAD) ** 2), solver, jnp.zeros(2), max_steps=2000
    )
    np.testing.assert_allclose((found.value - CENTRE) / SPREAD, 0, atol=0.01)


def normal_model():
    numpyro.sample("x", dist.Normal(CENTRE, SPREAD).to_event(1))


def svi_of(model, optimizer=None, particles=1):
    return SVI(
        model, autoguide.AutoNormal(model), optimizer or numpyro_optimizer(), Trace_ELBO(particles)
    )


@pytest.mark.parametrize(
    ("particles", "options"),
    [(1, {}), (4, {"stable_update": True}), (1, {"forward_mode_differentiation": True})],
)
def test_numpyro_finds_a_posterior_in_any_units(particles, options):
    found = svi_of(normal_model, particles=particles).run(KEY, 3000, progress_bar=False, **options)
    np.testing.assert_allclose((found.params["x_auto_loc"] - CENTRE) / SPREAD, 0, atol=0.1)
    np.testing.assert_allclose(found.params["x_auto_scale"], SPREAD, rtol=0.1)


def test_numpyro_with_subsampling_and_mutable_state():
    def model(rows):
        calls = numpyro.primitives.mutable("calls", {"count": 0.0})
        calls["count"] += 1
        mean = numpyro.param("mean", 0.0)
        with numpyro.plate("rows", len(rows), subsample_size=20) as chosen:
            numpyro.sample("row", dist.Normal(mean, 2.0), obs=rows[chosen])

    svi, rows = SVI(model, lambda rows: None, numpyro_optimizer(), Trace_ELBO()), jnp.asarray(ROWS)
    state = first = svi.init(KEY, rows)
    update = jax.jit(svi.update)
    for _ in range(1000):
        state, _ = update(state, rows)
    assert state.mutable_state["calls"]["count"] == first.mutable_state["calls"]["count"] + 1000
    np.testing.assert_allclose(svi.get_params(state)["mean"], ROWS.mean(), atol=0.06)


def test_numpyros_stable_update_skips_a_step_that_is_not_finite():
    def model(shift):
        numpyro.factor("misfit", -((numpyro.param("x", 1.0) - shift) ** 2))

    svi = SVI(model, lambda shift: None, numpyro_optimizer(hx.storm(0.1)), Trace_ELBO())
    state, loss = svi.stable_update(svi.init(KEY, 3.0), 3.0)
    assert loss == 4 and svi.get_params(state)["x"] > 1
    skipped, loss = svi.stable_update(state, jnp.inf)
    assert np.isnan(loss)
    chex.assert_trees_all_equal(skipped.optim_state, state.optim_state)


def test_numpyro_steps_at_full_precision_and_without_a_loop():
    def model():
        numpyro.factor("misfit", -jnp.sum((np.eye(2) @ numpyro.param("x", np.ones(2))) ** 2))

    svi = SVI(model, lambda: None, numpyro_optimizer(), Trace_ELBO())
    found = list(equations(jax.make_jaxpr(svi.update)(svi.init(KEY))))
    products = [each.params["precision"] for each in found if each.primitive.name == "dot_general"]
    assert set(products) == {(jax.lax.Precision.HIGHEST,) * 2}
    assert "while" not in {each.primitive.name for each in found}


def test_numpyro_with_plain_optax_equals_its_own_wrapper():
    wrapped, own = (
        svi_of(normal_model, optimizer).run(KEY, 20, progress_bar=False).params
        for optimizer in (numpyro_optimizer(optax.adam(0.1)), optax.adam(0.1))
    )
    chex.assert_trees_all_close(wrapped, own, rtol=1e-5)
    with pytest.raises(ValueError, match="must be an Optax transformation"):
        numpyro_optimizer(hx.hybrid_newton)


def test_a_closure_may_return_what_nnx_grad_returns():
    model, rows = nnx.Linear(2, 1, rngs=nnx.Rngs(0)), jax.random.normal(KEY, (64, 2))
    optimizer, graph = nnx.Optimizer(model, hx.hybrid_sgd(), wrt=nnx.Param), nnx.graphdef(model)
    grad = nnx.grad(lambda own: jnp.mean((own(rows)[:, 0] - rows @ TARGET) ** 2))

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, grad(model), grad_fn=lambda p: grad(nnx.merge(graph, p)))

    for _ in range(300):
        step(model, optimizer)
    np.testing.assert_allclose(model.kernel[...][:, 0], TARGET, atol=0.01)


def test_blackjax_passes_nothing_and_the_advice_works():
    def log_density(x):
        return -jnp.sum((x - TARGET) ** 2) / 2

    def mean_after(optimizer):
        algorithm = blackjax.meanfield_vi(log_density, optimizer, 20)
        keys, start = jax.random.split(KEY, 500), algorithm.init(jnp.zeros(2))
        return jax.lax.scan(lambda state, key: algorithm.step(key, state), start, keys)[0].mu

    with pytest.raises(ValueError, match="BlackJAX.*approximate=True"):
        mean_after(hx.mars(0.02))
    np.testing.assert_allclose(mean_after(hx.mars(0.02, approximate=True)), TARGET, atol=0.15)


GPJAX = """
import jax
jax.config.update("jax_enable_x64", True)
import gpjax as gpx, jax.numpy as jnp, pytest, hybrid_optax as hx
x = jnp.linspace(0, 6, 30)[:, None]
data = gpx.Dataset(X=x, y=jnp.sin(x) + 0.1 * jax.random.normal(jax.random.key(0), x.shape))
prior = gpx.gps.Prior(mean_function=gpx.mean_functions.Zero(), kernel=gpx.kernels.RBF())
model = prior * gpx.likelihoods.Gaussian()
def fit(optimizer):
    loss = lambda own, rows: -gpx.objectives.conjugate_mll(own, rows)
    return gpx.fit(model=model, objective=loss, train_data=data, optim=optimizer, verbose=False)[1]
with pytest.raises(ValueError, match="GPJax"):
    fit(hx.hybrid_newton())
losses = fit(hx.mars(0.1, approximate=True))
assert losses[-1] < 0 < losses[0]
"""


@pytest.mark.skipif(not importlib.util.find_spec("gpjax"), reason="GPJax needs Python 3.12")
def test_gpjax_passes_nothing_and_the_advice_works():
    subprocess.run([sys.executable, "-c", GPJAX], check=True)  # It needs float64 throughout.
