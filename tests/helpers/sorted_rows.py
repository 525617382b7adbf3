"""Ridge logistic regression on rows sorted by label, with its answer in float64."""

import jax
import jax.numpy as jnp
import numpy as np

SIZE, WIDTH, L2 = 3001, 5, 1e-2
MEMORY = 4 * 256 * (WIDTH + 1) * 4  # Windows of 256 rows, and chunks of 64.
START = np.zeros(WIDTH, np.float32)
_rng = np.random.default_rng(0)
X = (_rng.normal(size=(SIZE, WIDTH)) * np.geomspace(0.3, 3, WIDTH) + 0.3).astype(np.float32)
Y = np.sign(X.sum(axis=1) + 2 * _rng.normal(size=SIZE)).astype(np.float32)
X, Y = X[np.argsort(Y)], np.sort(Y)


def logistic(w, batch):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w))) + L2 / 2 * w @ w


def exact(w):
    """The loss, gradient and Hessian in float64."""
    w = np.asarray(w, float)
    margins = Y * (X @ w)
    wrong = 1 / (1 + np.exp(margins))
    hessian = (X.T * wrong * (1 - wrong)) @ X / SIZE + L2 * np.eye(WIDTH)
    loss = np.logaddexp(0, -margins).mean() + L2 / 2 * w @ w
    return loss, L2 * w - X.T @ (Y * wrong) / SIZE, hessian


def gap(w):
    best = np.zeros(WIDTH)
    for _ in range(20):
        best -= np.linalg.solve(*exact(best)[:0:-1])
    return exact(w)[0] / exact(best)[0] - 1
