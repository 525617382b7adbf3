"""Optax's own optimizers and wrappers inside `hx.Method`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from optax import contrib
from support import KEY, ROWS, SIZE, START, TARGETS, least_squares, squares

import hybrid_optax as hx

BEST = np.linalg.lstsq(ROWS, TARGETS)[0]
PARAMS = {"w": np.array([[0.5, -1.0], [0.25, 1.5]], "f"), "b": np.array([0.5, 0.1], "f")}
SGD, MASK, STEPS = optax.sgd(0.1), {"w": True, "b": False}, 11


def loss(params, batch):
    return squares(params["w"].ravel(), (batch[0], batch[1] - params["b"].sum()))


def every_factory():
    for module in (optax, contrib):
        for name in dir(module):
            factory = vars(module).get(name)
            if inspect.isfunction(factory) and not name.startswith("_"):
                returns = str(factory.__annotations__.get("return"))
                if "GradientTransformation" in returns and "Callable" not in returns:
                    yield name, factory
    yield "MultiSteps", optax.MultiSteps
    yield "dog", contrib.dog
    yield "dowg", contrib.dowg


FACTORIES = dict(every_factory())
# A value for each argument that some factory requires.
ARGUMENTS = {
    **dict.fromkeys(["learning_rate", "step_size", "clipping", "max_delta", "threshold"], 0.05),
    **dict.fromkeys(["max_norm", "decay", "slow_step_size"], 0.5),
    **dict.fromkeys(["inner", "optimizer", "base_optimizer", "fast_optimizer", "opt", "tx"], SGD),
    **dict.fromkeys(["sync_period", "every_k_schedule", "max_consecutive_errors"], 3),
    **dict.fromkeys(["max_backtracking_steps", "max_linesearch_steps"], 5),
    **dict.fromkeys(["mask", "freeze_mask"], MASK),
    **dict.fromkeys(["should_transform_fn"], lambda step: step % 2 == 0),
    "adv_optimizer": optax.chain(contrib.normalize(), optax.sgd(0.01)),
    "transforms": {True: SGD, False: optax.adam(0.1)},
    "param_labels": MASK,
    "step_size_fn": lambda step: 1 / (1 + step),
    "eta": 0.01,
    "gamma": 0.5,
    "measure_name": "norm",
    "measure": optax.tree.norm,
}
BY_HAND = {
    "chain": lambda: optax.chain(optax.clip(10.0), contrib.sam(SGD, optax.sgd(0.01))),
    "named_chain": lambda: optax.named_chain(("only", SGD)),
    "opaque_sam": lambda: contrib.sam(SGD, optax.sgd(0.01), opaque_mode=True),
    "inject_hyperparams": lambda: optax.inject_hyperparams(optax.adam)(0.1),
    "stateless": lambda: optax.stateless(lambda g, p: optax.tree.scale(-0.1, g)),
    "stateless_with_tree_map": lambda: optax.stateless_with_tree_map(lambda g, p: -0.1 * g),
    "measure_with_ema": lambda: optax.measure_with_ema(lambda g: g, 0.5),
    "scale_by_muon": lambda: optax.masked(
        contrib.scale_by_muon(
            weight_dimension_numbers=lambda tree: jax.tree.map(
                lambda _: contrib.MuonDimensionNumbers(), tree
            )
        ),
        MASK,
    ),
    # Alone, these two go uphill until they overflow.
    "scale_by_param_block_norm": lambda: optax.chain(optax.scale_by_param_block_norm(), SGD),
    "scale_by_param_block_rms": lambda: optax.chain(optax.scale_by_param_block_rms(), SGD),
    "add_noise": lambda: optax.add_noise(0.01, 0.5, key=0),
    "noisy_sgd": lambda: optax.noisy_sgd(0.1, key=0),
}
PRIVATE = {
    "dpsgd": lambda: contrib.dpsgd(0.1, 1.0, 1.0, key=0),
    "differentially_private_aggregate": lambda: contrib.differentially_private_aggregate(1, 1, 0),
}


def build(name):
    if name in BY_HAND:
        return BY_HAND[name]()
    parameters = inspect.signature(FACTORIES[name]).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and "*" not in str(p)]
    return FACTORIES[name](**{name: ARGUMENTS[name] for name in required})


def plain_loop(name, tx):
    """As each optimizer's documentation uses it."""

    def objective(params):
        return loss(params, (ROWS.astype("f"), TARGETS.astype("f")))

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(objective)(getattr(params, "fast", params))
        extra = {}
        if name == "lbfgs" or "linesearch" in name:
            extra = {"value": value, "grad": grad, "value_fn": objective}
        elif any(part in name for part in ("polyak", "momo", "plateau")):
            extra = {"value": value}
        elif name == "sophia":
            extra = {"obj_fn": objective}
        elif name == "opaque_sam":
            extra = {"grad_fn": lambda point, _: jax.grad(objective)(point)}
        updates, state = tx.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.asarray, PARAMS)
    params = optax.LookaheadParams.init_synced(params) if name == "lookahead" else params
    state = tx.init(params)
    # SAM stands at a real iterate after an even number of updates.
    for _ in range(STEPS - (name in ("sam", "chain"))):
        params, state = step(params, state)
    if name.startswith("schedule_free"):
        params = contrib.schedule_free_eval_params(state, params)
    params = getattr(params, "slow", params)
    return params, objective(params)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The run diverged")  # A bare link goes uphill.
