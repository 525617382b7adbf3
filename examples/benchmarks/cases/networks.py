"""Networks of thousands of params on streams, each with an error that is zero at best."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

Layers = list[tuple[jax.Array, jax.Array]]
Field = Callable[[jax.Array], jax.Array]
TEST_KEY = jax.random.key(9)


class NetworkCase(NamedTuple):
    loss: Callable[[Any, Any], jax.Array]
    sample: Callable[[jax.Array, int], Any]
    start: optax.Params
    error: Callable[[Any], jax.Array]
    gradients: int = 500_000
    weight_decay: float = 0.0  # For Adam.


def network(*widths: int, seed: int = 0) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5, float), jnp.zeros(shape[1]))
        for shape in itertools.pairwise(widths)
    ]


def apply(layers: Layers, x: jax.Array, activation: Field = jnp.tanh) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def derivatives(field: Field, x: jax.Array, axis: int) -> tuple[jax.Array, ...]:
    """Returns the field, and its first two derivatives along one coordinate."""
    direction = (jnp.zeros_like(x).at[:, axis].set(1),)
    (value, slope), (_, curvature) = jax.jvp(
        lambda x: jax.jvp(field, (x,), direction), (x,), direction
    )
    return value, slope, curvature


def uniform(*lower: float) -> Callable[[jax.Array, int], jax.Array]:
    """Draws points from the box between `lower` and 1."""
    return lambda key, count: jax.random.uniform(key, (count, len(lower)), minval=jnp.array(lower))


def relative_error(found: jax.Array, exact: Any) -> jax.Array:
    return jnp.mean((found - exact) ** 2) / jnp.mean(exact**2)


def helmholtz() -> NetworkCase:
    def exact(x: jax.Array) -> jax.Array:
        return jnp.sin(np.pi * x[:, 0]) * jnp.sin(3 * np.pi * x[:, 1])

    def u(params: Layers, x: jax.Array) -> jax.Array:
        return (1 - x * x).prod(-1) * apply(params, 2 * x)[:, 0]

    def loss(params: Layers, x: jax.Array) -> jax.Array:
        field = functools.partial(u, params)
        (value, _, u_xx), (_, _, u_yy) = (derivatives(field, x, axis) for axis in (0, 1))
        return jnp.mean((u_xx + u_yy + value - (1 - 10 * np.pi**2) * exact(x)) ** 2)

    sample, start = uniform(-1, -1), network(2, 32, 32, 32, 1)
    points = sample(TEST_KEY, 4096)
    return NetworkCase(loss, sample, start, lambda p: relative_error(u(p, points), exact(points)))


def burgers(viscosity: float = 0.02) -> NetworkCase:
    def u(params: Layers, x: jax.Array) -> jax.Array:
        free_part = x[:, 1] * (1 - x[:, 0] ** 2) * apply(params, 2 * x)[:, 0]
        return free_part - jnp.sin(np.pi * x[:, 0])

    def loss(params: Layers, x: jax.Array) -> jax.Array:
        field = functools.partial(u, params)
        (value, u_x, u_xx), (_, u_t, _) = (derivatives(field, x, axis) for axis in (0, 1))
        return jnp.mean((u_t + value * u_x - viscosity * u_xx) ** 2)

    sample, start = uniform(-1, 0), network(2, 32, 32, 32, 1)
    points = sample(TEST_KEY, 4096)
    # The Cole-Hopf transform gives the solution as a ratio of two Gaussian integrals.
    (x, t), (nodes, weights) = np.asarray(points, float).T, np.polynomial.hermite.hermgauss(120)
    y = x[:, None] - np.sqrt(4 * viscosity * t)[:, None] * nodes
    weights = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * viscosity))
    exact = -(np.sin(np.pi * y) * weights).sum(1) / weights.sum(1)
    return NetworkCase(loss, sample, start, lambda p: relative_error(u(p, points), exact))


def friedman() -> NetworkCase:
    """Friedman's first regression, with the sixth coordinate as uniform noise."""

    def miss(params: Layers, z: jax.Array) -> jax.Array:
        a, b, c, d, e, _ = z.T
        exact = 10 * jnp.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e - 14
        return apply(params, 3 * z[:, :5] - 1.5, jax.nn.gelu)[:, 0] - exact

    def loss(params: Layers, z: jax.Array) -> jax.Array:
        return jnp.mean((miss(params, z) - (z[:, 5] - 0.5)) ** 2)

    sample = uniform(*[0] * 6)
    points = sample(TEST_KEY, 8192)
    return NetworkCase(
        loss, sample, network(5, 48, 48, 1), lambda p: jnp.mean(miss(p, points) ** 2)
    )


