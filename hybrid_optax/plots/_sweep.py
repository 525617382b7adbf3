"""Plots the final records of a sweep against its settings."""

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
_FAILED_LABEL = "diverged or out of range"
_MAX_ANNOTATED_SIDE = 16  # A heat map shows its values if it has at most this many cells per side.
_BEST_COLOUR = "#d55e00"

# The legend's handles: the crosses on failed configurations, and the square on the best, if any.
_LegendHandles: TypeAlias = "tuple[Artist, Artist | None]"


def sweep(
    results: SweepResult, by: str = "grad_norm", *, maximize: bool = False, title: str | None = None
) -> "Figure":
    """Plots a sweep's final records, as a curve if one setting varies or a heat map if two do.

    Values are medians over seeds. A square marks the best configuration, and a cross marks each one
    that failed. A heat map of up to 16 × 16 cells shows the value in each cell.

    Args:
        results: The result of `hx.sweep`.
        by: The quantity to plot, which is "loss", "grad_norm" or the name of a metric.
        maximize: Whether the highest value is the best, as for an accuracy.
        title: The title above the plot.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0))
        >>> def make_method(step):
        ...     return hx.Method(optax.sgd(step), num_steps=5)
        >>> configs = hx.grid(step=[0.01, 0.1])
        >>> results = hx.sweep(make_method, problem, 0.0, jax.random.key(0), configs)
        >>> hx.plots.sweep(results, by="loss").axes[0].get_xlabel()
        'step'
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
    wide = len(varying) == 2 and num_columns <= _MAX_ANNOTATED_SIDE
    figure = new_figure(max(5.6, 2 + 0.7 * num_columns * wide), 4.6, title)
    axes, label = figure.add_subplot(), f"Final {axis_name(by).lower()}"
    seed_scores = results.last_records(by)
    caption = seeds_note([seed_scores.shape[1]])
    if len(varying) == 1:
        crosses, square = _draw_curve(axes, *varying.popitem(), scores, seed_scores, best, label)
        caption += ", in a band from the lowest to the highest" * (seed_scores.shape[1] > 1)
    else:
        crosses, square = _draw_heat_map(axes, varying, scores, best, label)
    entries = {} if square is None else {"highest" if maximize else "lowest": square}
    add_legend(
        figure, entries | ({_FAILED_LABEL: crosses} if np.isnan(scores).any() else {}), caption
    )
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    """Returns whether the finite values are positive and span a factor of 10 or more."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() >= 10 * values.min())


def _draw_curve(
    axes: "Axes",
    name: str,
    x: np.ndarray,
    scores: np.ndarray,
    seed_scores: np.ndarray,
    best: int | None,
    label: str,
) -> _LegendHandles:
    """Draws the scores against the one setting that varies, with a band over the seeds."""
    square = None
    if best is not None:
        square = axes.scatter(
            x[best], scores[best], s=140, c="none", marker="s", edgecolors=_BEST_COLOUR
        )
    order = np.argsort(x)
    x, scores, seed_scores = x[order], scores[order], seed_scores[order]
    failed = np.isnan(scores)
    axes.fill_between(
        x, seed_scores.min(1), seed_scores.max(1), ~failed, color=_COLOUR, alpha=0.15, lw=0
    )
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


def _draw_heat_map(
    axes: "Axes", varying: dict[str, np.ndarray], scores: np.ndarray, best: int | None, label: str
) -> _LegendHandles:
    """Draws the scores over the two settings that vary."""
    (ys, rows), (xs, columns) = (np.unique(v, return_inverse=True) for v in varying.values())
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = scores
    colors = import_extra("matplotlib.colors", "plot")
    norm = colors.LogNorm() if _spans_decades(scores) else None
    image = axes.imshow(cells, origin="lower", aspect="auto", norm=norm, cmap="viridis")
    axes.figure.colorbar(image, ax=axes).set_label(label, parse_math=False)
    failed = np.isnan(scores)
    (crosses,) = axes.plot(columns[failed], rows[failed], "kx")
    is_annotated = max(cells.shape) <= _MAX_ANNOTATED_SIDE
    if is_annotated:
        digits = _digits(cells)
        for (row, column), value in np.ndenumerate(cells):
            if np.isfinite(value):
                text_colour = "black" if np.asarray(image.norm(value)) > 0.55 else "white"
                text = f"{value:.1e}" if norm else f"{value:.{digits}g}"
                axes.text(
                    column, row, text, color=text_colour, ha="center", va="center", fontsize=7
                )
    square = None
    if best is not None:
        rectangle = import_extra("matplotlib.patches", "plot").Rectangle
        corner = (columns[best] - 0.5, rows[best] - 0.5)
        # A white outline keeps the square visible on a dark cell, also in greyscale.
        for colour, width in (("white", 5), (_BEST_COLOUR, 2)):
            square = axes.add_patch(
                rectangle(corner, 1, 1, fill=False, ec=colour, lw=width, clip_on=False, zorder=3)
            )
    for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
        shown = range(0, len(values), 1 if is_annotated else -(-len(values) // 8))
        axis.set_ticks(shown, [_tick(values[i]) for i in shown])
    label_axes(axes, *reversed(varying))
    return crosses, square


def _digits(cells: np.ndarray) -> int:
    """Returns how many significant digits tell most cells apart, up to the 6 that fit a cell."""
    values = np.unique(cells[np.isfinite(cells)])
    for digits in range(3, 6):
        if len({f"{value:.{digits}g}" for value in values}) >= 0.75 * len(values):
            return digits
    return 6


def _tick(value: float) -> str:
    """Formats a tick label, with more digits for a value just below 1, such as β."""
    return f"{value:.8g}" if 0.99 < value < 1 else f"{value:.3g}"
