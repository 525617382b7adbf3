"""Plots the optimality gap of runs on a stream, beside the statistical limit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._engine.results import Result
from hybrid_optax.plots._style import add_legend, label_axes, line_styles, new_figure, seeds_note

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def gap_figure(
    results: Mapping[str, Sequence[Result]], least: float, limit: float, title: str
) -> "Figure":
    """Draws each method's median f − f* against its gradient evaluations N, and `limit`/N."""
    figure = new_figure(8.0, 5.2, title)
    axes, lines = figure.add_subplot(), {}
    for name, style in line_styles(results).items():
        spent = results[name][0].history.grad_evals[1:]
        gaps = np.median([run.history.loss[1:] for run in results[name]], axis=0) - least
        (lines[name],) = axes.loglog(
            spent,
            gaps,
            color=style.colour,
            linestyle=style.line,
            linewidth=2.2 if name == "hybrid_newton" else 1.2,
            marker=style.marker,
            markevery=[-1],
            markerfacecolor="white",
        )
    (lines["statistical limit"],) = axes.loglog(
        spent, limit / spent, color="#bbbbbb", linewidth=5, zorder=0.5
    )
    label_axes(axes, "Gradient evaluations N", "Gap f − f*")
    axes.grid(alpha=0.25, linewidth=0.5)
    caption = (
        f"{seeds_note(map(len, results.values()))}. Each of Adam's rates decays linearly to zero. "
        "The limit is the mean gap of the exact minimizer of N samples."
    )
    add_legend(figure, lines, caption)
    return figure