def flow() -> NetworkCase:
    """Four affine couplings, fitted by reverse KL to a twisted density whose constant is known."""

    def loss(params: list[Layers], noise: jax.Array) -> jax.Array:
        x, log_q = noise, -(noise**2).sum(-1) / 2
        for layers in params:
            shift, log_scale = jnp.split(apply(layers, x[:, :2]), 2, axis=1)
            x = jnp.roll(jnp.c_[x[:, :2], x[:, 2:] * jnp.exp(jnp.tanh(log_scale)) + shift], 1, -1)
            log_q -= jnp.tanh(log_scale).sum(-1)
        a, b, c, d = x.T
        energy = a**2 + ((b - a**2) / 0.5) ** 2 + c**2 * jnp.exp(-a) + a
        return jnp.mean(log_q + (energy + ((d - jnp.sin(2 * b)) / 0.3) ** 2) / 2) + np.log(0.15)

    def sample(key: jax.Array, count: int) -> jax.Array:
        return jax.random.normal(key, (count, 4))

    couplings = [network(2, 20, 20, 4, seed=seed) for seed in range(4)]
    start = [[*hidden, (0.1 * weights, bias)] for *hidden, (weights, bias) in couplings]
    return NetworkCase(loss, sample, start, functools.partial(loss, noise=sample(TEST_KEY, 50_000)))


