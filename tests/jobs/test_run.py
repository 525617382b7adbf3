import collections
import itertools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from support import KEY, ROWS, SIZE, START, TARGETS, batches_drawn, least_squares, squares

import hybrid_optax as hx
from hybrid_optax.problems._sampling import draw_indices


def double_loop(problem):
    return hx.methods.hybrid_dl(problem, num_steps=7, num_stages=3, batch_size=2, init_batch_size=9)


def test_records_are_the_true_loss_and_gradient():
    result = hx.run(double_loop(least_squares()), least_squares(), START, KEY)
    for record, x in ((0, START), (-1, np.asarray(result.params))):
        residual = ROWS @ x - TARGETS
        assert result.history.loss[record] == pytest.approx(np.mean(residual**2) / 2, rel=1e-5)
        norm = np.linalg.norm(ROWS.T @ residual / SIZE)
        assert result.history.grad_norm[record] == pytest.approx(norm, rel=1e-4)
    assert result.succeeded and result.constants is None and result.history.loss.shape == (21,)


def test_recording_and_progress_change_nothing(capsys):
    problem = least_squares()
    often = hx.run(double_loop(problem), problem, START, KEY, progress="label")
    once = hx.run(double_loop(problem), problem, START, KEY, 1, metrics={"sum": jnp.sum})
    chex.assert_trees_all_equal(
        *((result.params, result.sampled_params, result.opt_state) for result in (often, once))
    )
    assert often.history.grad_evals[-1] == once.history.grad_evals[-1] == 3 * (9 + 6 * 6)
    assert once.history.metrics["sum"][-1] == pytest.approx(once.params.sum())
    assert "label: 100%" in capsys.readouterr().err


def test_new_key_params_and_data_do_not_compile_again(compilations):
    hx.run(double_loop(least_squares()), least_squares(), START, KEY)
    other, key = hx.finite_sum(squares, (2 * ROWS, -TARGETS), 9.0), jax.random.key(1)
    compilations.clear()
    result = hx.run(double_loop(other), other, START + 1, key)
    assert not compilations
    assert result.history.loss[0] == pytest.approx(squares(START + 1, (2 * ROWS, -TARGETS)))
    jax.jit(lambda: jnp.ones(3) * 5)()
    assert compilations


def test_inside_jit_and_vmap():
    problem, keys = least_squares(), jax.random.split(KEY, 3)
    batched = jax.jit(jax.vmap(lambda key: hx.run(double_loop(problem), problem, START, key)))(keys)
    for i, key in enumerate(keys):
        alone = hx.run(double_loop(problem), problem, START, jax.random.key_data(key))
        chex.assert_trees_all_close(jax.tree.map(lambda x, i=i: x[i], batched), alone, atol=1e-5)


@pytest.mark.slow
def test_program_and_memory_do_not_grow_with_steps_or_rows():
    def compiled(steps, rows):
        problem = hx.finite_sum(squares, (np.zeros((rows, 64)), np.zeros(rows)), 1.0)
        method = hx.methods.hybrid_sl(problem, num_steps=steps, init_batch_size=rows)
        lowered = jax.jit(hx.run).lower(method, problem, np.zeros(64), KEY)
        return len(lowered.as_text()), lowered.compile().memory_analysis().temp_size_in_bytes

    small, large = compiled(10**4, 5_000), compiled(10**8, 100_000)
    assert large[0] < 1.05 * small[0]
    assert large[1] - small[1] < 16 * 100_000  # An index a row, where a row has 256 bytes.


def test_no_step_copies_the_data_the_samples_or_the_step_table():
    problem = hx.finite_sum(squares, (np.zeros((777, 5)), np.zeros(777)), 1.0)
    method = hx.methods.hybrid_asl(problem, num_steps=9999)
    text = jax.jit(hx.run).lower(method, problem, np.zeros(5), KEY).compile().as_text()
    bodies = set(re.findall(r"body=(%[\w.-]+)", text))
    loops = [
        block for block in text.split("\n\n") if block.split()[:1] and block.split()[0] in bodies
    ]
    steps = [loop for loop in loops if "f32[9999]" in loop and "s32[8192,1]" in loop]
    assert steps
    for loop in steps:
        assert not re.findall(r"\[(?:777|9999|8192)[\d,]*\]\S* copy\(", loop)


@pytest.mark.parametrize("replace", [True, False])
def test_batches_are_uniform_and_independent(replace):
    method = hx.Method(optax.sgd(0), 6001, 3, 99, replace=replace)
    snapshot, *steps = batches_drawn(method, size=16)
    counts = np.round(3 * np.array(steps))
    np.testing.assert_allclose(snapshot[0], 1 / 16)
    assert (counts.max() > 1) == replace
    assert scipy.stats.chisquare(counts.sum((0, 1))).pvalue > 1e-3
    lag = 2**13 // 3  # One block of draws against the next.
    pairs = [(counts[:, 0], counts[:, 1]), (counts[1:], counts[:-1]), (counts[lag:], counts[:-lag])]
    for a, b in pairs:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.015


@pytest.mark.parametrize("size", [5, 12])
def test_every_subset_is_equally_likely(size):
    drawn = np.sort(jax.jit(draw_indices, static_argnums=(1, 2, 3))(KEY, size, (9000, 3), False))
    counts = collections.Counter(map(tuple, drawn.tolist()))
    assert set(counts) == set(itertools.combinations(range(size), 3))
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_drawing_without_replacement_holds_nothing_of_size_n():
    program = jax.make_jaxpr(lambda key: draw_indices(key, 123_456_789, (64,), False))(KEY)
    assert "[123456789" not in str(program)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, [1.0, 2.0, 5.0]])
