"""NumPyro fits from the default start, against posteriors that are known in closed form."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
import scipy.special
from numpyro.contrib.einstein import SVGD, RBFKernel
from numpyro.contrib.module import flax_module
from numpyro.infer import SVI, Trace_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO, autoguide
from support import KEY

import hybrid_optax as hx
from hybrid_optax.integrations import fit_svi, numpyro_optimizer

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
_NORMALS = np.random.default_rng(0).normal(size=(2, 40))
MASS = 1500 + 400 * _NORMALS[0]
PRICE = 30000 - 8 * MASS + 2000 * _NORMALS[1]
READINGS = np.linspace(-1, 3, 10, dtype="float32")


def fits(svi, steps, seeds):
    start = svi.init(KEY)
    run = jax.jit(lambda state: jax.lax.scan(lambda s, _: svi.update(s), state, length=steps)[0])
    keys = jax.random.split(KEY, seeds)
    return [svi.get_params(run(start._replace(rng_key=key))) for key in keys]


def prices(noise=None):
    a, b = numpyro.sample("a", dist.Normal(0, 1e6)), numpyro.sample("b", dist.Normal(0, 1e3))
    noise = noise or numpyro.sample("s", dist.LogNormal(0, 10))
    numpyro.sample("y", dist.Normal(a + b * MASS, noise), obs=PRICE)


@slow
def test_raw_prices_with_unknown_noise_on_every_seed():
    """The priors are flat enough for least squares to be right."""
    line = np.polyfit(MASS, PRICE, 1)
    noise = np.std(PRICE - np.polyval(line, MASS))
    svi = SVI(prices, autoguide.AutoNormal(prices), numpyro_optimizer(), Trace_ELBO())
    for params in fits(svi, 3000, 12):
        assert params["b_auto_loc"] == pytest.approx(line[0], rel=0.05)
        assert np.exp(params["s_auto_loc"]) == pytest.approx(noise, rel=0.15)


def switches(scale=1.0):
    with numpyro.plate("rows", 10):
        z = numpyro.sample("z", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(2 * scale * z, scale), obs=scale * READINGS)


def switches_guide(scale=1.0):
    logits = numpyro.param("logits", jnp.zeros(10))
    with numpyro.plate("rows", 10):
        numpyro.sample("z", dist.Bernoulli(logits=logits))


SWITCHED_ON = scipy.special.expit(2 * READINGS - 2 + scipy.special.logit(0.3))


@exhaustive
def test_bernoulli_latents_reach_bayes_rule():
    svi = SVI(switches, switches_guide, numpyro_optimizer(), TraceGraph_ELBO())
    for params in fits(svi, 3000, 4):
        np.testing.assert_allclose(scipy.special.expit(params["logits"]), SWITCHED_ON, atol=0.12)


def divergence_of(fit):
    on = scipy.special.expit(np.asarray(fit.params["logits"], float))
    return scipy.special.rel_entr([on, 1 - on], [SWITCHED_ON, 1 - SWITCHED_ON]).sum()


@slow
def test_fit_svi_on_a_score_function_loss():
    fit = fit_svi(switches, switches_guide, KEY, atol=0.05, loss=TraceGraph_ELBO())
    assert fit.converged and divergence_of(fit) < 0.15


@exhaustive
@pytest.mark.filterwarnings("ignore:fit_svi did not converge")
def test_neither_a_wrong_hessian_nor_a_saturated_logit_fools_the_check():
    """The scale shifts the log density, which inflates this ELBO's Hessian and its noise."""
    found = [
        fit_svi(switches, switches_guide, key, scale=1e-3, atol=0.05, loss=TraceGraph_ELBO())
        for key in map(jax.random.key, range(4))
    ]
    confirmed = [divergence_of(fit) for fit in found if fit.converged]
    assert confirmed and max(confirmed) < 0.15


@exhaustive
def test_weights_before_a_batch_normalization_do_not_spoil_the_fit():
    rng = np.random.default_rng(0)
    x, noise = np.float32(5 + 3 * rng.normal(size=(100, 1))), 0.1 * rng.normal(size=100)

    class Net(nn.Module):
        @nn.compact
        def __call__(self, x):
            hidden = nn.BatchNorm(use_running_average=False)(nn.Dense(6)(x))
            return nn.Dense(1)(nn.tanh(hidden))[:, 0]

    def model():
        net = flax_module("net", Net(), input_shape=x.shape, mutable=["batch_stats"])
        s = numpyro.sample("s", dist.HalfNormal(1.0))
        numpyro.sample("y", dist.Normal(net(x), s), obs=np.sin(x[:, 0] / 2) + noise)

    svi = SVI(model, autoguide.AutoNormal(model), numpyro_optimizer(), Trace_ELBO())
    for params in fits(svi, 2000, 6):
        assert np.exp(params["s_auto_loc"]) < 1.2 * noise.std()


