"""What the transformations meet on a GPU, a TPU or a mesh, as far as CPU devices can show it."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, equations

import hybrid_optax as hx

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(8, 16, 4))
PARAMS = {"a": np.ones(2), "b": np.linspace(-1, 1, 4), "w": RNG.normal(size=(4, 4))}
WIDE = {**PARAMS, "table": RNG.normal(size=(4, 160))}
STAGES = hx.stages.average(hx.stages.preconditioned_svrg())
TRANSFORMATIONS = {
    "hybrid_sgd": hx.hybrid_sgd(),
    "hybrid_newton": hx.hybrid_newton(),
    "hybrid_soap": hx.hybrid_soap(),
    "given_rate": hx.hybrid_sgd(optax.constant_schedule(0.1)),
    "mars": hx.mars(0.01),
    "storm": hx.storm(0.1),
    "sarah": optax.chain(hx.scale_by_sarah(), optax.sgd(0.1)),
    "proximal_svrg": optax.chain(
        hx.scale_by_svrg(), optax.sgd(0.1), hx.prox.proximal_step(hx.prox.l1(0.1), 0.1)
    ),
    "saga": optax.chain(hx.scale_by_saga(4), optax.sgd(0.1)),
    "stages": hx.stages.safeguard(hx.stages.accelerate(STAGES)),
}
CASES = [(name, PARAMS) for name in TRANSFORMATIONS] + [("hybrid_newton", WIDE)]
every_case = pytest.mark.parametrize(("name", "start"), CASES, ids=[*TRANSFORMATIONS, "diagonal"])


def loss(params, rows):
    errors = rows @ params["w"] + params["b"] - jnp.sin(rows)
    return (
        jnp.mean(errors**2) + jnp.mean(params["a"] ** 2) + jnp.mean(params.get("table", 0.0) ** 2)
    )


def step(name, params, state, rows, index, loss=loss):
    value_fn = functools.partial(loss, rows=rows)
    value, grad = jax.value_and_grad(value_fn)(params)
    extra = {"value_fn": value_fn}
    if name == "saga":
        extra = {"rows": index[None] % 4, "row_grads": jax.tree.map(lambda g: g[None], grad)}
    if name == "stages":
        extra |= {"value": value, "restart": index % 4 == 0, "ends_stage": index % 4 == 3}
    updates, state = TRANSFORMATIONS[name].update(grad, state, params, **extra)
    return optax.apply_updates(params, updates), state


def fit(name, params, state, rows, loss=loss, steps=24):
    def scanned(carry, index):
        batch = rows[0 if name == "stages" else index % len(rows)]  # A snapshot must be exact.
        return step(name, *carry, batch, index, loss), None

    return jax.lax.scan(scanned, (params, state), jnp.arange(steps))[0][0]


@functools.cache
def on_one_device(name, is_wide):
    start = WIDE if is_wide else PARAMS
    return jax.jit(fit, static_argnums=0)(name, start, TRANSFORMATIONS[name].init(start), ROWS)


def assert_same_fit(found, name, start):
    wanted = on_one_device(name, start is WIDE)
    assert abs(wanted["w"] - start["w"]).max() > 0.01
    chex.assert_trees_all_close(jax.device_get(found), wanted, atol=1e-6)


def on_mesh(mesh, params):
    """Splits the last axis of each matrix."""
    specs = jax.tree.map(lambda leaf: jax.P(None, "d") if leaf.ndim > 1 else jax.P(), params)
    return jax.device_put(params, jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs))


@pytest.mark.slow
@every_case
def test_data_parallel_steps_in_shard_map(x64, name, start):
    mesh = jax.make_mesh((2,), ("d",))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P(None, "d")), out_specs=jax.P())
    def mapped(params, rows):
        def mean_loss(params, rows):
            return jax.lax.pmean(loss(params, rows), "d")

        return fit(name, params, TRANSFORMATIONS[name].init(params), rows, mean_loss)

    rows = jax.device_put(ROWS, jax.NamedSharding(mesh, jax.P(None, "d")))
    assert_same_fit(mapped(start, rows), name, start)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("axes", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_sharded_params(x64, name, start, axes):
    mesh = jax.make_mesh((2,), ("d",), (axes,))
    params = on_mesh(mesh, start)
    with jax.set_mesh(mesh):
        found = jax.jit(fit, static_argnums=0)(
            name, params, TRANSFORMATIONS[name].init(params), ROWS
        )
    assert found["w"].sharding.shard_shape((4, 4)) == (4, 2)
    assert_same_fit(found, name, start)


@every_case
def test_init_from_shapes_alone(name, start):
    tx = TRANSFORMATIONS[name]
    state = tx.init(jax.eval_shape(lambda: start))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(tx.init, start))


@pytest.mark.slow
@every_case
def test_a_state_from_shapes_takes_the_same_steps(x64, name, start):
    state = TRANSFORMATIONS[name].init(jax.eval_shape(lambda: start))
    assert_same_fit(jax.jit(fit, static_argnums=0)(name, start, state, ROWS), name, start)


@pytest.mark.slow
def test_a_fit_in_shard_map_is_refused_or_right():
    mesh = jax.make_mesh((2,), ("d",))
    rows = jax.device_put(ROWS[0].astype("float32"), jax.NamedSharding(mesh, jax.P("d")))

    def mean_of(rows):
        problem = hx.finite_sum(lambda x, batch: jnp.mean((x - batch) ** 2), rows)
        return hx.minimize(problem, jnp.zeros(4), KEY).params[None]

    mapped = functools.partial(jax.shard_map, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    with pytest.raises(ValueError, match=r"Inside shard_map.*`mesh`.*check_vma=False"):
        jax.jit(mapped(mean_of))(rows)
    found = jax.jit(mapped(mean_of, check_vma=False))(rows)
    np.testing.assert_allclose(found, ROWS[0].reshape(2, 8, 4).mean(axis=1), atol=1e-3)


@pytest.mark.parametrize("name", ["hybrid_sgd", "hybrid_newton", "minimize", "constants"])
def test_float64_needs_no_bitcast_to_integers_which_a_tpu_lacks(x64, name):
    def function(params, rows):
        problem = hx.finite_sum(loss, rows)
        if name == "minimize":
            return hx.minimize(problem, params, KEY, penalty=hx.prox.l1(0.1)).params
        if name == "constants":
            return hx.estimate_constants(problem, params, KEY)
        return step(name, params, TRANSFORMATIONS[name].init(params), rows, 0)

    found = equations(jax.make_jaxpr(function)(PARAMS, ROWS[0]))
    casts = [each for each in found if each.primitive.name == "bitcast_convert_type"]
    assert not [each for each in casts if each.invars[0].aval.dtype == jnp.float64]


@pytest.mark.parametrize(
    "name", ["hybrid_sgd", "hybrid_newton", "hybrid_soap", "given_rate", "storm", "mars"]
)
def test_both_terms_of_a_difference_have_one_precision(name):
    """`updates` is one of the terms for STORM and MARS, so they keep the caller's precision."""
    tx = TRANSFORMATIONS[name]

    def precisions():
        def update(params):
            return tx.update(params, tx.init(params), params, value_fn=lambda p: loss(p, ROWS[0]))

        products = equations(jax.make_jaxpr(update)(WIDE))
        return {
            each.params["precision"] and each.params["precision"][0].name
            for each in products
            if each.primitive.name == "dot_general"
        }

    assert precisions() == {None if name in ("storm", "mars") else "HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == {"HIGH"}


@pytest.mark.slow
def test_rounded_products_barely_raise_the_final_error():
    """The loss rounds its factors to TF32 unless it is given a precision, as a GPU does."""
    rng, tx = np.random.default_rng(0), hx.hybrid_newton()
    rows = rng.normal(size=(128_000, 10)) + np.array([0, 0, 0, 3, 3, 3, 10, 10, 20, 0])
    rows[:, -1], truth = 1, rng.normal(size=(10, 2))
    batches = (
        rows.reshape(-1, 64, 10),
        (rows @ truth + rng.normal(size=(len(rows), 2))).reshape(-1, 64, 2),
    )

    def squares(w, batch):
        factors = batch[0], w
        if jax.default_matmul_precision.value is None:
            factors = (jax.lax.reduce_precision(factor, 8, 10) for factor in factors)
        return jnp.mean((jnp.matmul(*factors) - batch[1]) ** 2)

    def scanned(carry, batch):
        (w, state), value_fn = carry, functools.partial(squares, batch=batch)
        updates, state = tx.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        return (w + updates, state), None

    start = jnp.zeros((10, 2))
    w = np.asarray(jax.lax.scan(scanned, (start, tx.init(start)), batches)[0][0])
    statistical_limit = 10 / len(rows)
    assert np.mean((rows @ (w - truth)) ** 2) < 4 * statistical_limit
