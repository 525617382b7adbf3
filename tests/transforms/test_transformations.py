"""The suite that every transformation must pass. Add a new one to CASES."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from absl.testing import parameterized
from flax import serialization
from newton_reference import Newton
from soap_reference import Soap

import hybrid_optax as hx


class Case(NamedTuple):
    factory: Any
    arguments: dict
    rule: Any
    closure: str | None = "same_batch_grad_fn"
    unit: float = 1.0

    def build(self):
        return self.factory(**self.arguments)


def schedule(count):
    return 0.9 - 0.125 * count


def svrg_into_hybrid(beta):
    return optax.chain(hx.scale_by_svrg(), hx.scale_by_hybrid(beta))


SMALL_FIRST_STEPS = 1e-6
CASES = {
    "hybrid": Case(
        hx.scale_by_hybrid, {"beta": 0.75}, lambda: reference.Recursive(0.75), "grad_fn"
    ),
    "hybrid_schedule": Case(
        hx.scale_by_hybrid, {"beta": schedule}, lambda: reference.Recursive(schedule), "grad_fn"
    ),
    "hybrid_sgd": Case(
        hx.hybrid_sgd,
        {"learning_rate": 0.5, "beta": 0.75},
        lambda: reference.scaled(reference.Recursive(0.75), -0.5),
        "grad_fn",
    ),
    "hybrid_default": Case(
        hx.scale_by_hybrid, {}, lambda: reference.Recursive(reference.averaging), "grad_fn"
    ),
    "only_learning_rate": Case(
        hx.hybrid_sgd,
        {"learning_rate": 0.5},
        lambda: reference.scaled(reference.Recursive(reference.averaging), -0.5),
        "grad_fn",
    ),
    "untuned": Case(hx.hybrid_sgd, {}, reference.Untuned, "grad_fn", SMALL_FIRST_STEPS),
    "only_beta": Case(
        hx.hybrid_sgd,
        {"beta": 0.75, "safety": 0.25},
        lambda: reference.Untuned(0.75, 0.25),
        "grad_fn",
        SMALL_FIRST_STEPS,
    ),
    "hybrid_newton": Case(
        hx.hybrid_newton, {"safety": 0.25}, lambda: Newton(0.25), "grad_fn", SMALL_FIRST_STEPS
    ),
    "hybrid_soap": Case(hx.hybrid_soap, {"safety": 0.5}, lambda: Soap(0.5), unit=SMALL_FIRST_STEPS),
    "scale_by_storm": Case(
        hx.scale_by_storm, {"beta": schedule}, lambda: reference.Recursive(schedule, True)
    ),
    "sarah": Case(hx.scale_by_sarah, {}, lambda: reference.Recursive(1.0, True)),
    "svrg": Case(hx.scale_by_svrg, {}, reference.Svrg),
    "svrg_into_hybrid": Case(svrg_into_hybrid, {"beta": 0.75}, lambda: reference.HybridSvrg(0.75)),
    "storm": Case(hx.storm, {"learning_rate": 0.5, "c": 8.0}, lambda: reference.Storm(0.5, 8, 0.1)),
    "mars": Case(
        hx.mars,
        {"learning_rate": 0.5, "weight_decay": 0.125},
        lambda: reference.Mars(0.5, False, 0.125),
    ),
    "mars_approximate": Case(
        hx.mars,
        {"learning_rate": 0.5, "approximate": True},
        lambda: reference.Mars(0.5, True),
        None,
    ),
}
VARIATIONS = ("hybrid_schedule", "hybrid_default", "only_learning_rate", "only_beta")
every_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[pytest.mark.slow] * (name in VARIATIONS))
        for name, case in CASES.items()
    ],
)
with_closure = pytest.mark.parametrize("case", [c for c in CASES.values() if c.closure])
RESTARTS = [False, False, False, True, False, False]
X0 = np.array([0.5, -1.0, 0.25])


def gradient(batch):
    """A gradient whose slope and offset differ by batch, for NumPy and JAX alike."""
    return lambda tree: jax.tree.map(lambda x: (1 + batch / 8) * x + batch / 16, tree)


def step(tx, params, state, t, restart=False, **extra):
    first, second = gradient(t), gradient(3 - t)
    return tx.update(
        first(params),
        state,
        params,
        grad_fn=second,
        same_batch_grad_fn=first,
        restart=restart,
        **extra,
    )


def outputs(tx, params, wrap=lambda f: f):
    state, seen = tx.init(params), []
    one_step = wrap(lambda *args: step(tx, *args))
    for t, restart in enumerate(RESTARTS):
        updates, state = one_step(params, state, float(t), restart)
        params = jax.tree.map(lambda x, u: x - u / 4, params, updates)
        seen.append(updates)
    return seen


def expected(rule, x):
    seen = []
    for t, restart in enumerate(RESTARTS):
        seen.append(rule(x, gradient(t), gradient(3 - t), restart))
        x = x - seen[-1] / 4
    return seen


def assert_follows(seen, rule, x=X0, tolerance=2e-5, unit=1.0):
    flat = [np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(u)]) for u in seen]
    np.testing.assert_allclose(flat, expected(rule, x), rtol=tolerance, atol=tolerance * unit)


class JittedAndNotTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*CASES)
    def test_follows_numpy_in_float64(self, name):
        with jax.enable_x64(True):
            seen = outputs(CASES[name].build(), jnp.asarray(X0), self.variant)
            assert_follows(seen, CASES[name].rule(), tolerance=1e-12, unit=CASES[name].unit)

    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*CASES)
    def test_none_scalar_and_complex_leaves(self, name):
        params = {"a": 0.5, "b": None, "c": (jnp.array([1 - 2j, 0.25j]),)}
        seen = outputs(CASES[name].build(), params, self.variant)
        assert_follows(
            seen, CASES[name].rule(), np.array([0.5, 1 - 2j, 0.25j]), unit=CASES[name].unit
        )
        assert seen[-1]["b"] is None and seen[-1]["a"].dtype == jnp.float32


@pytest.mark.slow
class WrappedTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*CASES)
    def test_inside_chain_inject_hyperparams_and_apply_if_finite(self, name):
        case = CASES[name]
        injected = optax.inject_hyperparams(case.factory)(**case.arguments)
        tx = optax.apply_if_finite(optax.chain(injected, optax.scale(2.0)), 3)
        seen = outputs(tx, jnp.asarray(X0), self.variant)
        assert_follows(seen, reference.scaled(case.rule(), 2), unit=case.unit)

    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*CASES)
    def test_multi_steps_is_one_update_in_two(self, name):
        tx, params = optax.MultiSteps(CASES[name].build(), 2), jnp.asarray(X0)
        state, seen = tx.init(params), []
        one_step = self.variant(lambda *args: step(tx, *args))
        for t in range(2):
            held, state = one_step(params, state, float(t))
            updates, state = one_step(params, state, float(t))
            np.testing.assert_array_equal(held, 0)
            params, seen = params - updates / 4, [*seen, updates]
        np.testing.assert_allclose(seen, expected(CASES[name].rule(), X0)[:2], rtol=2e-5)


@pytest.mark.slow
@every_case
def test_vmap_over_starting_points(case):
    starts = np.stack([X0, 2 - X0])
    seen = jax.vmap(lambda x: jnp.stack(outputs(case.build(), x)))(jnp.asarray(starts))
    for own, start in zip(seen, starts, strict=True):
        assert_follows(own, case.rule(), start, unit=case.unit)


@every_case
def test_rejected_update_leaves_no_trace(case):
    tx, params = optax.apply_if_finite(case.build(), 3), jnp.asarray(X0)
    one_step = jax.jit(functools.partial(step, tx, unknown_keyword="ignored"))
    _, state = one_step(params, tx.init(params), 1.0)
    _, after = one_step(params, state, jnp.nan)
    chex.assert_trees_all_equal(after.inner_state, state.inner_state)


@every_case
def test_tree_map_params_finds_every_copy(case):
    tx = case.build()
    mapped = optax.tree_map_params(tx, lambda x: jnp.zeros(5), tx.init({"w": jnp.ones(3)}))
    # A preconditioner is no copy of the params.
    assert {leaf.shape for leaf in jax.tree.leaves(mapped)} - {(3, 3), (1, 1, 3)} == {(), (5,)}


@pytest.mark.exhaustive
@every_case
@pytest.mark.parametrize("wide", [False, True])
def test_donation_and_one_trace_for_mixed_sharded_params(case, wide):
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    split, whole = (jax.NamedSharding(mesh, jax.P(*spec)) for spec in (["x"], []))
    tx, traces = case.build(), []

    @jax.jit(donate_argnums=(0, 1))
    def train(params, state):
        traces.append(None)
        updates, state = step(tx, params, state, 1.0)
        chex.assert_trees_all_equal_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    def outline(state):
        return [
            (x.dtype, x.weak_type, x.sharding.shard_shape(x.shape)) for x in jax.tree.leaves(state)
        ]

    with jax.enable_x64(wide):
        params = {
            "half": jax.device_put(jnp.ones(8, jnp.bfloat16), split),
            "single": jax.device_put(jnp.ones(4, jnp.float32), split),
            "default": jax.device_put(jnp.ones([]), whole),
        }
        state = tx.init(params)
        before = outline(state)
        for _ in range(3):
            params, state = train(params, state)
        assert outline(state) == before
    assert len(traces) == 1


@every_case
def test_state_survives_params_and_weak_types(case):
    tx, params = case.build(), jnp.asarray(1.5)
    fresh = tx.init(params)
    updates, state = step(tx, params, fresh, 1.0, True)
    params.delete(), updates.delete()
    leaves = jax.tree.leaves((fresh, state))
    assert not any(leaf.is_deleted() or leaf.weak_type for leaf in leaves)


@every_case
def test_state_round_trips_through_flax_and_orbax(case, tmp_path):
    import orbax.checkpoint as orbax

    tx, params = case.build(), {"w": jnp.asarray(X0)}
    fresh = tx.init(params)
    _, state = step(tx, params, fresh, 1.0)
    chex.assert_trees_all_equal(
        serialization.from_bytes(fresh, serialization.to_bytes(state)), state
    )
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "state", fresh), state)


@every_case
def test_literal_restart_needs_no_closure_but_params(case):
    tx, x = case.build(), jnp.asarray(X0)
    updates, _ = tx.update(gradient(0)(x), tx.init(x), x, restart=True)
    np.testing.assert_allclose(updates, expected(case.rule(), X0)[0], rtol=2e-5)
    with pytest.raises(ValueError, match=r"needs `params`. Call: tx.update\(grads, state, params"):
        tx.update(x, tx.init(x), restart=True)


@with_closure
def test_closure_errors_show_the_right_call(case):
    tx, x = case.build(), {"a": jnp.ones(3), "b": jnp.ones(3)}
    with pytest.raises(ValueError, match=f"{case.closure}=lambda p"):
        tx.update(x, tx.init(x), x)
    for wrong in (lambda p: (1.0, p), lambda p: {"a": p["a"], "b": p["b"][:1]}):
        with pytest.raises(ValueError, match="shaped like params"):
            tx.update(x, tx.init(x), x, grad_fn=wrong, same_batch_grad_fn=wrong)
    halves = optax.partition({0: tx, 1: optax.identity()}, {"a": 0, "b": 1})
    for inside in (halves, optax.masked(tx, {"a": True, "b": False})):
        with pytest.raises(ValueError, match="Put the estimator in front"):
            step(inside, x, inside.init(x), 1.0)


def test_estimator_in_front_of_partition():
    scales = optax.partition({0: optax.scale(2.0), 1: optax.set_to_zero()}, {"a": 0, "b": 1})
    seen = outputs(optax.chain(hx.scale_by_hybrid(0.75), scales), {"a": X0[:2], "b": X0[2:]})
    assert_follows(seen, reference.scaled(reference.Recursive(0.75), np.array([2, 2, 0])))


def test_beta_zero_is_sgd_and_one_is_sarah():
    x = jnp.asarray(X0)
    chex.assert_trees_all_equal(
        outputs(hx.scale_by_hybrid(0.0), x), outputs(optax.chain(optax.identity()), x)
    )
    tx, sarah = hx.scale_by_hybrid(1.0), hx.scale_by_sarah()
    _, state = step(tx, x, tx.init(x), 0.0)
    hybrid, _ = tx.update(99 * x, state, 2 * x, grad_fn=gradient(2))
    np.testing.assert_allclose(hybrid, step(sarah, 2 * x, state, 2.0)[0], rtol=1e-6)


def test_grad_diff_fn_replaces_both_calls():
    tx, x = hx.scale_by_hybrid(0.75), jnp.asarray(X0)
    _, state = step(tx, x, tx.init(x), 0.0)
    direct = tx.update(x, state, 2 * x, grad_diff_fn=lambda p, q: gradient(2)(p) - gradient(2)(q))
    chex.assert_trees_all_equal(direct, tx.update(x, state, 2 * x, grad_fn=gradient(2)))


@pytest.mark.parametrize(
    "tx",
    [
        hx.scale_by_hybrid(0.999),
        optax.inject_hyperparams(hx.scale_by_hybrid, hyperparam_dtype=jnp.float32)(beta=0.999),
    ],
)
def test_beta_stays_precise_with_bfloat16(tx):
    x = jnp.ones([], jnp.bfloat16)
    _, state = tx.update(x, tx.init(x), x, restart=True)
    decay = lambda state, _: tx.update(0 * x, state, x, grad_fn=lambda p: p)[::-1]  # noqa: E731
    state, updates = jax.lax.scan(decay, state, length=1000)
    assert updates.dtype == jnp.bfloat16
    np.testing.assert_allclose(optax.tree.get(state, "v"), 0.999**1000, rtol=1e-4)


def test_donated_update_needs_no_temporary_copy():
    tx, x = hx.hybrid_sgd(0.1, 0.9), jnp.ones(10_000)

    @jax.jit(donate_argnums=(0, 1))
    def train(params, state):
        updates, state = step(tx, params, state, 1.0)
        return optax.apply_updates(params, updates), state

    assert train.lower(x, tx.init(x)).compile().memory_analysis().temp_size_in_bytes < x.nbytes


def test_count_saturates():
    tx = hx.scale_by_hybrid(0.5)
    state = tx.init(1.0)._replace(count=jnp.int32(2**31 - 1))
    assert step(tx, 1.0, state, 1.0)[1].count == 2**31 - 1


@pytest.mark.parametrize("factory", [hx.scale_by_hybrid, hx.scale_by_storm])
@pytest.mark.parametrize("beta", [-0.1, 1.5, float("nan")])
def test_beta_out_of_range(factory, beta):
    with pytest.raises(ValueError, match=r"`beta` must lie in \[0, 1\]"):
        factory(beta)
    traced = jax.jit(lambda beta: outputs(factory(beta), 1.0)[1])
    assert jnp.isnan(traced(beta))