@slow
def test_fit_svi_stops_within_its_tolerance_of_the_exact_posterior(capsys):
    guide = autoguide.AutoMultivariateNormal(prices)
    fit = fit_svi(prices, guide, KEY, 2000.0, atol=0.02, progress="prices")
    X = np.c_[np.ones(40), MASS] / 2000
    precision = X.T @ X + np.diag([1e-12, 1e-6])
    error = np.asarray(fit.params["auto_loc"]) - np.linalg.solve(precision, X.T @ PRICE / 2000)
    root = np.asarray(fit.params["auto_scale_tril"], float)
    ratio = root.T @ precision @ root
    divergence = (error @ precision @ error + np.trace(ratio) - 2 - np.linalg.slogdet(ratio)[1]) / 2
    assert fit.converged is True and fit.status == "tolerance met" and divergence < 0.06
    steps = int(fit.state.optim_state[0])
    assert steps < 20_000 and f"{steps}/20000" in capsys.readouterr().err.split("prices")[-1]


def counted_rows(rows):
    calls = numpyro.primitives.mutable("calls", {"count": 0.0})
    calls["count"] += 1
    mean = numpyro.sample("mean", dist.Normal(0, 100))
    with numpyro.plate("rows", len(rows), subsample_size=10) as chosen:
        numpyro.sample("row", dist.Normal(mean, 1.0), obs=rows[chosen])


@pytest.mark.parametrize(
    "loss", [pytest.param(None, marks=slow), pytest.param(TraceMeanField_ELBO(), marks=exhaustive)]
)
def test_fit_svi_with_subsampling_and_mutable_state(loss):
    rows = jnp.asarray(7 + _NORMALS[0], jnp.float32)
    fit = fit_svi(counted_rows, autoguide.AutoNormal(counted_rows), KEY, rows, atol=0.01, loss=loss)
    assert fit.converged and 40 * (fit.params["mean_auto_loc"] - rows.mean()) ** 2 / 2 < 0.03
    assert fit.params["mean_auto_scale"] == pytest.approx(40**-0.5, rel=0.2)
    # `svi.init` calls the model once.
    assert fit.state.mutable_state["calls"]["count"] == fit.state.optim_state[0] + 1


@slow
@pytest.mark.parametrize(
    ("target", "status", "reason"),
    [(3.0, "budget spent", "estimate of the gap is"), (np.nan, "non-finite at the start", "NaN")],
)
def test_fit_svi_says_why_it_did_not_converge(target, status, reason):
    def model():
        noise = jax.random.normal(numpyro.prng_key())
        numpyro.factor("misfit", -((numpyro.param("x", 0.0) - target - noise) ** 2))

    with pytest.warns(RuntimeWarning, match=f"did not converge \\({status}\\).*{reason}"):
        fit = fit_svi(model, lambda: None, KEY, atol=1e-6, max_steps=400)
    assert not fit.converged and fit.status == status and np.isfinite(fit.params["x"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atol": 0}, "`atol` must"),
        ({"max_steps": 0}, "`max_steps` must"),
        ({"loss": Trace_ELBO}, "`loss` must be an ELBO"),
        ({"guide": autoguide.AutoNormal}, "`guide` must be a function"),
        ({"key": 0}, "`key`"),
        ({}, "no params to fit"),
    ],
)
def test_fit_svi_refuses_bad_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_svi(**{"model": lambda: None, "guide": lambda: None, "key": KEY} | changes)


def test_fit_svi_refuses_to_be_traced():
    with pytest.raises(ValueError, match="inside jit or vmap"):
        jax.jit(lambda key: fit_svi(prices, lambda: None, key))(KEY)


@slow
def test_svgd_is_refused_with_advice_that_works():
    def particles(optimizer):
        svgd = SVGD(lambda: numpyro.sample("x", dist.Normal(3.0, 0.5)), optimizer, RBFKernel(), 20)
        return svgd.run(KEY, 1000, progress_bar=False).params["x_auto_loc"]

    with pytest.raises(ValueError, match=r"SVGD.*hx.mars\(0.05, approximate=True\)"):
        particles(numpyro_optimizer())
    found = particles(numpyro_optimizer(hx.mars(0.05, approximate=True)))
    np.testing.assert_allclose([found.mean(), found.std()], [3, 0.5], atol=0.08)


def test_stable_update_without_params():
    optimizer = numpyro_optimizer(optax.adam(0.1))
    svi = SVI(lambda: numpyro.factor("a", 1.0), lambda: None, optimizer, Trace_ELBO())
    assert svi.stable_update(svi.init(KEY))[1] == -1
