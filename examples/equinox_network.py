"""The hybrid estimator in Equinox, with dropout and batch normalization."""

from typing import Any

import equinox as eqx
import jax
import optax

import hybrid_optax as hx


def make_network(key: jax.Array) -> eqx.nn.Sequential:
    first, second = jax.random.split(key)
    layers = [
        eqx.nn.Linear(4, 16, key=first),
        eqx.nn.BatchNorm(16, axis_name="batch", mode="batch"),
        eqx.nn.Lambda(jax.nn.relu),
        eqx.nn.Dropout(0.1),
        eqx.nn.Linear(16, "scalar", key=second),
    ]
    return eqx.nn.Sequential(layers)


def loss(params: Any, static: Any, statistics: eqx.nn.State, batch: Any) -> tuple[jax.Array, Any]:
    x, y, key = batch  # The key belongs to the batch, so every gradient on it has one mask.
    model = eqx.combine(params, static)
    predicted, statistics = jax.vmap(
        lambda x, statistics, key: model(x, statistics, key=key),
        in_axes=(0, None, 0),
        out_axes=(0, None),
        axis_name="batch",
    )(x, statistics, jax.random.split(key, len(x)))
    return optax.l2_loss(predicted, y).mean(), statistics


@eqx.filter_jit
def train_step(
    tx: Any, model: Any, statistics: Any, opt_state: Any, batch: Any, second: Any
) -> Any:
    params, static = eqx.partition(model, eqx.is_inexact_array)
    (value, moved), grads = jax.value_and_grad(loss, has_aux=True)(
        params, static, statistics, batch
    )
    grad_fn = jax.grad(lambda p: loss(p, static, statistics, second)[0])  # Drops its statistics.
    updates, opt_state = tx.update(grads, opt_state, params, grad_fn=grad_fn)
    return eqx.apply_updates(model, updates), moved, opt_state, value


def draw_batch(seed: int) -> Any:
    data_key, dropout_key = jax.random.split(jax.random.key(seed))
    x = jax.random.normal(data_key, (32, 4))
    return x, x[:, 0] * x[:, 1], dropout_key


def create_state(tx: optax.GradientTransformation) -> Any:
    model, statistics = eqx.nn.make_with_state(make_network)(jax.random.key(0))
    return model, statistics, tx.init(eqx.filter(model, eqx.is_inexact_array))


def main() -> list[float]:
    tx = hx.hybrid_sgd()
    state, losses = create_state(tx), []
    for step in range(200):
        *state, value = train_step(tx, *state, draw_batch(2 * step), draw_batch(2 * step + 1))
        losses.append(float(value))
    return losses


if __name__ == "__main__":
    print("Loss every 40 steps:", main()[::40])
