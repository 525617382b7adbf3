"""Several methods' histories side by side."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hybrid_optax._base.checks import whole_number
from hybrid_optax._engine.result import Result
from hybrid_optax.plots._style import axis_name, label_axes, new_figure, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


def compare(
    results: Mapping[str, Result | Sequence[Result]],
    size: int | None = None,
    *,
    reference_loss: float | None = None,
    title: str | None = None,
) -> "Figure":
    """Plots the relative loss residual, the gradient norm and each named scalar metric.

    Lines are medians over seeds and bands reach from the lowest seed to the highest. A name
    that the command line knows, such as "hybrid_sl", always has the same colour.

    Args:
        results: For each method, its runs: a list, or one result with or without a seed axis.
        size: n, to count in epochs; by default the axis counts gradient evaluations.
        reference_loss: f* in (f − f*)/|f*|. The lowest recorded loss is used if it is lower.
        title: Shown above the panels.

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
    unit = 1 if size is None else whole_number("size", size)
    curves = {name: _curves(runs) for name, runs in results.items()}
    _to_residuals(curves, reference_loss)
    panels = list(dict.fromkeys(key for own in curves.values() for key in own))[1:]
    panels.sort(key=lambda panel: str(panel).startswith("test"))

    num_columns = 3 if len(panels) == 3 else 2
    num_rows = -(-len(panels) // num_columns)
    figure = new_figure(4.2 * num_columns, 3.1 * num_rows + 0.9, title)
    looks, lines = styles(results), {}
    for position, panel in enumerate(panels):
        axes = figure.add_subplot(num_rows, num_columns, position + 1)
        for name, own in curves.items():
            if panel in own:
                lines[name] = _draw(axes, own["grad_evals"][0] / unit, own[panel], *looks[name][1:])
        y_name = "Relative loss residual" if panel == "loss" else axis_name(panel)
        label_axes(axes, "Gradient evaluations" if size is None else "Epochs", y_name)
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_xlim(left=0)
        if panel in ("loss", "grad_norm"):
            axes.set_yscale("log")
        else:
            _zoom_past_start(axes, [own[panel] for own in curves.values() if panel in own])

    legend = figure.legend(
        lines.values(), [" "] * len(lines), loc="outside lower center", ncols=4, frameon=False
    )
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set(text=looks[name][0], parse_math=False)
    return figure


def _curves(runs: Result | Sequence[Result]) -> dict[str, np.ndarray]:
    """Each recorded quantity as an array of seeds by records."""
    histories = [run.history for run in ([runs] if isinstance(runs, Result) else runs)]
    columns: dict[str, list[np.ndarray]] = {}
    for history in histories:
        named = history.metrics if isinstance(history.metrics, dict) else {}
        own = {"grad_evals": history.grad_evals, "loss": history.loss}
        for name, values in (own | {"grad_norm": history.grad_norm} | named).items():
            if getattr(values, "shape", None) == history.loss.shape:
                columns.setdefault(name, []).append(np.reshape(values, (-1, values.shape[-1])))
    return {name: np.concatenate(parts) for name, parts in columns.items()}


def _to_residuals(curves: dict[str, dict[str, np.ndarray]], reference: float | None) -> None:
    losses = np.concatenate([own["loss"].ravel() for own in curves.values()])
    best = losses[np.isfinite(losses)].min(initial=np.inf if reference is None else reference)
    for own in curves.values():
        with np.errstate(invalid="ignore"):
            residuals = (own["loss"].astype(float) - best) / (abs(best) or 1.0)
        # A residual below the dtype's rounding is not known, only known to be small.
        own["loss"] = np.maximum(residuals, np.finfo(losses.dtype).eps)


def _draw(axes: "Axes", x: np.ndarray, values: np.ndarray, colour: str, line: str) -> "Line2D":
    values = np.where(np.isfinite(values), values, np.nan)  # One diverged seed ends the line.
    axes.fill_between(x, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.1, lw=0)
    return axes.plot(x, np.median(values, axis=0), color=colour, linestyle=line, linewidth=1.6)[0]


def _zoom_past_start(axes: "Axes", curves: list[np.ndarray]) -> None:
    """An accuracy leaps in the first epoch, which would flatten all that follows."""
    later = np.concatenate([values[:, values.shape[1] // 5 :].ravel() for values in curves])
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanmin(later), np.nanmax(later)
    if np.isfinite([low, high]).all() and high > low:
        axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
