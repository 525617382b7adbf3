"""A sweep's last records over its settings."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax.plots._style import add_legend, axis_name, label_axes, new_figure, seeds_note

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOUR = "#0072b2"
_FAILED = "diverged or out of range"
_MOST_WRITTEN = 16
_BEST_COLOUR = "#d55e00"

# For the legend: the crosses of the failed, and the square of the best if there is one.
_Marks: TypeAlias = "tuple[Artist, Artist | None]"


def sweep(
    results: SweepResult, by: str = "grad_norm", *, maximize: bool = False, title: str | None = None
) -> "Figure":
    """Plots the last record: a curve if one setting varies, a heat map if two do.

    Values are medians over seeds. A square marks the best configuration, and a cross one that
    failed. A heat map of up to 16 × 16 cells has the values written in.

    Args:
        results: From `hx.sweep`.
        by: "loss", "grad_norm" or the name of a metric.
        maximize: Whether the highest value is the best, as for an accuracy.
        title: Shown above the plot.

    Returns:
        A Matplotlib figure.
    """
    scores = results.scores(by)
    settings = {name: np.asarray(values)[:, 0] for name, values in results.configs.items()}
    varying = {name: v for name, v in settings.items() if len(np.unique(v)) > 1}
    varying = varying or dict([next(iter(settings.items()))])
    if len(varying) > 2 or any(values.ndim > 1 for values in varying.values()):
        raise ValueError(
            f"A plot shows one or two scalar settings, and {list(varying)} vary. "
            "Sweep fewer, or plot results.scores() yourself."
        )
    best = None if np.isnan(scores).all() else results.best(by, maximize=maximize).position
    num_columns = len(np.unique(list(varying.values())[-1]))
    wide = len(varying) == 2 and num_columns <= _MOST_WRITTEN
    figure = new_figure(max(5.6, 2 + 0.7 * num_columns * wide), 4.6, title)
    axes, label = figure.add_subplot(), f"Final {axis_name(by).lower()}"
    seeds = results.last_records(by)
    caption = seeds_note([seeds.shape[1]])
    if len(varying) == 1:
        crosses, square = _curve(axes, *varying.popitem(), scores, seeds, best, label)
        caption += ", in a band from the lowest to the highest" * (seeds.shape[1] > 1)
    else:
        crosses, square = _heat_map(axes, varying, scores, best, label)
    entries = {} if square is None else {"highest" if maximize else "lowest": square}
    add_legend(figure, entries | ({_FAILED: crosses} if np.isnan(scores).any() else {}), caption)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() >= 10 * values.min())


def _curve(
    axes: "Axes",
    name: str,
    x: np.ndarray,
    scores: np.ndarray,
    seeds: np.ndarray,
    best: int | None,
    label: str,
) -> _Marks:
    square = None
    if best is not None:
        square = axes.scatter(
            x[best], scores[best], s=140, c="none", marker="s", edgecolors=_BEST_COLOUR
        )
    order = np.argsort(x)
    x, scores, seeds = x[order], scores[order], seeds[order]
    failed = np.isnan(scores)
    axes.fill_between(x, seeds.min(1), seeds.max(1), ~failed, color=_COLOUR, alpha=0.15, lw=0)
    axes.plot(x, scores, "o-", color=_COLOUR, markersize=4)
    top = np.full(failed.sum(), 0.97)
    (crosses,) = axes.plot(x[failed], top, "kx", transform=axes.get_xaxis_transform())
    if _spans_decades(x):
        axes.set_xscale("log")
    elif name == "beta" and x.min() > 0 and _spans_decades(1 - x):
        axes.set_xscale("logit")
    if _spans_decades(scores):
        axes.set_yscale("log")
    axes.grid(alpha=0.25, linewidth=0.5)
    label_axes(axes, name, label)
    return crosses, square


def _heat_map(
    axes: "Axes", varying: dict[str, np.ndarray], scores: np.ndarray, best: int | None, label: str
) -> _Marks:
    (ys, rows), (xs, columns) = (np.unique(v, return_inverse=True) for v in varying.values())
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = scores
    colors = import_extra("matplotlib.colors", "plot")
    norm = colors.LogNorm() if _spans_decades(scores) else None
    image = axes.imshow(cells, origin="lower", aspect="auto", norm=norm, cmap="viridis")
    axes.figure.colorbar(image, ax=axes).set_label(label, parse_math=False)
    failed = np.isnan(scores)
    (crosses,) = axes.plot(columns[failed], rows[failed], "kx")
    written = max(cells.shape) <= _MOST_WRITTEN
    if written:
        digits = _digits(cells)
        for (row, column), value in np.ndenumerate(cells):
            if np.isfinite(value):
                ink = "black" if np.asarray(image.norm(value)) > 0.55 else "white"
                text = f"{value:.1e}" if norm else f"{value:.{digits}g}"
                axes.text(column, row, text, color=ink, ha="center", va="center", fontsize=7)
    square = None
    if best is not None:
        rectangle = import_extra("matplotlib.patches", "plot").Rectangle
        corner = (columns[best] - 0.5, rows[best] - 0.5)
        # The white rim keeps it visible on a dark cell, in grey too.
        for colour, width in (("white", 5), (_BEST_COLOUR, 2)):
            square = axes.add_patch(
                rectangle(corner, 1, 1, fill=False, ec=colour, lw=width, clip_on=False, zorder=3)
            )
    for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
        shown = range(0, len(values), 1 if written else -(-len(values) // 8))
        axis.set_ticks(shown, [_tick(values[i]) for i in shown])
    label_axes(axes, *reversed(varying))
    return crosses, square


def _digits(cells: np.ndarray) -> int:
    """Enough to tell most cells apart, as far as a cell has room."""
    values = np.unique(cells[np.isfinite(cells)])
    for digits in range(3, 6):
        if len({f"{value:.{digits}g}" for value in values}) >= 0.75 * len(values):
            return digits
    return 6


def _tick(value: float) -> str:
    return f"{value:.8g}" if 0.99 < value < 1 else f"{value:.3g}"
