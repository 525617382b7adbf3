"""Maps labels to ±1 and rows to unit norm."""

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.errors import LabelError
from hybrid_optax._base.types import Matrix


def signed_labels(
    source: str, label_sets: list[np.ndarray], positive_label: float | None, other_cure: str = ""
) -> list[np.ndarray]:
    """One mapping for all the sets. Of two values the larger is +1."""
    labels = np.concatenate(label_sets)
    found = np.unique(labels)
    shown = ", ".join(f"{label:g}" for label in found[:10]) + ", ..." * (len(found) > 10)

    def error(finding: str, cure: str, needs_choice: bool = True) -> LabelError:
        finding = f"{source}: {finding}"
        return LabelError(f"{finding} {cure}".rstrip(), finding=finding, needs_choice=needs_choice)

    choose = "Say which class is positive with `positive_label`."
    if positive_label is None:
        if len(found) > 2 and (np.any(found % 1) or len(found) > max(20, len(labels) / 2)):
            finding = (
                f"the labels ({shown}) look like the targets of a regression. Turn them into two "
                "classes, such as above and below the median."
            )
            raise error(finding, other_cure, needs_choice=False)
        if len(found) > 2:
            raise error(f"{len(found)} labels ({shown}), not two.", f"{choose} {other_cure}")
        if len(found) == 1 and found[0] not in (-1, 0, 1):
            raise error(f"the only label is {shown}, which has no sign.", choose)
        positive_label = found[1] if len(found) == 2 else 1
    elif positive_label not in found.tolist() and (
        len(found) > 1 or isinstance(positive_label, str)
    ):
        cure = f"`positive_label` is {positive_label!r}; choose one of the labels {shown}."
        finding = f"{source}: {positive_label!r} is not one of the labels ({shown})."
        raise LabelError(f"{source}: {cure}", finding=finding, needs_choice=True)
    return [np.where(own == positive_label, 1.0, -1.0) for own in label_sets]


def unit_rows(X: Matrix) -> Matrix:
    """Scales in place. Empty rows stay empty."""
    normalize = import_extra("sklearn.preprocessing", "data").normalize
    # Dividing by the largest entry first keeps the squares from overflowing.
    return normalize(normalize(X, "max", copy=False), copy=False)
