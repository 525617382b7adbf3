"""Small problems that many tests share, so that they share compilations too."""

from pathlib import Path

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax

import hybrid_optax as hx

HELPERS = Path(__file__).parent
ROOT = HELPERS.parents[1]
KEY = jax.random.key(7)
SIZE, WIDTH = 24, 4
_rng = np.random.default_rng(0)
ROWS, TARGETS = _rng.normal(size=(SIZE, WIDTH)) / 2, _rng.normal(size=SIZE)
START = np.linspace(-1, 1, WIDTH)


def squares(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2


def least_squares(smoothness=3.0):
    # Copies, since JAX remembers a traced NumPy array's dtype when x64 is switched.
    return hx.finite_sum(squares, (ROWS.copy(), TARGETS.copy()), smoothness)


def box(lower, upper):
    return hx.prox.projection(optax.projections.projection_box, lower, upper)


def weighted_grad(x, weights):
    """The gradient of `squares` in NumPy, on a batch given as each row's share of it."""
    return ROWS.T @ (weights * (ROWS @ x - TARGETS))


def spy(num_updates):
    """An optimizer that stands still and logs the two gradients it is offered."""

    def init(params):
        return jnp.int32(0), jnp.zeros((num_updates, 2, len(params)))

    def update(updates, state, params, *, grad_fn, **_):
        count, log = state
        return 0 * updates, (count + 1, log.at[count].set(jnp.stack([updates, grad_fn(params)])))

    return optax.GradientTransformationExtraArgs(init, update)


def _row_shares(x, rows):
    return jnp.mean(rows @ x)


_spied = {}


def batches_drawn(method, size=SIZE, key=KEY):
    """Each row's share in ζ and ξ at every step, as the driver draws them for these sizes."""
    sizes = (method.num_steps, method.batch_size, method.init_batch_size, method.num_stages)
    options = {"replace": method.replace, "second_batch_size": method.second_batch_size}
    label = (*sizes, *options.values())
    if label not in _spied:
        _spied[label] = hx.Method(spy(sizes[0] * sizes[3]), *sizes, **options)
    problem = hx.finite_sum(_row_shares, np.eye(size))
    return np.asarray(hx.run(_spied[label], problem, np.zeros(size), key, 1).opt_state[1])


def entry(results, *position):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[position], results)


def equations(program):
    """Yields every equation of a traced program, those of nested programs too."""
    for equation in program.eqns:
        yield equation
        for nested in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(nested)
