"""Tunes a ridge strength for each feature, by the gradient of a validation loss through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hybrid_optax as hx

Table = tuple[np.ndarray, np.ndarray]

WIDTH, USEFUL = 40, 5


def draw(size: int, seed: int) -> Table:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(size, WIDTH))
    return X, X[:, :USEFUL].sum(axis=1) + 2 * rng.normal(size=size)


TRAIN, VALIDATION, TEST = draw(100, 0), draw(500, 1), draw(5000, 2)


def error(log_l2: jax.Array, table: Table) -> jax.Array:
    problem = hx.problems.glm(*TRAIN, "gaussian", l2=jnp.exp(log_l2))
    params = hx.minimize(problem, problem.init(), jax.random.key(0)).params
    return jnp.mean((problem.predict(params, table[0]) - table[1]) ** 2)


def main() -> tuple[float, float]:
    """The test errors with the best single strength, and with one for each feature."""
    with_gradient, tx = jax.jit(jax.value_and_grad(error)), optax.adam(0.2)
    candidates = [jnp.full(WIDTH, value, float) for value in np.linspace(-5, 2, 29)]
    log_l2 = single = min(candidates, key=lambda each: with_gradient(each, VALIDATION)[0])
    state = tx.init(log_l2)
    for _ in range(50):
        updates, state = tx.update(with_gradient(log_l2, VALIDATION)[1], state)
        log_l2 = optax.apply_updates(log_l2, updates)
    useful, others = (np.median(part) for part in np.split(np.exp(log_l2), [USEFUL]))
    print(f"Median l2: {useful:.2g} on the useful features, {others:.2g} on the others")
    before, after = (float(error(each, TEST)) for each in (single, log_l2))
    print(f"Test error: {before:.2f} with one strength, {after:.2f} with one each. The noise is 4.")
    return before, after


if __name__ == "__main__":
    main()
