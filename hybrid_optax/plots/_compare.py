"""Plots several methods side by side: their histories, or their gaps on a stream."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._base.checks import whole_number
from hybrid_optax._engine.results import Result
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax.plots._style import (
    LineStyle,
    add_legend,
    axis_name,
    label_axes,
    line_styles,
    new_figure,
    seeds_note,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


_RANGE_FOR_LOG_AXIS = 100


def compare(
    results: Mapping[str, Result | Sequence[Result]],
    size: int | None = None,
    *,
    reference_loss: float | None = None,
    local_minima: Mapping[str, float] | None = None,
    title: str | None = None,
) -> "Figure":
    """Plots the relative loss residual, the gradient norm and each named scalar metric.

    Lines are medians over seeds, and bands span the lowest to the highest seed. A caption gives the
    number of seeds and f*. Each method has a distinct marker. A method name that the command line
    knows, such as "hybrid_sl", always has the same colour. A positive metric that spans two decades
    or more gets a log axis.

    Args:
        results: The runs of each method by name, as a list of results, or as one result with or
            without a seed axis. Of a sweep, the configuration with the lowest last loss is drawn,
            and named in the legend. For another, pass `results[i]`.
        size: The number of samples n. If it is given, the horizontal axis counts epochs instead of
            gradient evaluations.
        reference_loss: f* in the residual (f − f*)/|f*|. The lowest recorded loss is used if it is
            lower, or if this is not given.
        local_minima: For each method that ends in the basin of a local minimum above f*, the loss
            at that minimum. It is drawn as a horizontal bar, below which that method's residual
            cannot fall.
        title: The title above the panels.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
        >>> result = hx.run(hx.methods.sgd(problem, epochs=5), problem, 0.0, jax.random.key(0))
        >>> len(hx.plots.compare({"sgd": result}, problem.size).axes)
        2
    """
    if not results:
        raise ValueError("`results` is empty. Pass a dict such as {'hybrid_sl': result}.")
    if unknown := [name for name in local_minima or {} if name not in results]:
        raise ValueError(f"`local_minima` names {unknown}. Use keys of `results`: {list(results)}.")
    evals_per_unit = 1 if size is None else whole_number("size", size)
    chosen = {name: _best_configuration(runs) for name, runs in results.items()}
    curves = {name: _curves(runs) for name, (runs, _) in chosen.items()}
    best_loss = _to_residuals(curves, reference_loss)
    levels = _local_minimum_levels(local_minima or {}, best_loss)
    panels = list(dict.fromkeys(key for columns in curves.values() for key in columns))[1:]
    panels.sort(key=lambda panel: str(panel).startswith("test"))

    num_columns = 3 if len(panels) == 3 else 2
    num_rows = -(-len(panels) // num_columns)
    figure = new_figure(4.2 * num_columns, 3.1 * num_rows + 1.2, title)
    styles, lines = line_styles(results), {}
    for position, panel in enumerate(panels):
        axes = figure.add_subplot(num_rows, num_columns, position + 1)
        for name, columns in curves.items():
            if panel in columns:
                cost = np.median(columns["grad_evals"], axis=0) / evals_per_unit
                line = _draw_curve(axes, cost, columns[panel], styles[name])
                lines[f"{name}{chosen[name][1]}"] = line
        y_name = "Loss residual (f − f*)/|f*|" if panel == "loss" else axis_name(panel)
        label_axes(axes, "Gradient evaluations" if size is None else "Epochs", y_name)
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_xlim(left=0)
        drawn = [columns[panel] for columns in curves.values() if panel in columns]
        if panel in ("loss", "grad_norm") or _spans_decades(drawn):
            axes.set_yscale("log", nonpositive="clip" if panel in ("loss", "grad_norm") else "mask")
        else:
            _zoom_past_start(axes, drawn)

    seeds = [len(columns["loss"]) for columns in curves.values()]
    caption = seeds_note(seeds) + ", in a band from the lowest to the highest" * (max(seeds) > 1)
    source = "the reference loss" if best_loss == reference_loss else "the lowest loss recorded"
    caption += f". f* = {best_loss:.9g}, {source}."
    if any(note for _, note in chosen.values()):
        caption += " Of a sweep, the configuration with the lowest last loss is shown."
    for loss, (residual, names) in levels.items():
        _draw_level(figure.axes[0], residual)
        caption += f"\nIn the basin of another local minimum, f = {loss}: {', '.join(names)}."
    add_legend(figure, lines, caption)
    return figure


def _best_configuration(runs: Result | Sequence[Result]) -> tuple[Result | Sequence[Result], str]:
    """Returns the runs to draw, and for a sweep a note that says which they are."""
    if not isinstance(runs, SweepResult) or runs.succeeded.ndim != 2:
        return runs, ""
    if np.isnan(runs.scores()).all():
        return runs[0], f" (the first of {len(runs)}, which all failed)"
    best = runs.best()
    settings = (
        f"{name}={value:.6g}" if np.ndim(value) == 0 else f"{name} number {best.position}"
        for name, value in best.config.items()
    )
    return best.result, f" ({', '.join(settings)})"


def _spans_decades(curves: list[np.ndarray]) -> bool:
    """Returns whether the curves suit a log axis. A metric of the state may begin at zero."""
    values = np.concatenate([np.append(x[:, 1:], x[x[:, 0] != 0, 0]) for x in curves]).astype(float)
    values = values[np.isfinite(values)]
    return bool(values.size) and 0 < _RANGE_FOR_LOG_AXIS * values.min() <= values.max()


def _curves(runs: Result | Sequence[Result]) -> dict[str, np.ndarray]:
    """Returns each recorded scalar by name, as an array of shape (seeds, records)."""
    histories = [run.history for run in ([runs] if isinstance(runs, Result) else runs)]
    columns: dict[str, list[np.ndarray]] = {}
    for history in histories:
        metrics = history.metrics if isinstance(history.metrics, dict) else {}
        standard = {"grad_evals": history.grad_evals, "loss": history.loss}
        for name, values in (standard | {"grad_norm": history.grad_norm} | metrics).items():
            if getattr(values, "shape", None) == history.loss.shape:
                columns.setdefault(name, []).append(np.reshape(values, (-1, values.shape[-1])))
    return {name: np.concatenate(parts) for name, parts in columns.items()}


def _to_residuals(curves: dict[str, dict[str, np.ndarray]], reference: float | None) -> float:
    """Replaces the losses in `curves` by their relative residuals, in place, and returns f*."""
    losses = np.concatenate([columns["loss"].ravel() for columns in curves.values()])
    finite = losses[np.isfinite(losses)].astype(float)
    best = finite.min(initial=np.inf if reference is None else reference)
    for columns in curves.values():
        with np.errstate(invalid="ignore"):
            residuals = (columns["loss"].astype(float) - best) / (abs(best) or 1.0)
        # A residual below the dtype's machine epsilon is only rounding error.
        columns["loss"] = np.maximum(residuals, np.finfo(losses.dtype).eps)
    return float(best)


def _local_minimum_levels(
    local_minima: Mapping[str, float], best: float
) -> dict[str, tuple[float, list[str]]]:
    """Groups the local minima above f*, as {formatted loss: (residual, method names)}."""
    levels: dict[str, tuple[float, list[str]]] = {}
    for name, loss in local_minima.items():
        if loss > best:
            residual = (loss - best) / (abs(best) or 1.0)
            levels.setdefault(f"{loss:.6g}", (residual, []))[1].append(str(name))
    return levels


def _draw_curve(axes: "Axes", x: np.ndarray, values: np.ndarray, style: LineStyle) -> "Line2D":
    """Draws the median over seeds as a line, inside a band from the lowest to the highest."""
    values = np.where(np.isfinite(values), values, np.nan)  # One diverged seed ends the line.
    axes.fill_between(
        x, values.min(axis=0), values.max(axis=0), color=style.colour, alpha=0.1, lw=0
    )
    # The markers skip the first record, where all lines coincide.
    marked = 1 + (np.arange(4) + style.phase) / 4 * (len(x) - 1)
    return axes.plot(
        x,
        np.median(values, axis=0),
        color=style.colour,
        linestyle=style.line,
        linewidth=1.3,
        marker=style.marker,
        markevery=np.unique(np.minimum(marked.astype(int), len(x) - 1)).tolist(),
        markersize=6,
        markerfacecolor="white",
    )[0]


def _draw_level(axes: "Axes", residual: float) -> None:
    """Draws a labelled horizontal bar at the residual of another local minimum."""
    axes.axhline(residual, color="#cccccc", linewidth=6, zorder=0.5)
    axes.annotate(
        "another local minimum",
        (0.02, residual),
        (0, -6),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
        va="top",
        fontsize=8,
    )
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, residual * (residual / high) ** 0.1), high)  # Room for the label.


def _zoom_past_start(axes: "Axes", curves: list[np.ndarray]) -> None:
    """Fits the vertical axis to the last four fifths of the records.

    A metric such as accuracy jumps in the first epoch, which would flatten the rest of its curve.
    """
    later = np.concatenate([values[:, values.shape[1] // 5 :].ravel() for values in curves])
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanmin(later), np.nanmax(later)
    if np.isfinite([low, high]).all() and high > low:
        axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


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
