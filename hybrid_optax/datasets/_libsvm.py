"""Loads LIBSVM files, or the paper's data sets by name, as a sparse matrix and labels."""

from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._base.checks import LabelError, import_extra, whole_number
from hybrid_optax._base.types import FilePath, Matrix
from hybrid_optax.datasets._parse import MAX_INDEX, read_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


_KEEP_LABELS_ADVICE = "Or read them as written, with `keep_labels=True`."

_PAPER_SETS = ("w8a", "rcv1.binary", "real-sim", "news20.binary", "url", "epsilon")
_TEST_SPLITS = ("w8a_test", "rcv1.binary_test", "epsilon_test")
_OTHER_SPELLINGS = {"rcv1": "rcv1.binary", "news20": "news20.binary", "url_combined": "url"}
NAMES = {name: name for name in _PAPER_SETS + _TEST_SPLITS} | _OTHER_SPELLINGS


def load_libsvm(
    path: FilePath,
    *,
    normalize: bool = False,
    positive_label: float | None = None,
    num_features: int | None = None,
    zero_based: bool | None = None,
    keep_labels: bool = False,
) -> tuple["csr_matrix", np.ndarray]:
    """Reads a LIBSVM file as a sparse matrix and labels ±1.

    The compression, encoding and line endings are detected. A column index may be at most
    100,000,000, and a line at most 2²⁵ characters long. A compressed file is refused if it expands
    to more than 2²⁷ characters and also to more than 200 times its size.

    Args:
        path: The file to read.
        normalize: Whether to scale each row to unit norm, as the paper does.
        positive_label: The label that becomes +1, while all others become −1. By default the file
            must have two labels, and the larger becomes +1.
        num_features: The number of columns; by default up to the last column in use.
        zero_based: Whether column indices start at 0 instead of 1. By default they do if the file
            uses index 0.
        keep_labels: Whether to return the labels as written, for regression or multiclass data.

    Returns:
        `(X, y)`, a SciPy CSR matrix and a NumPy array of labels, both in float64.

    Raises:
        ValueError: If a line cannot be read. The message names the file, the line and the cause.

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
    """Reads a training file and a test file in the LIBSVM format, consistently with each other.

    The two files share their number of columns, their index base and their mapping of labels. Each
    is read as in `load_libsvm`.

    Args:
        train_path: The file of training data.
        test_path: The file of test data.
        normalize: Whether to scale each row to unit norm.
        positive_label: The label that becomes +1, while all others become −1. By default the files
            must have two labels between them, and the larger becomes +1.
        num_features: The number of columns; by default up to the last column that either file uses.
        zero_based: Whether column indices start at 0 instead of 1. By default they do if either
            file uses index 0.
        keep_labels: Whether to return the labels as written, for regression or multiclass data.

    Returns:
        `(X, y, X_test, y_test)`, as SciPy CSR matrices and NumPy arrays in float64.

    Examples:
        >>> import pathlib, tempfile, hybrid_optax as hx
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     train, test = pathlib.Path(folder, "train.txt"), pathlib.Path(folder, "test.txt")
        ...     _ = train.write_text("1 1:0.5 3:2\\n0 2:1.5\\n")
        ...     _ = test.write_text("0 1:4\\n")
        ...     X, y, X_test, y_test = hx.datasets.load_libsvm_pair(train, test)
        >>> X_test.toarray().tolist(), y_test.tolist()
        ([[4.0, 0.0, 0.0]], [-1.0])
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
    """Returns `(X, y)` for each file, with the same columns and label mapping for all."""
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
        labels = signed_labels(source, labels, positive_label, _KEEP_LABELS_ADVICE)
    return [(matrix(*rows[1:]), y) for rows, y in zip(files, labels, strict=True)]


