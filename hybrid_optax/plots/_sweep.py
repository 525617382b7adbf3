"""A sweep's last records over its settings."""

from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax.plots._style import axis_name, label_axes, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOUR = "#0072b2"
_FAILED = "diverged or out of range"


def sweep(results: SweepResult, by: str = "grad_norm", *, title: str | None = None) -> "Figure":
    """Plots the last record: a curve if one setting varies, a heat map if two do.

    Values are medians over seeds, and a cross marks a configuration that failed.

    Args:
        results: From `hx.sweep`.
        by: "loss", "grad_norm" or the name of a metric.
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
    figure = new_figure(5.6, 4.2, title)
    axes, label = figure.add_subplot(), f"Final {axis_name(by).lower()}"
    if len(varying) == 1:
        _curve(axes, *varying.popitem(), scores, results.last_records(by), label)
    else:
        _heat_map(axes, varying, scores, label)
    if np.isnan(scores).any():
        figure.legend(loc="outside lower center", frameon=False)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() >= 10 * values.min())


def _curve(
    axes: "Axes", name: str, x: np.ndarray, scores: np.ndarray, seeds: np.ndarray, label: str
) -> None:
    order = np.argsort(x)
    x, scores, seeds = x[order], scores[order], seeds[order]
    failed = np.isnan(scores)
    axes.fill_between(x, seeds.min(1), seeds.max(1), ~failed, color=_COLOUR, alpha=0.15, lw=0)
    axes.plot(x, scores, "o-", color=_COLOUR, markersize=4)
    top = np.full(failed.sum(), 0.97)
    axes.plot(x[failed], top, "kx", transform=axes.get_xaxis_transform(), label=_FAILED)
    if _spans_decades(x):
        axes.set_xscale("log")
    elif name == "beta" and x.min() > 0 and _spans_decades(1 - x):
        axes.set_xscale("logit")
    if _spans_decades(scores):
        axes.set_yscale("log")
    axes.grid(alpha=0.25, linewidth=0.5)
    label_axes(axes, name, label)


def _heat_map(axes: "Axes", varying: dict[str, np.ndarray], scores: np.ndarray, label: str) -> None:
    (ys, rows), (xs, columns) = (np.unique(v, return_inverse=True) for v in varying.values())
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = scores
    colors = import_extra("matplotlib.colors", "plot")
    norm = colors.LogNorm() if _spans_decades(scores) else None
    image = axes.imshow(cells, origin="lower", aspect="auto", norm=norm, cmap="viridis")
    axes.figure.colorbar(image, ax=axes).set_label(label, parse_math=False)
    failed = np.isnan(scores)
    axes.plot(columns[failed], rows[failed], "kx", label=_FAILED)
    for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
        shown = range(0, len(values), -(-len(values) // 8))
        axis.set_ticks(shown, [_tick(values[i]) for i in shown])
    label_axes(axes, *reversed(varying))


def _tick(value: float) -> str:
    return f"{value:.8g}" if 0.99 < value < 1 else f"{value:.3g}"
