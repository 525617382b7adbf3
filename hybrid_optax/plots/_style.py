"""The colours, markers, labels and legends that all figures share."""

import itertools
import textwrap
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from hybrid_optax._base.checks import import_extra

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The colour and line style of each known method. Only `auto` and the hybrids have solid lines.
_METHOD_STYLES = {
    "auto": ("#d55e00", "-"),
    "hybrid_newton": ("#d55e00", "-"),
    "hybrid_sgd": ("#332288", "-"),
    "hybrid_sl": ("#0072b2", "-"),
    "hybrid_asl": ("#56b4e9", "-"),
    "hybrid_dl": ("#d55e00", "-"),
    "hybrid_dl1": ("#b8a000", "-"),
    "hybrid_dl2": ("#e69f00", "-"),
    "hybrid_dl3": ("#d55e00", "-"),
    "hybrid_dl_no_sgd": ("#8c510a", "-"),
    "hybrid_svrg": ("#332288", "-"),
    "hybrid_saga": ("#117733", "-"),
    "saga": ("#117733", "--"),
    "sgd": ("#888888", "--"),
    "sgd_decay": ("#000000", "--"),
    "svrg": ("#009e73", "-."),
    "svrg_plus": ("#999933", "-."),
    "svrg_plus_large_step": ("#44aa99", ":"),
    "sarah": ("#882255", ":"),
    "spider": ("#cc79a7", "--"),
    "spiderboost": ("#aa4499", "--"),
    "storm": ("#cc3311", ":"),
    "lbfgs": ("#000000", "-."),
    "adam_tuned": ("#009e73", ":"),
}
_OTHER_COLOURS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#777777")
_MARKERS = "os^DvPX*<>ph"

_AXIS_NAMES = {"loss": "Loss", "grad_norm": "Gradient norm"}


class LineStyle(NamedTuple):
    """How one method's curve is drawn.

    Attributes:
        colour: The colour of the line and its band.
        line: The Matplotlib line style.
        marker: The marker, which tells curves apart in greyscale.
        phase: An offset in [0, 1) that staggers the markers of overlapping curves.
    """

    colour: str
    line: str
    marker: str
    phase: float


def line_styles(names: Collection[str]) -> dict[str, LineStyle]:
    """Returns a style for each method name. Unknown names cycle through spare styles."""
    spare = zip(itertools.cycle(_OTHER_COLOURS), itertools.cycle(("-", "--", "-.", ":")))
    return {
        name: LineStyle(
            *_METHOD_STYLES.get(name) or next(spare), _MARKERS[i % len(_MARKERS)], i / len(names)
        )
        for i, name in enumerate(names)
    }


def seeds_note(counts: Iterable[int]) -> str:
    """Returns the part of a caption that states the number of seeds.

    Counts of 1 beside larger counts are left out. Such a method is deterministic, or at least has
    no band to explain.
    """
    several = sorted(set(counts) - {1})
    if not several:
        return "One seed"
    return f"Median of {several[0]}{f' to {several[-1]}' * (len(several) > 1)} seeds"


def axis_name(name: str) -> str:
    """Returns the axis label for a recorded quantity."""
    spaced = str(name).replace("_", " ").strip()
    return _AXIS_NAMES.get(name, spaced[:1].upper() + spaced[1:])


def new_figure(width: float, height: float, title: str | None) -> "Figure":
    """Returns a figure made without pyplot, which needs no display and leaves no global state."""
    import_extra("matplotlib", "plot")
    from hybrid_optax.plots._figure import TrueTypeFigure

    figure = TrueTypeFigure(figsize=(width, height), dpi=150, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def add_legend(figure: "Figure", entries: Mapping[str, "Artist"], caption: str) -> None:
    """Adds a legend below the plots, with `caption` as its title."""
    longest = max((len(name) for name in entries), default=0)
    columns = max(1, int(figure.get_figwidth() / (0.8 + 0.075 * longest)))
    rows = -(-len(entries) // columns) or 1
    legend = figure.legend(
        entries.values(),
        [" "] * len(entries),
        loc="outside lower center",
        ncols=-(-len(entries) // rows) or 1,
        frameon=False,
        handlelength=3.2,
        title="\n".join(
            textwrap.fill(line, int(14 * figure.get_figwidth())) for line in caption.splitlines()
        ),
        title_fontsize=9,
    )
    legend.get_title().set(parse_math=False, multialignment="center")
    # The labels are set last, since Matplotlib would omit one that starts with an underscore.
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def label_axes(axes: "Axes", x_name: str, y_name: str) -> None:
    axes.set_xlabel(x_name, parse_math=False)
    axes.set_ylabel(y_name, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