def load_named(
    name: str, *, normalize: bool = False, positive_label: float | None = None
) -> tuple[Matrix, np.ndarray]:
    """Loads one of the paper's data sets, downloading it on first use.

    The libsvmdata package stores the download under `$LIBSVMDATA_HOME`, by default `~/data`.

    Args:
        name: One of w8a, rcv1.binary, real-sim, news20.binary, url and epsilon, or one of the test
            splits w8a_test, rcv1.binary_test and epsilon_test.
        normalize: Whether to scale each row to unit norm, as the paper does.
        positive_label: The label that becomes +1; by default the larger of the two.

    Returns:
        `(X, y)`, with labels ±1. `X` is a SciPy CSR matrix, or a dense array for epsilon.

    Raises:
        ConnectionError: If the download fails.

    Examples:
        >>> import hybrid_optax as hx
        >>> X, y = hx.datasets.load_named("w8a", normalize=True)  # doctest: +SKIP
        >>> problem = hx.problems.nonconvex_logistic(X, y)  # doctest: +SKIP
    """
    if name not in NAMES:
        raise ValueError(
            f"`name` must be one of {', '.join(_PAPER_SETS + _TEST_SPLITS)}; got {name!r}. "
            "Read any other LIBSVM file with load_libsvm(path)."
        )
    libsvmdata = import_extra("libsvmdata", "data")
    try:
        X, labels = libsvmdata.fetch_dataset(NAMES[name])
    except (RuntimeError, OSError) as error:  # libsvmdata wraps network errors in RuntimeError.
        raise ConnectionError(
            f"Could not download {name}; is there a network connection? Without one, get the "
            "LIBSVM file another way and pass its path, to load_libsvm or on the command line. "
            f"The cause: {' '.join(str(error).split())}"
        ) from error
    X = X.tocsr() if hasattr(X, "tocsr") else X
    return unit_rows(X) if normalize else X, signed_labels(name, [labels], positive_label)[0]


def signed_labels(
    source: str, label_sets: list[np.ndarray], positive_label: float | None, extra_advice: str = ""
) -> list[np.ndarray]:
    """Maps each array of labels to ±1, with the same mapping for all.

    Without a `positive_label`, the larger of two labels becomes +1. In error messages, `source`
    names the data and `extra_advice` offers another fix.
    """
    labels = np.concatenate(label_sets)
    found = np.unique(labels)
    shown = ", ".join(f"{label:g}" for label in found[:10]) + ", ..." * (len(found) > 10)

    def error(finding: str, advice: str, needs_choice: bool = True) -> LabelError:
        finding = f"{source}: {finding}"
        return LabelError(
            f"{finding} {advice}".rstrip(), finding=finding, needs_choice=needs_choice
        )

    choose_advice = "Say which class is positive with `positive_label`."
    if positive_label is None:
        if len(found) > 2 and (np.any(found % 1) or len(found) > max(20, len(labels) / 2)):
            finding = (
                f"the labels ({shown}) look like the targets of a regression. Turn them into two "
                "classes, such as above and below the median."
            )
            raise error(finding, extra_advice, needs_choice=False)
        if len(found) > 2:
            raise error(
                f"{len(found)} labels ({shown}), not two.", f"{choose_advice} {extra_advice}"
            )
        if len(found) == 1 and found[0] not in (-1, 0, 1):
            raise error(f"the only label is {shown}, which has no sign.", choose_advice)
        positive_label = found[1] if len(found) == 2 else 1
    elif positive_label not in found.tolist() and (
        len(found) > 1 or isinstance(positive_label, str)
    ):
        advice = f"`positive_label` is {positive_label!r}; choose one of the labels {shown}."
        finding = f"{source}: {positive_label!r} is not one of the labels ({shown})."
        raise LabelError(f"{source}: {advice}", finding=finding, needs_choice=True)
    return [np.where(label_set == positive_label, 1.0, -1.0) for label_set in label_sets]


def unit_rows(X: Matrix) -> Matrix:
    """Scales each row of `X` to unit norm, in place, and returns `X`. Zero rows stay zero."""
    normalize = import_extra("sklearn.preprocessing", "data").normalize
    # Dividing by the largest entry first keeps the squares from overflowing.
    return normalize(normalize(X, "max", copy=False), copy=False)
