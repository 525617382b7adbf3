"""The hybrid estimator through `nnx.Optimizer`, with dropout and batch normalization."""

from typing import Any

import jax
import optax
from flax import nnx

import hybrid_optax as hx


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(4, 16, rngs=rngs)
        self.norm = nnx.BatchNorm(16, rngs=rngs)
        self.dropout = nnx.Dropout(0.1)
        self.out = nnx.Linear(16, 1, rngs=rngs)

    def __call__(self, x: jax.Array, key: jax.Array) -> jax.Array:
        hidden = nnx.relu(self.norm(self.hidden(x)))
        return self.out(self.dropout(hidden, rngs=nnx.Rngs(dropout=key)))[:, 0]


def loss(model: Network, batch: Any) -> jax.Array:
    x, y, key = batch  # The key belongs to the batch, so every gradient on it has one mask.
    return optax.l2_loss(model(x, key), y).mean()


@nnx.jit
def train_step(model: Network, optimizer: nnx.Optimizer, batch: Any, second: Any) -> jax.Array:
    value, grads = nnx.value_and_grad(loss)(model, batch)
    graph, _, statistics = nnx.split(model, nnx.Param, ...)

    def second_loss(params: Any) -> jax.Array:
        # A copy, so that only the first batch moves the running statistics.
        return loss(nnx.merge(graph, params, statistics, copy=True), second)

    optimizer.update(model, grads, grad_fn=jax.grad(second_loss))
    return value


def draw_batch(seed: int) -> Any:
    data_key, dropout_key = jax.random.split(jax.random.key(seed))
    x = jax.random.normal(data_key, (32, 4))
    return x, x[:, 0] * x[:, 1], dropout_key


def main() -> list[float]:
    model = Network(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, hx.hybrid_sgd(), wrt=nnx.Param)
    batches = ((draw_batch(2 * step), draw_batch(2 * step + 1)) for step in range(200))
    return [float(train_step(model, optimizer, *pair)) for pair in batches]


if __name__ == "__main__":
    print("Loss every 40 steps:", main()[::40])
