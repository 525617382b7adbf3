"""Maps labels to ±1 and rows to unit norm."""

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import Matrix


def signed_labels(
    source: str, label_sets: list[np.ndarray], positive_label: float | None, other_cure: str = ""
) -> list[np.ndarray]:
    """One mapping for all the sets. Of two values the larger is +1."""
    labels = np.concatenate(label_sets)
    found = np.unique(labels)
    shown = ", ".join(f"{label:g}" for label in found[:10]) + ", ..." * (len(found) > 10)
    cure = "Say which class is positive with `positive_label`."
    if positive_label is None:
        if len(found) > 2 and (np.any(found % 1) or len(found) > max(20, len(labels) / 2)):
            raise ValueError(
                f"{source}: the labels ({shown}) look like the targets of a regression. Turn "
                f"them into two classes, such as above and below the median.{other_cure}"
            )
        if len(found) > 2:
            raise ValueError(
                f"{source}: {len(found)} labels ({shown}), not two. {cure}{other_cure}"
            )
        if len(found) == 1 and found[0] not in (-1, 0, 1):
            raise ValueError(f"{source}: the only label is {shown}, which has no sign. {cure}")
        positive_label = found[1] if len(found) == 2 else 1
    elif positive_label not in found.tolist() and (
        len(found) > 1 or isinstance(positive_label, str)
    ):
        raise ValueError(
            f"{source}: `positive_label` is {positive_label!r}; choose one of the labels {shown}."
        )
    return [np.where(own == positive_label, 1.0, -1.0) for own in label_sets]


def unit_rows(X: Matrix) -> Matrix:
    """Scales in place. Empty rows stay empty."""
    normalize = import_extra("sklearn.preprocessing", "data").normalize
    # Dividing by the largest entry first keeps the squares from overflowing.
    return normalize(normalize(X, "max", copy=False), copy=False)
