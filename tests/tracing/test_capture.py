"""A run computes what its functions compute when it is started."""

import gc
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, ROOT, ROWS, SIZE, START, TARGETS, least_squares, squares, weighted_grad

import hybrid_optax as hx

GRADIENT = weighted_grad(START, 1 / SIZE)
FACTOR = 1.0
PROBLEM = hx.finite_sum(squares, (ROWS.astype("f"), TARGETS.astype("f")))


def exact_step(optimizer=None):
    return hx.Method(optimizer or optax.sgd(1.0), 1, init_batch_size=SIZE)


def moved(job):
    return START - np.asarray(job.advance().result().params).ravel()


def start(method=None, problem=PROBLEM, **options):
    return hx.start_run(method or exact_step(), problem, START, KEY, **options)


def with_loss(loss):
    return hx.finite_sum(loss, PROBLEM.data)


def shrinking(read):
    return hx.prox.penalty(lambda x, step: START - read() * GRADIENT, lambda x: 0.0)


def custom_gradient(read):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (read() * g,))
    return with_loss(lambda x, batch: squares(identity(x), batch))


def reusing(function, argument):
    return lambda: function(argument)


# Each starts a job whose one step is read() times the gradient. Its functions are made only once.
STARTERS = {
    "loss": lambda read: reusing(
        lambda problem: start(problem=problem), with_loss(lambda x, b: read() * squares(x, b))
    ),
    "derivative rule": lambda read: reusing(
        lambda problem: start(problem=problem), custom_gradient(read)
    ),
    "sampler": lambda read: reusing(
        lambda problem: start(problem=problem),
        hx.expectation(
            lambda x, a: a.mean(0) @ x, lambda key, n: jnp.ones((n, 1)) * read() * GRADIENT
        ),
    ),
    "regularizer": lambda read: reusing(
        lambda problem: start(problem=problem),
        hx.problems.linear(ROWS, np.ones(SIZE), lambda m: 0 * m, lambda x: read() * x @ GRADIENT),
    ),
    "schedule": lambda read: reusing(start, exact_step(optax.sgd(lambda count: read()))),
    "penalty": lambda read: reusing(
        start,
        hx.methods.proximal(hx.methods.sgd(least_squares(), num_steps=1), shrinking(read)),
    ),
    "make_method": lambda read: reusing(
        lambda make: hx.start_sweep(make, PROBLEM, START, KEY, {"rate": [1.0]}),
        lambda rate: exact_step(optax.sgd(lambda count: rate * read())),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STARTERS)
def test_a_new_array_is_read_at_the_start_and_compiles_nothing(name, compilations):
    values = [jnp.float32(value) for value in (2, 3, 99)]
    starter = STARTERS[name](lambda: values[0])
    np.testing.assert_allclose(moved(starter()), 2 * GRADIENT, atol=1e-5)
    del values[0]
    compilations.clear()
    job = starter()
    del values[0]
    np.testing.assert_allclose(moved(job), 3 * GRADIENT, atol=1e-5)
    assert not compilations


@pytest.mark.parametrize("name", ["loss", "derivative rule", "schedule"])
def test_a_changed_global_is_read_at_the_start(name, monkeypatch):
    starter = STARTERS[name](lambda: FACTOR)
    jobs = {}
    for value in (-1.0, 0.5, 99.0):
        monkeypatch.setitem(globals(), "FACTOR", value)
        jobs[value] = starter() if value < 9 else None
    for value in (-1.0, 0.5):
        np.testing.assert_allclose(moved(jobs[value]), value * GRADIENT, atol=1e-5)


def test_a_numpy_array_changed_in_place_is_read_at_the_start():
    factors = np.full(4, 2.0)
    problem = with_loss(lambda x, batch: (factors * x) @ jnp.ones(4))
    first = start(problem=problem)
    factors += 1
    second = start(problem=problem)
    factors += 1
    np.testing.assert_allclose([moved(first), moved(second)], [[2] * 4, [3] * 4], atol=1e-6)


def test_new_lambdas_of_the_same_code_compile_nothing(compilations):
    def run(shift):
        problem = with_loss(lambda x, b: squares(jax.nn.relu(x), b))
        metrics = {"sum": lambda x: (x + shift).sum()}
        return hx.run(exact_step(optax.adam(0.1)), problem, START, KEY, metrics=metrics)

    run(np.zeros(4))
    compilations.clear()
    result = run(np.ones(4))
    assert not compilations
    assert result.history.metrics["sum"][0] == pytest.approx(START.sum() + 4)


@pytest.mark.slow
def test_jitted_losses_differ_by_their_arrays_and_their_rules():
    for factor in (2.0, 3.0):
        weights = jnp.full(4, factor)
        inner = custom_gradient(lambda factor=factor: factor).loss
        for loss, expected in (
            (lambda x, b, weights=weights: weights @ x, np.full(4, factor)),
            (lambda x, b, inner=inner: inner(x, b), factor * GRADIENT),
        ):
            job = start(problem=with_loss(jax.jit(loss)))
            np.testing.assert_allclose(moved(job), expected, atol=1e-5)


@pytest.mark.slow
def test_a_closed_over_tracer_can_be_mapped_and_differentiated():
    def first_step(factor):
        problem = with_loss(lambda x, batch: factor * squares(x, batch))
        return START - hx.run(exact_step(), problem, START, KEY).params

    steps = jax.vmap(first_step)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(steps, [GRADIENT, 2 * GRADIENT], atol=1e-5)
    np.testing.assert_allclose(jax.jvp(first_step, (3.0,), (1.0,))[1], GRADIENT, atol=1e-5)


def test_a_loss_may_read_a_mutable_array():
    factor = jax.new_ref(jnp.float32(1))
    problem = with_loss(lambda x, batch: factor[...] * squares(x, batch))
    for value in (1.0, 3.0):
        factor[...] = jnp.float32(value)
        np.testing.assert_allclose(moved(start(problem=problem)), value * GRADIENT, atol=1e-5)


def test_capturing_a_sweep_leaks_no_tracer():
    def make_method(rate):
        return exact_step(optax.sgd(rate))

    with jax.checking_leaks():
        job = hx.start_sweep(make_method, PROBLEM, START, KEY, {"rate": [2.0]})
    np.testing.assert_allclose(moved(job), 2 * GRADIENT, atol=1e-5)


def test_no_cache_keeps_a_closed_over_array():
    weights = jnp.arange(4.0) + 0.125
    alive = weakref.ref(weights)
    moved(start(problem=with_loss(lambda x, batch, weights=weights: jnp.cos(weights * x).sum())))
    del weights
    gc.collect()
    assert alive() is None


@pytest.mark.exhaustive
def test_programs_of_dropped_losses_are_released():
    counts = []
    for shift in range(20):
        moved(start(problem=with_loss(lambda x, b, shift=shift: squares(x - shift, b))))
        gc.collect()
        counts.append(len(jax.extend.backend.get_backend().live_executables()))
    assert counts[-1] <= counts[15]


def test_an_optimizer_is_offered_only_the_documented_keywords():
    offered = set()

    def update(updates, state, params, **extra_args):
        offered.update(extra_args)
        return updates, state

    spy = optax.GradientTransformationExtraArgs(lambda _: (), update)
    start(exact_step(optax.chain(spy, hx.prox.proximal_step(hx.prox.l1(0.1), 0.1))))
    manual = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    assert "grad_fn" in offered and all(f"`{name}" in manual for name in offered)
