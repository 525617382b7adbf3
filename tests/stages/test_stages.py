"""The solver's parts, each against NumPy or a closed form, and `auto` on a finite sum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from convex import convex
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, ROWS, START

import hybrid_optax as hx
from hybrid_optax._minimize import task
from hybrid_optax.stages import accelerate, average, preconditioned_svrg, safeguard

HESSIAN = ROWS.T @ ROWS / len(ROWS)


def plain(rate):
    return optax.chain(optax.sgd(rate))


def test_average_is_the_weighted_mean_of_the_iterates(x64):
    moves, tx = np.random.default_rng(0).normal(size=(6, 4)), average(plain(1.0))
    x, state = START, tx.init(START)
    for t, move in enumerate(moves):
        updates, state = tx.update(-move, state, x, restart=t == 0, ends_stage=t == 5)
        x = x + updates
    weights = [t * (t + 1) * (t + 2) for t in range(1, 7)]
    np.testing.assert_allclose(x, np.average(START + moves.cumsum(0), 0, weights))


@pytest.mark.slow
def test_accelerate_is_bfgs_from_the_inner_step(x64):
    """A stage here is one step of 0.5·g, and the pairs update that matrix by the dense formula."""
    tx, x = accelerate(plain(0.5), memory=2), START
    state, points = tx.init(x), [x]
    for _ in range(5):
        updates, state = tx.update(HESSIAN @ x, state, x, restart=True)
        x = x + updates
        updates, state = tx.update(0 * x, state, x, restart=False, ends_stage=True)
        x = np.asarray(x + updates)

        inverse = 0.5 * state.stretch * np.eye(4)
        for s in np.diff(points, axis=0)[-2:]:
            left = np.eye(4) - np.outer(s, HESSIAN @ s) / (s @ HESSIAN @ s)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ HESSIAN @ s)
        np.testing.assert_allclose(x, points[-1] - inverse @ HESSIAN @ points[-1])
        points.append(x)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 50.0])
def test_safeguard_goes_back_and_shortens_the_next_stage(bad):
    tx = safeguard(plain(4.0))
    _, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True, value=1.0)
    updates, state = tx.update(-14.0, state, -7.0, restart=True, value=bad)
    assert state.best_params == 1 and updates == 0  # The same step, from the old snapshot.
    updates, state = tx.update(0.0, state, -7.0, restart=False, ends_stage=True)
    assert -3 <= -7 + updates < 1


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_the_steps_of_a_stage_are_one_matrix_times_the_papers_estimate(x64, beta):
    case, rng = convex("squared", decades=4.0), np.random.default_rng(0)
    tx = preconditioned_svrg(beta=beta, safety=0.02)  # So short that no batch is cut down.

    def grad(x, rows):
        X = jnp.asarray(case.X)[rows]
        return X.T @ (X @ x - jnp.asarray(case.y)[rows]) / len(rows) + case.l2 * x

    @jax.jit
    def update(gradient, state, x, restart, first, second):
        closures = {
            "same_batch_grad_fn": lambda p: grad(p, first),
            "grad_fn": lambda p: grad(p, second),
        }
        return tx.update(gradient, state, x, restart=restart, **closures)

    x = previous = case.start
    state, estimates, directions = tx.init(x), [], []
    for t, (first, second) in enumerate(rng.integers(400, size=(120, 2, 20))):
        if restart := t % 30 == 0:
            snapshot, v = x, case.gradient(x)
        else:
            unbiased = case.gradient(snapshot) + grad(x, first) - grad(snapshot, first)
            v = beta * (v + grad(x, second) - grad(previous, second)) + (1 - beta) * unbiased
        updates, state = update(v if restart else grad(x, first), state, x, restart, first, second)
        previous, x = x, x + np.asarray(updates)
        estimates.append(v)
        directions.append(-updates / optax.tree.get(state, "step_size"))
    matrix = np.linalg.lstsq(np.array(estimates[-30:]), np.array(directions[-30:]))[0]
    np.testing.assert_allclose(np.array(estimates[-30:]) @ matrix, directions[-30:], rtol=1e-5)
    hessian = case.X.T @ case.X / 400
    assert np.linalg.cond(hessian) > 1e4
    spectrum = np.linalg.eigvals(matrix @ hessian).real
    assert 0 < spectrum.max() < 30 * spectrum.min()


@pytest.mark.parametrize(
    ("tx", "extra_args", "message"),
    [
        (preconditioned_svrg(), {}, "needs `params` and `restart`"),
        (preconditioned_svrg(), {"restart": False}, "same_batch_grad_fn"),
        (average(plain(1.0)), {"restart": False}, "needs `ends_stage`"),
        (safeguard(plain(1.0)), {"restart": True}, "needs `value`"),
        (accelerate(plain(1.0), hx.prox.l1(1.0)), {"restart": True}, "innermost part must be"),
    ],
)
def test_misuse_is_explained(tx, extra_args, message):
    with pytest.raises(ValueError, match=message):
        tx.update(1.0, tx.init(1.0), 1.0, **extra_args)


@given(st.sampled_from([1, 7, 270, 10_001]), st.floats(40, 300), st.sampled_from([None, 0.5]))
def test_auto_takes_the_stages_that_the_budget_pays_for(size, epochs, beta):
    problem = hx.finite_sum(lambda x, a: x * a.mean(), np.zeros(size))
    method = hx.methods.auto(problem, epochs=2 * epochs, beta=beta)
    stage = size + (method.num_steps - 1) * method.batch_size * (4 if beta else 2)
    assert method.init_batch_size == size
    assert -1e-6 <= 2 * epochs * size - stage * method.num_stages < stage


@pytest.mark.slow
def test_auto_is_the_parts(x64):
    case = convex(decades=1.0)
    auto = hx.methods.auto(case.problem, epochs=30)
    parts = safeguard(accelerate(average(preconditioned_svrg())))
    by_hand = hx.Method(parts, auto.num_steps, auto.batch_size, 400, auto.num_stages)
    result, expected = (
        hx.run(method, case.problem, case.start, KEY, auto.num_stages) for method in (auto, by_hand)
    )
    np.testing.assert_allclose(result.history.loss, expected.history.loss, rtol=1e-9)
    assert result.history.grad_evals[-1] <= 30 * 400 and case.gap(result.params) < 1e-9


@pytest.mark.slow
def test_minimize_starts_as_auto_on_tall_rows_and_ends_with_newton(x64, tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_MAX_ENTRIES_WITHOUT_STAGES", 1000)
    case = convex(decades=1.0)
    auto = hx.methods.auto(case.problem, epochs=30)
    staged = hx.run(auto, case.problem, case.start, KEY, auto.num_stages).history.loss
    result = hx.minimize(case.problem, case.start, KEY, checkpoint=tmp_path)
    before = result.history.hessian_evals == 0
    assert before.sum() > 3 and not before[-1] and case.gap(result.params) < 1e-7
    np.testing.assert_allclose(result.history.loss[before], staged[1 : before.sum() + 1], 1e-9)
    again = hx.minimize(case.problem, case.start, KEY, checkpoint=tmp_path)
    jax.tree.map(np.testing.assert_array_equal, again, result)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_beta_and_safety_can_be_swept(x64):
    case = convex(decades=1.0)

    def make(beta, safety):
        return hx.methods.auto(case.problem, epochs=60, beta=beta, safety=safety)

    configs = hx.grid(beta=[0.0, 0.7], safety=[0.2, 0.4])
    results = hx.sweep(make, case.problem, case.start, KEY, configs, 2)
    assert results.succeeded.all() and len(np.unique(results.history.loss[:, 0, 3])) == 4
    assert max(map(case.gap, results.params.reshape(-1, 6))) < 1e-9


@pytest.mark.parametrize("wrapper", [accelerate, safeguard])
def test_a_penalty_must_be_one(wrapper):
    with pytest.raises(ValueError, match="`penalty` must come from hx.prox; got float"):
        wrapper(plain(1.0), 0.1)
