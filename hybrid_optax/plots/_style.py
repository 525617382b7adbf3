"""The look that all figures share."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

from hybrid_optax._base.checks import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Name in the legend, colour and line. Hybrids are solid, their rivals broken.
_METHODS = {
    "hybrid_sl": ("Hybrid-SGD-SL", "#0072b2", "-"),
    "hybrid_asl": ("Hybrid-SGD-ASL", "#56b4e9", "-"),
    "hybrid_dl": ("Hybrid-SGD-DL", "#d55e00", "-"),
    "hybrid_dl1": ("Hybrid-SGD-DL1", "#e6c229", "-"),
    "hybrid_dl2": ("Hybrid-SGD-DL2", "#e69f00", "-"),
    "hybrid_dl3": ("Hybrid-SGD-DL3", "#d55e00", "-"),
    "hybrid_dl_no_sgd": ("Hybrid-SGD-DL, no SGD term", "#8c510a", "-"),
    "hybrid_svrg": ("Hybrid-SVRG", "#332288", "-"),
    "hybrid_saga": ("Hybrid-SAGA", "#117733", "-"),
    "saga": ("SAGA", "#117733", "--"),
    "sgd": ("SGD1", "#999999", "--"),
    "sgd_decay": ("SGD2", "#000000", "--"),
    "svrg": ("SVRG", "#009e73", "-."),
    "svrg_plus": ("SVRG+", "#999933", "-."),
    "svrg_plus_large_step": ("SVRG+, step 1/(6L)", "#44aa99", ":"),
    "sarah": ("SARAH", "#882255", ":"),
    "spider": ("SPIDER", "#cc79a7", "--"),
    "spiderboost": ("SpiderBoost", "#aa4499", "--"),
    "storm": ("STORM", "#cc3311", ":"),
}
_OTHER_COLOURS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#777777")

_AXIS_NAMES = {"loss": "Loss", "grad_norm": "Gradient norm"}


def styles(names: Iterable[str]) -> dict[str, tuple[str, str, str]]:
    spare = itertools.cycle(itertools.product(("-", "--", ":"), _OTHER_COLOURS))
    return {name: _METHODS.get(name) or (str(name), *next(spare)[::-1]) for name in names}


def axis_name(name: str) -> str:
    spaced = str(name).replace("_", " ").strip()
    return _AXIS_NAMES.get(name, spaced[:1].upper() + spaced[1:])


def new_figure(width: float, height: float, title: str | None) -> "Figure":
    """A figure outside pyplot, so that it needs no display and leaves no global state."""
    figure = import_extra("matplotlib.figure", "plot").Figure(
        figsize=(width, height), dpi=150, layout="constrained"
    )
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def label_axes(axes: "Axes", x_name: str, y_name: str) -> None:
    axes.set_xlabel(x_name, parse_math=False)
    axes.set_ylabel(y_name, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
