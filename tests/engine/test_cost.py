"""Every loss and gradient that an optimizer asks for is answered rightly, and charged."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, ROWS, SIZE, START, least_squares, weighted_grad

import hybrid_optax as hx
from hybrid_optax._engine.records import WORD, with_unplanned

HESSIAN = ROWS.T @ ROWS / SIZE
GRADIENT = weighted_grad(START, 1 / SIZE)
ONES = np.ones(4, "f")


def in_while(grad_fn, x, turns=3):
    body = lambda c: (c[0] + 1, c[1] + grad_fn(x))  # noqa: E731
    return jax.lax.while_loop(lambda c: c[0] < turns, body, (0, 0 * x))[1]


def in_scan(grad_fn, x):
    total, each = jax.lax.scan(lambda t, s: (t + s * grad_fn(x), grad_fn(x)), 0 * x, ONES[:3])
    return total + each[0]


def in_condition(grad_fn, x):
    return jax.lax.while_loop(lambda y: y[0] + 0 * grad_fn(x)[0] < 2, lambda y: y + 1, 0 * x)


# What is computed from the closures at x, its value, and the passes over the batch that it takes.
USES = {
    "vmap": (lambda g, f, x: jax.vmap(g)(jnp.stack([x] * 8)).sum(0), 8 * GRADIENT, 8),
    "while": (lambda g, f, x: in_while(g, x), 3 * GRADIENT, 3),
    "while's test": (lambda g, f, x: in_condition(g, x), 2 * ONES, 3),
    "scan": (lambda g, f, x: in_scan(g, x), 4 * GRADIENT, 6),
    "branch": (lambda g, f, x: jax.lax.cond(x[0] > 0, g, jnp.negative, x), -START, 0),
    "jit, remat": (lambda g, f, x: jax.jit(jax.checkpoint(g))(x), GRADIENT, 1),
    "shape only": (lambda g, f, x: jnp.ones(jax.eval_shape(g, x).shape), ONES, 0),
    "loss": (lambda g, f, x: 0 * f(x) + x, START, 1),
    "its gradient": (lambda g, f, x: jax.grad(f)(x), GRADIENT, 1),
    "forward product": (lambda g, f, x: jax.jvp(g, (x,), (ONES,))[1], HESSIAN @ ONES, 2),
    "reverse product": (lambda g, f, x: jax.vjp(g, x)[1](ONES)[0], HESSIAN @ ONES, 2),
    "hessian": (lambda g, f, x: jnp.diag(jax.hessian(f)(x)), np.diag(HESSIAN), 5),
    "linear solve": (
        lambda g, f, x: jax.scipy.sparse.linalg.cg(jax.linearize(g, x)[1], ONES, tol=0, maxiter=4)[
            0
        ],
        np.linalg.solve(HESSIAN, ONES),
        6,
    ),
}


def using(use):
    """An optimizer that stands still and keeps what `use` computes."""

    def update(updates, state, params, *, grad_fn, value_fn, **_):
        return 0 * updates, use(grad_fn, value_fn, params)

    return optax.GradientTransformationExtraArgs(jnp.zeros_like, update)


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_closures_under_every_transformation(name):
    use, value, passes = USES[name]
    result = hx.run(hx.Method(using(use), 3, SIZE, replace=False), least_squares(), START, KEY)
    np.testing.assert_allclose(result.opt_state, value, rtol=1e-3, atol=1e-5)
    assert result.history.grad_evals.tolist() == [t * SIZE * (1 + passes) for t in range(4)]


@pytest.mark.slow
def test_each_entry_of_a_sweep_pays_for_its_own_turns():
    def make(turns):
        return hx.Method(using(lambda g, f, x: in_while(g, x, turns)), 5, 2, 9, 2)

    results = hx.sweep(make, least_squares(), START, KEY, {"turns": [0, 7]}, 1, 2)
    stages = np.array([9 + 4 * 2 + 5 * 2 * turns for turns in (0, 7)])
    np.testing.assert_array_equal(results.history.grad_evals[:, 0], stages[:, None] * [0, 1, 2])


def test_unplanned_passes_are_charged_at_their_own_batch_size():
    method = hx.Method(using(lambda g, f, x: in_while(g, x) + f(x)), 5, 8, 9, second_batch_size=2)
    result = hx.run(method, least_squares(), START, KEY, 1)
    assert result.history.grad_evals[-1] == 2 * 9 + 4 * 2 * 8 + 5 * 3 * 2


@pytest.mark.slow
def test_a_line_search_pays_what_the_loss_counts():
    rows = []

    def loss(x, batch):
        return jnp.mean(jnp.logaddexp(0, 9 * batch @ x)) + x @ x / 100

    def counted(x):
        jax.debug.callback(lambda _: rows.append(SIZE), x[0], ordered=True)
        return loss(x, ROWS)

    tx, x = optax.lbfgs(), jnp.asarray(START)
    state, update = tx.init(x), jax.jit(tx.update, static_argnames="value_fn")
    for _ in range(6):
        value, grad = jax.value_and_grad(counted)(x)
        updates, state = update(grad, state, x, value=value, grad=grad, value_fn=counted)
        x += updates
    jax.effects_barrier()
    method = hx.Method(tx, 1, init_batch_size=SIZE, num_stages=6)
    result = hx.run(method, hx.finite_sum(loss, ROWS), START, KEY)
    np.testing.assert_allclose(result.params, x, atol=1e-3)
    assert result.history.grad_evals[-1] == sum(rows) >= 2 * 6 * SIZE


def test_counts_are_exact_past_int32():
    problem = hx.expectation(lambda x, a: x * a.mean(), lambda key, size: jnp.ones(size), 1.0)
    method = hx.methods.hybrid_sl(problem, num_steps=10**9, batch_size=7, init_batch_size=2**31 - 9)
    job = hx.start_run(method, problem, 0.0, KEY, 1)
    planned = job._work.state.grad_evals  # Known ahead; the billion steps are not taken.
    unplanned = np.array([[[0, 0], [0, 0]], [[2**24 + 5, -3], [2**31 - 1, -(10**9)]]], np.int32)
    ahead = 2**31 - 9 + 21 * (10**9 - 1)
    more = (2**24 + 5) * (2**31 - 9) + 7 * (2**31 - 4 - 10**9)
    for words, total in (
        (planned, ahead),
        (with_unplanned(job._work.loop.setup, planned, unplanned), ahead + more),
    ):
        assert [int(high) * WORD + int(low) for high, low in zip(*words, strict=True)] == [
            0,
            total,
        ]
