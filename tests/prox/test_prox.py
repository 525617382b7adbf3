import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import ElasticNet, Lasso
from support import KEY, ROWS, SIZE, START, TARGETS, least_squares, squares, weighted_grad

import hybrid_optax as hx


def shrink(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f])
def test_link_follows_the_rule(wrap):
    def chain(rate, gamma):
        link = hx.prox.proximal_step(hx.prox.elastic_net(0.5, 2.0), rate, gamma)
        return optax.chain(optax.sgd(rate), link)

    tx = optax.inject_hyperparams(chain)(lambda t: 0.4 / (1 + t), 0.75)
    x, state = START.copy(), tx.init(START.copy())
    for t in range(3):
        rate = 0.4 / (1 + t)
        target = shrink(x - rate * (x + 1), 0.5 * rate) / (1 + 2 * rate)
        updates, state = wrap(tx.update)(x + 1, state, x)
        np.testing.assert_allclose(updates, 0.75 * (target - x), atol=1e-6)
        x = x + 0.75 * (target - x)


@pytest.mark.slow
def test_elastic_net_matches_scikit_learn_and_records_the_full_objective(x64):
    problem = least_squares()
    method = hx.methods.hybrid_svrg(problem, epochs=400)
    result = hx.run(
        hx.methods.proximal(method, hx.prox.elastic_net(0.06, 0.04)), problem, START, KEY
    )
    peer = ElasticNet(0.1, l1_ratio=0.6, fit_intercept=False, tol=1e-14).fit(ROWS, TARGETS).coef_
    np.testing.assert_allclose(result.params, peer, atol=1e-8)
    assert 0 < (peer == 0).sum() == (result.params == 0).sum()

    penalty = 0.06 * np.abs(START).sum() + 0.02 * START @ START
    assert result.history.loss[0] == pytest.approx(problem.evaluate(START.copy())[0] + penalty)
    rate = method.settings["step_size"]
    moved = shrink(START - rate * weighted_grad(START, 1 / SIZE), 0.06 * rate) / (1 + 0.04 * rate)
    assert result.history.grad_norm[0] == pytest.approx(np.linalg.norm(START - moved) / rate)
    assert result.history.grad_norm[-1] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [
        hx.prox.projection(optax.projections.projection_box, -1.0, upper=0.5),
        hx.prox.penalty(lambda x, step: jnp.clip(x, -1, 0.5), lambda x: 0.0),
    ],
)
def test_constraints_at_the_end_of_any_chain(penalty):
    problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), np.linspace(2, 3, 9))
    tx = optax.chain(hx.hybrid_sgd(0.1, 0.9), hx.prox.proximal_step(penalty, 0.1))
    result = hx.run(hx.Method(tx, 30), problem, 0.0, KEY, 1)
    assert result.params == 0.5 and result.history.grad_norm[-1] == 0


@pytest.mark.slow
def test_strength_can_be_swept():
    def make(strength):
        method = hx.methods.hybrid_svrg(least_squares(), epochs=40)
        return hx.methods.proximal(method, hx.prox.l1(strength))

    with pytest.warns(RuntimeWarning, match="out of range"):
        results = hx.sweep(make, least_squares(), START, KEY, hx.grid(strength=[0, 9, -1]), 1, 1)
    assert (results.params[:2, 0] == 0).sum(1).tolist() == [0, 4]
    assert results.succeeded[:, 0].tolist() == [True, True, False]


def test_bad_arguments():
    with pytest.raises(ValueError, match="hx.prox.projection"):
        hx.prox.proximal_step(optax.projections.projection_non_negative, 0.1)
    with pytest.raises(ValueError, match=r"`gamma` must lie in \(0, 1\]"):
        hx.prox.proximal_step(hx.prox.l1(1), 0.1, gamma=0)
    with pytest.raises(ValueError, match="other than storm"):
        hx.methods.proximal(hx.methods.storm(least_squares(), epochs=1), hx.prox.l1(1))


LASSO_SIZES = {
    "hybrid_sl": {"beta": 0.9},
    "hybrid_asl": {"beta": 0.9},
    "hybrid_dl": {"beta": 0.9},
    "sgd": {},
    "sgd_decay": {"step_size": 3.0, "epochs": 20_000},
}
STAGED = ["spider", "hybrid_svrg", "svrg", "svrg_plus", "sarah", "spiderboost"]