def relu_classifier() -> NetworkCase:
    """A ReLU network learns labels that are drawn from a tanh network."""
    teacher, logits = network(12, 16, 5, seed=3), functools.partial(apply, activation=jax.nn.relu)

    def sample(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        x = jax.random.normal(key, (count, 12))
        return x, jax.random.categorical(jax.random.fold_in(key, 1), 4 * apply(teacher, x))

    def loss(params: Layers, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        x, labels = batch
        return optax.softmax_cross_entropy_with_integer_labels(logits(params, x), labels).mean()

    def error(params: Layers) -> jax.Array:
        x = sample(TEST_KEY, 8192)[0]
        truth = jax.nn.softmax(4 * apply(teacher, x))
        return optax.kl_divergence(jax.nn.log_softmax(logits(params, x)), truth).mean()

    return NetworkCase(loss, sample, network(12, 48, 48, 5), error)


def embeddings(sizes: tuple[int, int] = (600, 400), rank: int = 8) -> NetworkCase:
    """Ratings from two tables of embeddings and biases, whose rows are drawn by Zipf's law."""

    def table(params: Any) -> jax.Array:
        (users, user_bias), (items, item_bias) = params
        return jnp.asarray(users @ items.T + user_bias[:, None] + item_bias)

    def sample(key: jax.Array, count: int) -> tuple[jax.Array, ...]:
        *keys, noise_key = jax.random.split(key, 3)
        i, j = (
            jax.random.choice(key, len(share), (count,), p=share)
            for key, share in zip(keys, shares, strict=True)
        )
        return i, j, truth[i, j] + 0.3 * jax.random.normal(noise_key, (count,))

    def loss(params: Layers, batch: tuple[jax.Array, ...]) -> jax.Array:
        (users, user_bias), (items, item_bias), (i, j, rating) = *params, batch
        return jnp.mean(((users[i] * items[j]).sum(1) + user_bias[i] + item_bias[j] - rating) ** 2)

    rng, weights = np.random.default_rng(1), [1 / np.arange(5, size + 5) for size in sizes]
    shares = [jnp.asarray(each / each.sum()) for each in weights]
    scales = 0.8 ** np.arange(rank)
    truth = table([(rng.normal(size=(n, rank)) * scales, rng.normal(size=n) / 3) for n in sizes])
    start = [(jnp.asarray(0.1 * rng.normal(size=(n, rank))), jnp.zeros(n)) for n in sizes]
    return NetworkCase(
        loss, sample, start, lambda p: shares[0] @ (table(p) - truth) ** 2 @ shares[1]
    )


def sine_network() -> NetworkCase:
    """A network of sines, initialized as by Sitzmann et al. (arXiv:2006.09661), fits ripples."""

    def error(params: Layers, x: jax.Array) -> jax.Array:
        exact = jnp.sin(12 * (x**2).sum(1)) * jnp.cos(5 * x[:, 0])
        return relative_error(apply(params, x, lambda a: jnp.sin(30 * a))[:, 0], exact)

    (weights, bias), *later = network(2, 32, 32, 32, 1)
    start = [(0.15 * weights, bias + jnp.linspace(-0.1, 0.1, 32))]
    start += [(weights * 2**0.5 / 30, bias) for weights, bias in later]
    sample = uniform(-1, -1)
    return NetworkCase(error, sample, start, functools.partial(error, x=sample(TEST_KEY, 4096)))


def regulator(by_score: bool = False, horizon: int = 8) -> NetworkCase:
    """A network steers a noisy linear system at quadratic cost. Its error is the relative excess.

    The gradient flows through the system, or with `by_score` is REINFORCE's estimate.
    """
    A, B = np.eye(4) + 0.3 * np.eye(4, k=1) - 0.2 * np.eye(4, k=-1), 0.5 * np.eye(4)[:, 1::2]
    spread, times, P, best = 0.3, np.linspace(-1, 1, horizon), np.eye(4), []
    for _ in times:  # Riccati's recursion gives the best gains, and the least expected cost.
        stiffness = np.eye(2) + B.T @ P @ B
        gain = np.linalg.solve(stiffness, B.T @ P @ A)
        best, P = [(stiffness, gain), *best], np.eye(4) + A.T @ P @ (A - B @ gain)
    least = np.trace(P) - 4 + sum(spread**2 * np.trace(stiffness) for stiffness, _ in best)

    def rollout(params: Layers, batch: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def step(x: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
            mean = apply(params, jnp.c_[x, jnp.full(len(x), inputs[0])])
            action = mean + spread * inputs[1]
            action = jax.lax.stop_gradient(action) if by_score else action
            log_p = -(((action - mean) / spread) ** 2).sum(1) / 2
            x = x @ A.T + action @ B.T
            return x, ((x**2).sum(1) + (action**2).sum(1), log_p)

        return jax.lax.scan(step, batch[0], (times, batch[1]))[1]

    def loss(params: Layers, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        costs, log_p = rollout(params, batch)
        to_go = jax.lax.cumsum(costs, reverse=True)
        surrogate = (to_go - to_go.mean(1, keepdims=True)) * log_p
        return (surrogate if by_score else costs).sum(0).mean()

    def sample(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        draws = jax.random.normal(key, (horizon + 2, count, 2))
        return jnp.c_[draws[0], draws[1]], draws[2:]

    def error(params: Layers) -> jax.Array:
        # Completing the square at each step leaves an excess that has little sampling noise.
        (x, noise), excess = sample(TEST_KEY, 4096), 0.0
        for time, draw, (stiffness, gain) in zip(times, noise, best, strict=True):
            mean = apply(params, jnp.c_[x, jnp.full(len(x), time)])
            miss = mean + x @ gain.T
            excess += (miss @ stiffness * miss).sum(1).mean()
            x = x @ A.T + (mean + spread * draw) @ B.T
        return excess / least

    *hidden, (weights, bias) = network(5, 32, 32, 2)
    return NetworkCase(loss, sample, [*hidden, (0 * weights, bias)], error)


def digits() -> NetworkCase:
    """Two convolutions classify 1,400 of scikit-learn's digits. The error is the others' loss."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order].reshape(-1, 8, 8, 1) / 16), jnp.array(labels[order])

    def loss(params: Layers, rows: jax.Array) -> jax.Array:
        x, layout = images[rows], ("NHWC", "HWIO", "NHWC")
        for stride, (kernel, bias) in enumerate(params[:-1], 1):
            x = jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, "SAME", None, None, layout)
            x = jax.nn.relu(x + bias)
        logits = apply(params[-1:], x.reshape(len(x), -1))
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def sample(key: jax.Array, count: int) -> jax.Array:
        return jax.random.randint(key, (count,), 0, 1400)

    layers = network(9, 8) + network(72, 16)
    start = [(w.reshape(3, 3, -1, len(b)), b) for w, b in layers] + network(256, 10)
    error = functools.partial(loss, rows=jnp.arange(1400, len(labels)))
    return NetworkCase(loss, sample, start, error, gradients=64_000, weight_decay=0.01)


MAIN = {f.__name__: f for f in (helmholtz, burgers, friedman, flow, relu_classifier, embeddings)}
OTHERS = {
    "shock": functools.partial(burgers, 0.003),
    "sine_network": sine_network,
    "control": regulator,
    "policy_gradient": functools.partial(regulator, by_score=True),
    "digits": digits,
}
CASES: dict[str, Callable[[], NetworkCase]] = MAIN | OTHERS
