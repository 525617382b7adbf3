"""Random convex problems in arbitrary units, and their minima by Newton's method in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hybrid_optax as hx

FAMILIES = ("squared", "logistic", "poisson")


class Convex(NamedTuple):
    """`l2` has one strength a column. All of one shape share a compiled program."""

    X: np.ndarray
    y: np.ndarray
    family: str
    l2: np.ndarray

    def terms(self, x):
        """Each row's loss, slope and curvature."""
        z, y = self.X @ np.asarray(x, float), self.y
        if self.family == "squared":
            return (z - y) ** 2 / 2, z - y, np.ones_like(z)
        if self.family == "poisson":
            return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
        chance = np.exp(-np.logaddexp(0, -z))
        return np.logaddexp(0, z) - y * z, chance - y, chance * (1 - chance)

    def value(self, x):
        with np.errstate(over="ignore"):
            return self.terms(x)[0].mean() + self.l2 @ np.asarray(x, float) ** 2 / 2

    def gradient(self, x):
        return self.X.T @ self.terms(x)[1] / len(self.y) + self.l2 * x

    def newton(self):
        x = self.start
        for _ in range(60):
            hessian = self.X.T * self.terms(x)[2] @ self.X / len(self.y) + np.diag(self.l2)
            scale = np.diag(hessian) ** -0.5
            move = scale * np.linalg.solve(
                scale * hessian * scale[:, None], scale * self.gradient(x)
            )
            while not self.value(x - move) <= self.value(x):
                move /= 2
            x = x - move
        return x

    def gap(self, x):
        return (self.value(x) - self.value(self.newton())) / abs(self.value(x))

    @property
    def start(self):
        return np.zeros(self.X.shape[1])

    @property
    def problem(self):
        family, l2 = jnp.asarray(FAMILIES.index(self.family)), jnp.asarray(self.l2)
        losses = [
            lambda z, y: (z - y) ** 2 / 2,
            lambda z, y: jax.nn.softplus((1 - 2 * y) * z),
            lambda z, y: jnp.exp(z) - y * z,
        ]

        def loss(x, batch):
            return jax.lax.switch(family, losses, batch[0] @ x, batch[1]).mean() + l2 @ x**2 / 2

        return hx.finite_sum(loss, (self.X, self.y))


def convex(family="logistic", seed=0, decades=0.0, correlation=0.0, shape=(400, 6)):
    """The columns' units span `decades` either way, and the first is an intercept."""
    rng, (size, width) = np.random.default_rng(seed), shape
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    X = rng.normal(size=shape) @ np.linalg.cholesky(correlation**lags).T
    z = X @ rng.normal(size=width) / np.sqrt(width)
    y = {
        "squared": z + rng.normal(size=size),
        "logistic": z + rng.logistic(size=size) > 0,
        "poisson": rng.poisson(np.exp(z / 2 + 2)),
    }[family]
    X = X + correlation * rng.normal(size=width)
    X[:, 0] = 1
    units = 10 ** rng.uniform(-decades, decades, width)
    return Convex(X * units, y.astype(float), family, units**2 / size)
