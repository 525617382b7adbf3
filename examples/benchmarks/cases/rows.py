"""Rows for timing: real files where they are at hand, and otherwise synthetic ones."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import hybrid_optax as hx

# Rows, columns and mean non-zeros a row.
SHAPES = {
    "w8a": (49_749, 300, 12),
    "rcv1-subset": (1_000, 47_117, 78),
    "real-sim-subset": (3_000, 20_950, 48),
    "rcv1": (20_242, 47_236, 74),
    "news20": (19_996, 1_355_191, 455),
    "url": (2_396_130, 3_231_961, 116),
}


def synthetic(size: int, width: int, per_row: int) -> tuple[Any, np.ndarray]:
    """Float32 rows of about unit norm and uneven length, built without a second copy."""
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(size) < 0.2, 1, -1).astype(np.float32)
    if per_row == width:
        X = rng.random((size, width), np.float32)
        X /= np.float32(np.sqrt(width))
        return X, labels
    lengths = np.clip(np.ceil(rng.gamma(2, per_row / 2, size)), 1, width).astype(np.int32)
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    for first in range(0, size, 10_000):
        own = lengths[first : first + 10_000]
        span = slice(starts[first], starts[first + len(own)])
        rank = np.arange(span.start, span.stop) - np.repeat(starts[first:][: len(own)], own)
        stride = np.repeat(width // own, own)
        columns[span] = rank * stride + rng.integers(stride)
        values[span] = np.repeat(own**-0.5, own)
    return scipy.sparse.csr_matrix((values, columns, starts), shape=(size, width)), labels


def load(name: str, data: Path | None, shrink: int) -> tuple[Any, np.ndarray, str]:
    """X in float32 with unit rows, y, and a label that says where they came from."""
    if data is not None:
        X, y = hx.datasets.load_libsvm(data / name, normalize=True)
        return X.astype(np.float32), y.astype(np.float32), name
    size, width, per_row = SHAPES[name]
    return *synthetic(max(size // shrink, 400), width, per_row), f"synthetic {name}"


def documents(size: int, width: int, per_row: int) -> tuple[Any, np.ndarray]:
    """Float64 rows like text's: words by Zipf's law, tf-idf, unit norm, and two noisy classes."""
    rng = np.random.default_rng(0)
    rarer = np.cumsum(1 / (np.arange(width) + 20.0))
    words, places = float(per_row), rng.permutation(width)
    for _ in range(3):  # Repeats fall together, so a row needs more words than non-zeros.
        rows = np.repeat(np.arange(size), np.ceil(rng.gamma(2, words / 2, size)).astype(int))
        columns = places[np.searchsorted(rarer, rng.random(len(rows)) * rarer[-1])]
        entries = np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))
        X = scipy.sparse.csr_matrix(entries, shape=(size, width))
        words *= per_row * size / X.nnz
    idf = np.log(size / np.maximum(np.bincount(X.indices, minlength=width), 1))
    X.data = (1 + np.log(X.data)) * idf[X.indices]
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    scores = X @ (rng.normal(size=width) * np.exp(-idf / 4))
    return X, np.sign(8 * (scores - scores.mean()) / scores.std() + rng.logistic(size=size))


def correlated(size: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardized columns, each correlated by 0.9 with the one before, and two noisy classes."""
    rng = np.random.default_rng(0)
    distances = abs(np.subtract.outer(np.arange(width), np.arange(width)))
    X = rng.normal(size=(size, width)) @ np.linalg.cholesky(0.9**distances).T
    scores = X @ rng.normal(size=width)
    return X, np.sign(2 * scores / scores.std() + rng.logistic(size=size))
