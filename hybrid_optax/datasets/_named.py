"""Loads the paper's data sets by name, through the libsvmdata package."""

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import Matrix
from hybrid_optax.datasets._prepare import signed_labels, unit_rows

_PAPER_SETS = ("w8a", "rcv1.binary", "real-sim", "news20.binary", "url", "epsilon")
_TEST_SPLITS = ("w8a_test", "rcv1.binary_test", "epsilon_test")
_OTHER_SPELLINGS = {"rcv1": "rcv1.binary", "news20": "news20.binary", "url_combined": "url"}
NAMES = {name: name for name in _PAPER_SETS + _TEST_SPLITS} | _OTHER_SPELLINGS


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
