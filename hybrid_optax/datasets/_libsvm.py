"""Turns LIBSVM files into a matrix and labels."""

from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._base.checks import import_extra, whole_number
from hybrid_optax._base.types import FilePath
from hybrid_optax.datasets._parse import MAX_INDEX, read_rows
from hybrid_optax.datasets._prepare import signed_labels, unit_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_KEEP_LABELS = "Or read them as written, with `keep_labels=True`."


def load_libsvm(
    path: FilePath,
    *,
    normalize: bool = False,
    positive_label: float | None = None,
    num_features: int | None = None,
    zero_based: bool | None = None,
    keep_labels: bool = False,
) -> tuple["csr_matrix", np.ndarray]:
    """Reads a LIBSVM file as a float64 SciPy CSR matrix and labels ±1.

    Compression, encoding and line ends are detected. Column indices may go up to 100,000,000
    and a line to 2²⁵ characters. Past 2²⁷ characters, a file may unpack to 200 times its size.

    Args:
        path: The file.
        normalize: Scale each row to unit norm, as the paper does.
        positive_label: The class that becomes +1, against all others. By default the file must
            have two labels, and the larger is positive.
        num_features: The width; by default up to the last column in use.
        zero_based: Whether the first column is 0 or 1; by default 0 if the file uses it.
        keep_labels: Give the labels as written, in float64, for a regression or many classes.

    Raises:
        ValueError: For a line that cannot be read, naming the file, the line and the cause.

    Examples:
        >>> import pathlib, tempfile, hybrid_optax as hx
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tiny.txt")
        ...     _ = path.write_text("1 1:0.5 3:2\\n0 2:1.5\\n")
        ...     X, y = hx.datasets.load_libsvm(path)
        >>> X.toarray().tolist(), y.tolist()
        ([[0.5, 0.0, 2.0], [0.0, 1.5, 0.0]], [1.0, -1.0])
    """
    return _load([path], normalize, positive_label, num_features, zero_based, keep_labels)[0]


def load_libsvm_pair(
    train_path: FilePath,
    test_path: FilePath,
    *,
    normalize: bool = False,
    positive_label: float | None = None,
    num_features: int | None = None,
    zero_based: bool | None = None,
    keep_labels: bool = False,
) -> tuple["csr_matrix", np.ndarray, "csr_matrix", np.ndarray]:
    """Reads a training and a test file with one width, one index base and one label mapping.

    The options are those of `load_libsvm`.

    Returns:
        X, y, X_test, y_test.
    """
    paths = [train_path, test_path]
    train, test = _load(paths, normalize, positive_label, num_features, zero_based, keep_labels)
    return *train, *test


def _load(
    paths: list[FilePath],
    normalize: bool,
    positive_label: float | None,
    num_features: int | None,
    zero_based: bool | None,
    keep_labels: bool,
) -> list[tuple["csr_matrix", np.ndarray]]:
    if keep_labels and positive_label is not None:
        raise ValueError("`positive_label` turns labels into ±1. Leave out it or `keep_labels`.")
    sparse = import_extra("scipy.sparse", "data")
    source = " and ".join(map(str, paths))
    files = [read_rows(path) for path in paths]
    uses_zero = any(rows.indices.min(initial=1) == 0 for rows in files)
    if uses_zero and zero_based is not None and not zero_based:
        raise ValueError(f"{source}: index 0 is in use, so leave out `zero_based=False`.")
    base = 0 if uses_zero or zero_based else 1
    width = max(int(rows.indices.max(initial=base)) for rows in files) + 1 - base
    if num_features is not None:
        if not width <= whole_number("num_features", num_features) <= MAX_INDEX + 1:
            raise ValueError(
                f"{source}: `num_features` must lie between the {width:,} columns in use and "
                f"the limit of {MAX_INDEX + 1:,}; got {num_features:,}."
            )
        width = int(num_features)

    def matrix(lengths: np.ndarray, indices: np.ndarray, values: np.ndarray) -> "csr_matrix":
        indices -= base
        starts = np.concatenate([[0], np.cumsum(lengths)])
        X = sparse.csr_matrix((values, indices, starts), shape=(len(lengths), width))
        return unit_rows(X) if normalize else X

    labels = [rows.labels for rows in files]
    if not keep_labels:
        labels = signed_labels(source, labels, positive_label, _KEEP_LABELS)
    return [(matrix(*rows[1:]), y) for rows, y in zip(files, labels, strict=True)]