def test_random_iterate_has_the_theorems_distribution(weights):
    counter = hx.finite_sum(lambda x, a: -x * a.mean(), np.ones(2))
    method = hx.Method(optax.sgd(1.0), 3, num_stages=2, iterate_weights=weights)
    picks = jax.vmap(lambda key: hx.run(method, counter, 0.0, key, 2).sampled_params)
    counts = np.bincount(np.asarray(picks(jax.random.split(KEY, 4000)), int))
    shares = np.tile(weights or [1, 1, 1], 2)
    assert scipy.stats.chisquare(counts, 4000 * shares / shares.sum()).pvalue > 1e-3


def test_increasing_step_weights_its_random_iterate():
    method = hx.methods.hybrid_asl(least_squares(1.0), num_steps=9, init_batch_size=9)
    steps = hx.theory.adaptive_step_sizes(smoothness=1, num_steps=9, init_batch_size=9)
    np.testing.assert_allclose(method.iterate_weights, steps)


def test_chunked_snapshot_is_the_exact_gradient(x64):
    data = np.random.default_rng(0).normal(size=2500)
    problem = hx.finite_sum(lambda x, a: x * a.mean(), data)
    result = hx.run(hx.Method(optax.sgd(1.0), 1, init_batch_size=10**6), problem, 0.0, KEY)
    assert result.params == pytest.approx(-data.mean(), rel=1e-12)
    assert result.history.grad_evals.tolist() == [0, 2500]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("optimizer", "cost"),
    [
        (optax.adamw(optax.cosine_decay_schedule(0.1, 60)), 1),
        (optax.polyak_sgd(0.3), 1),
        (optax.chain(optax.add_noise(1e-6, 0.5, key=0), optax.sgd(0.3)), 1),
        (optax.MultiSteps(hx.hybrid_sgd(0.3, 0.9), 2), 3),
        (optax.apply_if_finite(hx.mars(0.1), 3), 2),
    ],
)
def test_any_optimizer_runs_and_is_charged_its_cost(optimizer, cost):
    method = hx.Method(optimizer, 60, SIZE, replace=False)
    history = hx.run(method, least_squares(), START, KEY, 1).history
    assert history.grad_norm[-1] < history.grad_norm[0] / 10
    assert history.grad_evals[-1] == SIZE * (1 + 59 * cost)


@pytest.mark.slow
def test_pytree_params_with_half_precision_and_complex_leaves():
    def loss(params, a):
        return jnp.mean(jnp.abs(params["z"] - 1j * a) ** 2 + (params["w"] - a) ** 2)

    problem = hx.finite_sum(loss, np.linspace(1.9, 2.1, 50))
    params = {"z": jnp.complex64(0), "w": jnp.bfloat16(0), "none": None}
    result = hx.run(hx.methods.hybrid_sl(problem, epochs=9), problem, params, KEY, 1)
    chex.assert_trees_all_equal_dtypes(result.params, params)
    assert (result.params["z"], float(result.params["w"])) == pytest.approx((2j, 2), abs=0.1)


def test_loss_key_is_shared_within_a_batch_and_fresh_between():
    problem = hx.finite_sum(
        lambda x, a, key: x @ jax.random.normal(key, x.shape), np.zeros(3), needs_key=True
    )

    def update(updates, state, params, *, grad_fn, same_batch_grad_fn, **_):
        seen = [updates, same_batch_grad_fn(params), grad_fn(params), grad_fn(params + 1)]
        return 0 * updates, (state[0] + 1, state[1].at[state[0]].set(jnp.concatenate(seen)))

    spy = optax.GradientTransformationExtraArgs(lambda _: (0, jnp.zeros((6, 4))), update)
    log = hx.run(hx.Method(spy, 3, num_stages=2), problem, np.zeros(1), KEY, 1).opt_state[1]
    np.testing.assert_array_equal(log[:, ::2], log[:, 1::2])
    assert len(np.unique(log)) == 12


def test_divergence_is_reported():
    problem = least_squares(1e-4)
    assert not hx.run(double_loop(problem), problem, START, KEY).succeeded


SGD = hx.Method(optax.sgd(0.1), 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hx.finite_sum(squares, (ROWS, TARGETS[1:])), r"same length.*'data\[1\]': 23"),
        (lambda: hx.finite_sum(squares, ROWS[:0]), "`data` is empty"),
        (lambda: hx.finite_sum(squares, [1.0, 2.0]), "must be an array"),
        (lambda: hx.run(SGD, hx.finite_sum(jnp.add, ROWS), START, KEY), "one number"),
        (lambda: hx.run(optax.sgd(0.1), least_squares(), START, KEY), "Expected a Method"),
        (lambda: hx.run(SGD, least_squares(), np.zeros(4, int), KEY), "must hold floats"),
        (lambda: hx.run(SGD, least_squares(), START, 0), "jax.random.key"),
        (lambda: hx.run(SGD, least_squares(), START, KEY, 0), "`num_records`"),
        (lambda: hx.methods.sgd(least_squares(None), epochs=1).optimizer, "estimate_constants"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