@pytest.mark.parametrize("name", sorted((FACTORIES | BY_HAND).keys() - PRIVATE.keys()))
def test_every_optimizer_and_wrapper_follows_a_plain_loop(name):
    expected, last_loss = plain_loop(name, build(name))
    assert np.isfinite(last_loss)
    problem = hx.finite_sum(loss, (ROWS.astype("f"), TARGETS.astype("f")))
    job = hx.start_run(hx.Method(build(name), STEPS, SIZE, replace=False), problem, PARAMS, KEY, 1)
    result = job.advance().result()
    for part in PARAMS:
        np.testing.assert_allclose(result.params[part], expected[part], rtol=2e-3, atol=1e-4)
    assert result.history.loss[-1] == pytest.approx(float(last_loss), rel=5e-3)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        *((build, "a gradient for each sample") for build in PRIVATE.values()),
        (lambda: optax.lookahead(hx.hybrid_sgd(0.1, 0.9), 3, 0.5), "Leave one of the two out"),
        (lambda: optax.chain(hx.scale_by_hybrid(0.9), build("sam")), r"link\.init, link\.update"),
        (lambda: optax.flatten(hx.hybrid_sgd(0.1, 0.9)), "outside optax.flatten"),
    ],
)
def test_what_has_no_meaning_is_refused(optimizer, message):
    with pytest.raises(ValueError, match=message):
        hx.run(hx.Method(optimizer(), 5), hx.finite_sum(loss, (ROWS, TARGETS)), PARAMS, KEY)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [hx.scale_by_hybrid(0.9999), hx.scale_by_svrg()])
def test_multi_steps_keeps_the_snapshots(estimator):
    optimizer = optax.MultiSteps(optax.chain(estimator, optax.sgd(0.4)), 3)
    result = hx.run(hx.Method(optimizer, 20, 2, SIZE, 60), least_squares(), START, KEY, 1)
    np.testing.assert_allclose(result.params, BEST, atol=2e-3)


def test_apply_if_finite_covers_the_second_batch():
    problem = hx.finite_sum(squares, (ROWS.copy(), np.r_[np.nan, ROWS[1:] @ BEST]))
    method = hx.Method(optax.apply_if_finite(hx.hybrid_sgd(0.2, 0.5), 100), 1000, 2)
    with pytest.warns(RuntimeWarning, match="NaN"):
        np.testing.assert_allclose(hx.run(method, problem, START, KEY, 1).params, BEST, atol=1e-3)


@pytest.mark.parametrize("tx", [hx.scale_by_hybrid(1.0), hx.scale_by_sarah(), hx.mars(0.1)])
def test_only_a_closures_nan_is_dropped(tx):
    x, broken = jnp.ones(2), lambda point: jnp.nan * point
    state = tx.update(x, tx.init(x), x, restart=True)[1]
    closures = {"grad_fn": broken, "same_batch_grad_fn": broken}
    assert optax.tree.norm(tx.update(x, state, x, **closures)) < np.inf
    assert jnp.isnan(tx.update(jnp.nan * x, state, x, **closures)[0]).all()


@pytest.mark.slow
def test_a_sweep_returns_the_schedule_free_evaluation_point():
    def make(rate):
        return hx.Method(contrib.schedule_free(optax.sgd(rate), rate), 9, SIZE, replace=False)

    results = hx.sweep(make, least_squares(), START, KEY, {"rate": [0.5, 1.0]}, 1, 1)
    for rate, found in zip((0.5, 1.0), results.params[:, 0], strict=True):
        z = average = START
        for t in range(1, 10):
            z = z - rate * ROWS.T @ (ROWS @ (0.9 * average + 0.1 * z) - TARGETS) / SIZE
            average = average + (z - average) / t
        np.testing.assert_allclose(found, average, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["zoom", "backtracking"])
def test_a_line_search_on_sparse_rows(search):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 40)) * (rng.random((200, 40)) < 0.1), rng.choice([-1, 1], 200)
    X[0] = rng.normal(size=40)

    def objective(w):
        margins = y * (X @ w)
        return np.mean(np.logaddexp(0, -margins) - np.logaddexp(0, -margins - 1)) + 0.005 * w @ w

    backtracking = optax.scale_by_backtracking_linesearch(15, store_grad=True)
    optimizer = optax.lbfgs() if search == "zoom" else optax.chain(optax.sgd(20.0), backtracking)
    problem = hx.problems.logistic_difference(scipy.sparse.csr_array(X), y)
    result = hx.run(hx.Method(optimizer, 1, 1, 200, 100), problem, np.zeros(40), KEY, 1)
    best = scipy.optimize.minimize(objective, np.zeros(40)).fun
    assert result.history.loss[-1] == pytest.approx(best, rel=1e-4)