@pytest.mark.parametrize(
    "name",
    [
        STAGED[0],
        *(pytest.param(n, marks=pytest.mark.exhaustive) for n in [*STAGED[1:], *LASSO_SIZES]),
    ],
)
def test_every_method_solves_the_lasso(name):
    """Methods with a noise floor get exact gradients, so that only a wrong fixed point shows."""
    sizes = {"batch_size": 4, "init_batch_size": SIZE}
    if name in LASSO_SIZES:
        sizes = {"batch_size": SIZE, "replace": False} | LASSO_SIZES[name]
    problem = least_squares(1.0)
    method = getattr(hx.methods, name)(problem, **{"epochs": 4000} | sizes)
    result = hx.run(hx.methods.proximal(method, hx.prox.l1(0.06)), problem, START, KEY, 1)
    peer = Lasso(0.06, fit_intercept=False, tol=1e-12).fit(ROWS, TARGETS).coef_
    np.testing.assert_allclose(result.params, peer, atol=5e-3 if name == "sgd_decay" else 1e-5)
    assert 0 < (peer == 0).sum() == (result.params == 0).sum() < 4


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_a_box_holds_exactly(dtype, gamma):
    rng = np.random.default_rng(0)
    low = jnp.asarray(rng.normal(size=9999) * 10 ** rng.uniform(-9, 1, 9999), dtype)
    high = low + jnp.asarray(10 ** rng.uniform(-3, 3, 9999), dtype)
    x = jnp.clip(jnp.asarray(rng.normal(size=9999), dtype), low, high)
    box = hx.prox.projection(optax.projections.projection_box, low, high)
    link, push = (
        hx.prox.proximal_step(box, 1.0, gamma),
        jnp.asarray(9 * rng.normal(size=9999), dtype),
    )
    moved = jax.jit(lambda x: optax.apply_updates(x, link.update(push, link.init(x), x)[0]))(x)
    assert ((low <= moved) & (moved <= high)).all()
    x, push, low, high, moved = (np.asarray(a, float) for a in (x, push, low, high, moved))
    wanted = x + gamma * (np.clip(x + push, low, high) - x)
    assert (abs(moved - wanted) <= 4 * float(jnp.finfo(dtype).eps) * (abs(x) + abs(wanted))).all()


def test_a_run_never_leaves_the_domain():
    problem = hx.finite_sum(lambda w, a: jnp.mean(a * w + w * jnp.log(w)), np.full(8, 30.0))
    box = hx.prox.projection(optax.projections.projection_box, 1e-8, 2.0)
    method = hx.methods.proximal(hx.methods.sgd(problem, num_steps=20, step_size=0.1), box)
    result = hx.run(method, problem, 1.0, KEY, metrics=lambda w: w)
    assert result.history.metrics.min() == result.params == np.float32(1e-8) and result.succeeded


def link(penalty):
    return hx.prox.proximal_step(penalty, 1.0)


def box(*bounds, **named):
    return link(hx.prox.projection(optax.projections.projection_box, *bounds, **named))


ONLY_A, L1 = {"a": True, "b": False}, link(hx.prox.l1(0.1))
# What follows a step of 1, then the strength and the upper bound that it means for each weight.
PYTREE_LINKS = {
    "scalar bounds": (box(-9.0, upper=0.1), 0, 0.1),
    "masked": (optax.masked(L1, ONLY_A), [0.1, 0.1, 0, 0], 9),
    "masked bounds": (
        optax.masked(box(-9.0, {"a": -0.5, "b": -0.5}), ONLY_A),
        0,
        [-0.5, -0.5, 9, 9],
    ),
    "partition": (
        optax.partition({True: L1, False: box(-9.0, 0.1)}, ONLY_A),
        [0.1, 0.1, 0, 0],
        [9, 9, 0.1, 0.1],
    ),
    "flatten": (optax.flatten(L1), 0.1, 9),
    "multi-steps": (optax.MultiSteps(L1, 2), 0.1, 9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PYTREE_LINKS)
def test_penalties_on_pytrees_and_under_wrappers(name):
    tx, strength, upper = PYTREE_LINKS[name]
    tx = optax.chain(optax.sgd(1.0), optax.GradientTransformationExtraArgs(tx.init, tx.update))
    problem = hx.finite_sum(lambda x, b: squares(jnp.r_[x["a"], x["b"]], b), least_squares().data)
    method = hx.Method(tx, 1, init_batch_size=SIZE, num_stages=400)
    result = hx.run(method, problem, {"a": START[:2], "b": START[2:]}, KEY, 1)

    path = [START]
    for _ in range(400):
        moved = shrink(path[-1] - weighted_grad(path[-1], 1 / SIZE), np.array(strength))
        path.append(np.minimum(moved, upper))
    np.testing.assert_allclose(np.r_[result.params["a"], result.params["b"]], path[-1], atol=1e-5)
    objective = np.mean((ROWS @ START - TARGETS) ** 2) / 2 + np.sum(strength * abs(START))
    assert result.history.loss[0] == pytest.approx(objective, rel=1e-5)
    mapping_norms = [np.linalg.norm(START - path[1]), 0]
    np.testing.assert_allclose(result.history.grad_norm, mapping_norms, atol=1e-4)
