import functools

import jax
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, SIZE, START, batches_drawn, least_squares, weighted_grad

import hybrid_optax as hx

L, RHO = 3.0, 1 / 3
SINGLE = {"num_steps": 12, "batch_size": 3, "init_batch_size": 10}
DOUBLE = {"num_steps": 4, "num_stages": 3, "batch_size": 3, "init_batch_size": 10}
PLAIN = {"num_steps": 20, "batch_size": 3}
BETA_12, BETA_4 = (1 - 1 / np.sqrt(RHO * 10 * steps) for steps in (12, 4))
STEP_4 = reference.constant_step(L, 4, BETA_4, RHO)
ROOT_SHARE = np.sqrt(SIZE) / 3


def sarah():
    return reference.Recursive(1.0, same_batch=True)


# The recipe's options, its gradients a step, its estimator, and its step from t and v.
RECIPES = {
    "hybrid_sl": (
        SINGLE,
        3,
        lambda: reference.Recursive(BETA_12),
        lambda t, v: reference.constant_step(L, 12, BETA_12, RHO),
    ),
    "hybrid_sl beta": (
        SINGLE | {"beta": 0.5},
        3,
        lambda: reference.Recursive(0.5),
        lambda t, v: reference.constant_step(L, 12, 0.5, RHO),
    ),
    "hybrid_asl": (
        SINGLE,
        3,
        lambda: reference.Recursive(BETA_12),
        lambda t, v: reference.increasing_steps(L, 12, BETA_12, RHO)[t],
    ),
    "hybrid_dl": (DOUBLE, 3, lambda: reference.Recursive(BETA_4), lambda t, v: STEP_4),
    "hybrid_dl dropped": (DOUBLE | {"drop_sgd_term": True}, 2, sarah, lambda t, v: STEP_4),
    "hybrid_svrg": (DOUBLE, 4, lambda: reference.HybridSvrg(BETA_4), lambda t, v: STEP_4),
    "hybrid_sl unequal": (
        SINGLE | {"second_batch_size": 2},
        7 / 3,
        lambda: reference.Recursive(BETA_12),
        lambda t, v: reference.constant_step(L, 12, BETA_12, 1 / 2),
    ),
    "hybrid_asl unequal": (
        SINGLE | {"second_batch_size": 2},
        7 / 3,
        lambda: reference.Recursive(BETA_12),
        lambda t, v: reference.increasing_steps(L, 12, BETA_12, 1 / 2)[t],
    ),
    "hybrid_svrg unequal": (
        DOUBLE | {"second_batch_size": 6},
        6,
        lambda: reference.HybridSvrg(BETA_4),
        lambda t, v: reference.constant_step(L, 4, BETA_4, 1 / 6),
    ),
    # Too few steps for four stages, so it takes no snapshot.
    "auto": ({"num_steps": 50, "batch_size": 3}, 5 / 3, reference.Untuned, lambda t, v: -1),
    "sgd": (PLAIN, 1, lambda: reference.plain, lambda t, v: 0.1 / L),
    "sgd_decay": (PLAIN, 1, lambda: reference.plain, lambda t, v: 0.1 / L / (1 + 3 * t // SIZE)),
    "svrg": (DOUBLE, 2, reference.Svrg, lambda t, v: 1 / (3 * L)),
    "svrg_plus": (DOUBLE, 2, reference.Svrg, lambda t, v: 1 / (6 * L)),
    "sarah": (DOUBLE, 2, sarah, lambda t, v: reference.constant_step(L, 4, 1.0, RHO)),
    "spider": (
        DOUBLE | {"epsilon": 0.15},
        2,
        sarah,
        lambda t, v: min(0.15 / np.linalg.norm(v), 0.5) / (L * ROOT_SHARE),
    ),
    "spiderboost": (DOUBLE, 2, sarah, lambda t, v: 1 / (2 * L)),
    "storm": (SINGLE, 2, lambda: reference.Storm(0.1, 100, 0.1), lambda t, v: -1),
}
QUICK_RECIPES = {"hybrid_sl", "hybrid_svrg"}
NAMES = sorted({label.split()[0] for label in RECIPES})


@pytest.mark.parametrize(
    "label",
    [pytest.param(x, marks=() if x in QUICK_RECIPES else pytest.mark.slow) for x in RECIPES],
)
def test_recipe_follows_numpy_on_the_same_samples(x64, label):
    options, cost, make_rule, step_size = RECIPES[label]
    method = getattr(hx.methods, label.split()[0])(least_squares(L), **options)
    result = hx.run(method, least_squares(L), START, KEY, 99, metrics=lambda x: x)

    rule, path, spent = make_rule(), [START], [0]
    for t, shares in enumerate(batches_drawn(method)):
        restart = t % method.num_steps == 0
        grads = [functools.partial(weighted_grad, weights=weights) for weights in shares]
        v = rule(path[-1], *grads, restart)
        path.append(path[-1] - step_size(t, v) * v)
        spent.append(spent[-1] + (method.init_batch_size if restart else round(3 * cost)))
    np.testing.assert_allclose(result.history.metrics, path, atol=1e-12)
    np.testing.assert_array_equal(result.history.grad_evals, spent)
    assert np.abs(np.array(path[:-1]) - result.sampled_params).max(axis=1).min() < 1e-12


def test_different_recipes_never_share_a_structure():
    """JAX finds compiled code by it, and does not always tell structures apart by their hashes."""
    names = ("svrg", "sarah", "hybrid_dl", "hybrid_svrg", "spider")
    methods = [getattr(hx.methods, name)(least_squares(L), **DOUBLE) for name in names]
    structures = [jax.tree.structure(method) for method in methods]
    assert [structures.count(structure) for structure in structures] == [1] * len(names)


def problem_of(size):
    return hx.finite_sum(lambda x, a: x * a.mean(), np.zeros(size), smoothness=2.0)


@pytest.mark.parametrize(
    ("name", "options", "sizes", "step"),
    [
        ("svrg", {}, (10_001, 1, 10_000, 6), 1 / (3 * 10_000 * 2)),
        ("svrg", {"batch_size": 464}, (22, 464, 10_000, 6), 1 / 6),
        ("svrg_plus", {}, (2_001, 1, 2_000, 33), 1 / (6 * 10_000 * 2)),
        ("svrg_plus", {"large_step": True}, (2, 1, 2_000, 99), 1 / 12),
        ("svrg_plus", {"batch_size": 100}, (11, 100, 2_000, 50), 1 / 12),
        ("spider", {}, (10_001, 1, 10_000, 6), 1 / (2 * 2 * 100)),
        ("spiderboost", {}, (101, 100, 10_000, 6), 1 / 4),
        ("hybrid_svrg", {"step_size": 0.3}, (209, 12, 10_000, 10), 0.3),
        ("hybrid_dl", {"init_batch_size": 1_000, "beta": 0}, (1_001, 1, 1_000, 50), 1 / 2),
    ],
)
def test_defaults(name, options, sizes, step):
    method = getattr(hx.methods, name)(problem_of(10_000), epochs=20, **options)
    assert (method.num_steps, method.batch_size, method.init_batch_size, method.num_stages) == sizes
    assert method.settings["step_size"] == pytest.approx(step)


@given(
    st.sampled_from([name for name in NAMES if name not in ("hybrid_asl", "auto")]),
    st.sampled_from([40, 270, 1001]),
    st.floats(2, 30),
    st.integers(1, 8),
)
def test_budget_is_never_exceeded(name, size, epochs, batch_size):
    method = getattr(hx.methods, name)(problem_of(size), epochs=epochs, batch_size=batch_size)
    stage = method.init_batch_size + (method.num_steps - 1) * RECIPES[name][1] * batch_size
    assert epochs * size / 2 - 1 < stage * method.num_stages <= epochs * size + 1e-6


@given(st.sampled_from(["hybrid_sl", "hybrid_dl", "hybrid_svrg"]), st.integers(1, 30))
def test_budget_pays_for_both_batches(name, second):
    options = {"epochs": 9, "batch_size": 8, "second_batch_size": second}
    method = getattr(hx.methods, name)(problem_of(270), **options)
    step = (16 if name == "hybrid_svrg" else 8) + 2 * second
    stage = method.init_batch_size + (method.num_steps - 1) * step
    assert 0 <= 9 * 270 - stage * method.num_stages < (step if name == "hybrid_sl" else stage)


@pytest.mark.parametrize(
    ("budget", "sizes"),
    [
        ({"grad_evals": 500_000}, (2841, 128, 16)),
        ({"grad_evals": 5000}, (454, 8, 1)),
        ({"epochs": 10}, (931, 32, 4)),
        ({"num_steps": 7}, (7, 128, 16)),
        ({"grad_evals": 100, "batch_size": 20}, (4, 20, 3)),
    ],
)
def test_auto_sizes_on_an_expectation(budget, sizes):
    problem = hx.expectation(lambda x, a: x * a.mean(), lambda key, size: np.ones(size))
    method = hx.methods.auto(problem, **budget)
    assert (method.num_steps, method.batch_size, method.second_batch_size) == sizes


def test_without_replacement_uses_the_finite_sum_rho():
    method = hx.methods.hybrid_sl(problem_of(10), num_steps=90, batch_size=4, replace=False)
    assert method.settings["beta"] == pytest.approx(1 - 1 / np.sqrt(6 / 36 * 10 * 90))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hybrid_sl", {}, "exactly one of `epochs` and `num_steps`"),
        ("hybrid_sl", {"epochs": 0.01}, "Raise `epochs`"),
        ("hybrid_sl", {"epochs": 1, "init_batch_size": 100}, "Raise `epochs`"),
        ("hybrid_sl", {"epochs": -1}, "`epochs` must lie in"),
        ("hybrid_sl", {"epochs": 1e9}, "that Optax can count"),
        ("hybrid_sl", {"epochs": 5, "c1": 1, "beta": 0.5}, "not both"),
        ("hybrid_sl", {"epochs": 5, "batch_size": 2.5}, "`batch_size` must be a whole number"),
        ("hybrid_dl", {"epochs": 2, "num_steps": 999}, "lower `num_steps`"),
        ("sgd", {"epochs": 9, "batch_size": 101, "replace": False}, r"lie in \[1, 100\]"),
        ("auto", {}, "exactly one of `epochs`, `num_steps` and `grad_evals`"),
        ("auto", {"grad_evals": 17}, "two steps need 18. Raise `grad_evals`"),
        ("auto", {"epochs": 5, "safety": 0}, "`safety` must lie in"),
        ("hybrid_sl", {"epochs": 5, "second_batch_size": 0}, "`second_batch_size` must be a whole"),
        ("hybrid_sl", {"epochs": 9, "second_batch_size": 101, "replace": False}, "`second_batch"),
        ("hybrid_dl", {"epochs": 5, "second_batch_size": 2, "drop_sgd_term": True}, "one batch"),
        ("svrg", {"epochs": 5, "num_stages": 2}, "not both"),
    ],
)
def test_bad_settings(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(hx.methods, name)(problem_of(100), **options)
