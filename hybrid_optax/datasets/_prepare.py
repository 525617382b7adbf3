"""Maps labels to ±1 and scales rows to unit norm."""

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.errors import LabelError
from hybrid_optax._base.types import Matrix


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
