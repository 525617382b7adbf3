"""Random linear models in raw units, and their minima by Newton's method in float64 NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special

import hybrid_optax as hx

FAMILIES = ("gaussian", "logistic", "poisson")


class RawModel(NamedTuple):
    """The weights have a mean of 1, and the intercept is free."""

    X: np.ndarray
    y: np.ndarray
    family: str
    weights: np.ndarray
    l1: float
    l2: float

    def terms(self, z):
        """Each row's loss, slope and curvature."""
        y = self.y
        if self.family == "gaussian":
            return (z - y) ** 2 / 2, z - y, np.ones_like(z)
        if self.family == "poisson":
            return scipy.special.kl_div(y, np.exp(z)), np.exp(z) - y, np.exp(z)
        chance = scipy.special.expit(z)
        return np.logaddexp(0, (1 - 2 * y) * z), chance - y, chance * scipy.special.expit(-z)

    def value(self, coef, intercept):
        coef = np.asarray(coef, float)
        losses = self.terms(self.X @ coef + float(intercept))[0]
        return (
            np.mean(self.weights * losses) + self.l2 / 2 * coef @ coef + self.l1 * abs(coef).sum()
        )

    def minimum(self):
        """On standardized columns. The kinks of ℓ₁ are rounded, ever more finely."""
        mean, scale = self.X.mean(axis=0), np.sqrt(self.X.var(axis=0) + self.l2)
        rows = np.c_[(self.X - mean) / scale, np.ones(len(self.y))]
        l1, l2 = np.append(self.l1 / scale, 0), np.append(self.l2 / scale**2, 0)
        share, x = self.weights / len(self.y), np.zeros(rows.shape[1])
        for width in 10.0 ** -np.arange(2, 15, 2) if self.l1 else [1e-100]:

            def total(x, width=width):
                with np.errstate(all="ignore"):
                    penalty = l2 @ x**2 / 2 + np.hypot(l1 * x, width).sum()
                    return share @ self.terms(rows @ x)[0] + penalty

            for _ in range(60):
                _, slopes, curvatures = self.terms(rows @ x)
                rounded = np.hypot(l1 * x, width)
                gradient = rows.T @ (share * slopes) + (l2 + l1**2 / rounded) * x
                own = l2 + (l1 * width / rounded) ** 2 / rounded
                hessian = rows.T * (share * curvatures) @ rows + np.diag(own)
                unit = np.diag(hessian) ** -0.5
                move = (
                    unit
                    * np.linalg.lstsq(unit[:, None] * hessian * unit, unit * gradient, 1e-13)[0]
                )
                while not total(x - move) <= total(x):
                    move /= 2
                fall, x = total(x) - total(x - move), x - move
                if fall <= 1e-15 * total(x):
                    break
        return x[:-1] / scale, x[-1] - mean @ (x[:-1] / scale)

    def fit(self, form="dense", **options):
        """As a dense or sparse `glm`, or as a loss of the user's own, which nothing centres."""
        rows = scipy.sparse.csr_array(self.X) if form == "sparse" else self.X
        problem = hx.problems.glm(rows, self.y, self.family, self.l2, sample_weight=self.weights)
        start, l2, family = problem.init(), jnp.asarray(self.l2), self.family

        def loss(params, batch):
            z, y = batch[0] @ params["coef"] + params["intercept"], batch[1]
            losses = (z - y) ** 2 / 2
            if family == "logistic":
                losses = jax.nn.softplus((1 - 2 * y) * z)
            elif family == "poisson":
                losses = jnp.exp(z) - y * z + jax.scipy.special.xlogy(y, y) - y
            return jnp.mean(batch[2] * losses) + l2 / 2 * params["coef"] @ params["coef"]

        if form == "own":
            problem = hx.finite_sum(loss, (self.X, self.y, self.weights))
        penalty = hx.prox.l1(self.l1, {"coef": True, "intercept": False}) if self.l1 else None
        return hx.minimize(problem, start, jax.random.key(0), penalty=penalty, **options)


def raw_model(family, seed, is_lasso=False, shape=(300, 8)):
    """Offsets of up to 1e4 deviations, scales over 12 decades and a rare level.

    Some have a pair of nearly equal columns, a repeated one, or rows with no weight.
    """
    rng, (size, width) = np.random.default_rng(seed), shape
    X = rng.normal(size=shape)
    X[:, 1] += rng.choice([0, 3, 30]) * X[:, 0]
    X[:, 1] /= X[:, 1].std()
    X[:, -1] = np.arange(size) < 3
    z = X @ rng.normal(size=width) / np.sqrt(width)
    y = {
        "gaussian": z + rng.choice([1, 0.01]) * rng.normal(size=size) + rng.choice([0, 1e3]),
        "logistic": z + rng.logistic(size=size) > 0,
        "poisson": rng.poisson(np.exp(z / 2 + 1)),
    }[family]
    X[:, :-1] += 10 ** rng.uniform(-1, 4, width - 1) * (rng.random(width - 1) < 0.5)
    X *= 10 ** rng.uniform(-6, 6, width)
    if rng.random() < 0.4:
        X[:, 2] = rng.choice([1, -3.7]) * X[:, 3]
    weights = rng.random(size) * (rng.random(size) < 0.5) if rng.random() < 0.5 else np.ones(size)
    weights[0] = 1
    l1 = is_lasso * 10 ** rng.uniform(-4, -1) * np.median(X.std(axis=0))
    return RawModel(X, y * 1.0, family, weights / weights.mean(), l1, rng.choice([0, 1e-3]))
