"""The hybrid estimator in Flax Linen, with a `TrainState` that forwards extra arguments."""

from typing import Any

import flax.linen as nn
import jax
import optax
from flax.training import train_state

import hybrid_optax as hx


class Network(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        hidden = nn.relu(nn.BatchNorm(use_running_average=False)(nn.Dense(16)(x)))
        return nn.Dense(1)(nn.Dropout(0.1, deterministic=False)(hidden))[:, 0]


class TrainState(train_state.TrainState):
    batch_stats: Any

    def apply_update(self, grads: Any, batch_stats: Any, **extra_args: Any) -> "TrainState":
        """The stock `apply_gradients` would take `grad_fn` for a field of the state."""
        updates, opt_state = self.tx.update(grads, self.opt_state, self.params, **extra_args)
        params = optax.apply_updates(self.params, updates)
        return self.replace(
            step=self.step + 1, params=params, opt_state=opt_state, batch_stats=batch_stats
        )


def loss(params: Any, state: TrainState, batch: Any) -> tuple[jax.Array, Any]:
    x, y, key = batch  # The key belongs to the batch, so every gradient on it has one mask.
    variables = {"params": params, "batch_stats": state.batch_stats}
    predicted, moved = state.apply_fn(variables, x, rngs={"dropout": key}, mutable="batch_stats")
    return optax.l2_loss(predicted, y).mean(), moved["batch_stats"]


@jax.jit
def train_step(state: TrainState, batch: Any, second: Any) -> tuple[TrainState, jax.Array]:
    (value, batch_stats), grads = jax.value_and_grad(loss, has_aux=True)(state.params, state, batch)
    grad_fn = jax.grad(lambda params: loss(params, state, second)[0])  # Drops its statistics.
    return state.apply_update(grads, batch_stats, grad_fn=grad_fn), value


def draw_batch(seed: int) -> Any:
    data_key, dropout_key = jax.random.split(jax.random.key(seed))
    x = jax.random.normal(data_key, (32, 4))
    return x, x[:, 0] * x[:, 1], dropout_key


def create_state(tx: optax.GradientTransformation) -> TrainState:
    model = Network()
    return TrainState.create(
        apply_fn=model.apply, tx=tx, **jax.jit(model.init)(jax.random.key(0), draw_batch(0)[0])
    )


def main() -> list[float]:
    state, losses = create_state(hx.hybrid_sgd()), []
    for step in range(200):
        state, value = train_step(state, draw_batch(2 * step), draw_batch(2 * step + 1))
        losses.append(float(value))
    return losses


if __name__ == "__main__":
    print("Loss every 40 steps:", main()[::40])
