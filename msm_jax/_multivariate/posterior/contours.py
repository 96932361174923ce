"""Draw a joint density as contours of probability over its data."""

from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from msm_jax._multivariate.data.table import Variable
from msm_jax._multivariate.posterior import derived, evaluate
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import checks
from msm_jax._posterior import canvas, curves, summaries
from msm_jax._posterior.evaluate import log_mean
from msm_jax._posterior.fit import Fit

_MOST_COLUMNS = 10
_MOST_ROWS = 3000
_LEAST_DRAWN = 0.05
_STYLES: Any = ("-", "--", ":", "-.")


def plot(fit: JointFit, probs: Any, ax: Any, color: Any) -> Any:
    probs = np.unique(np.asarray(probs, float))
    checks.require(probs, lambda x: (x > 0) & (x < 1), "probs must lie between 0 and 1")
    if fit.dim > _MOST_COLUMNS:
        raise ValueError(
            f"{fit.dim} columns are too many panels for one figure. Plot up to {_MOST_COLUMNS} of "
            "them, with marginal([...]).plot()."
        )
    shape = () if fit.dim == 2 else (fit.dim, fit.dim)
    if ax is None:
        side = min(1.9 * fit.dim + 0.6, 13)
        size = (side, side) if shape else (5.6, 4.6)
        ax = plt.subplots(*shape, figsize=size, layout="constrained")[1]
    if np.shape(ax) != shape:
        wanted = f"an array of axes of shape {shape}" if shape else "one Matplotlib axes"
        raise ValueError(
            f"For {fit.dim} columns ax must be {wanted}, but it has shape {np.shape(ax)}."
        )
    fit, color = fit.thinned(100 if shape else 400), "C0" if color is None else color
    singles: list[Any] = [derived.marginal(fit, [j]) for j in range(fit.dim)]
    windows = list(map(_window, fit.data.variables, singles))
    handles = [
        Line2D([], [], color=color, linestyle=_STYLES[i % len(_STYLES)], label=f"{100 * p:g}%")
        for i, p in enumerate(probs)
    ]
    if shape:
        _grid(fit, singles, windows, probs, np.asarray(ax), color)
    else:
        _pair(fit, windows, probs, ax, color, 112)
        _label(ax, *_titles(fit))
        _mark_levels(ax, *fit.data.variables)
    corner = np.asarray(ax)[0, -1] if shape else ax
    corner.legend(handles=handles, title="probability inside", frameon=not shape, fontsize="small")
    return ax


def _window(variable: Variable, single: Fit) -> tuple[float, float]:
    if not variable.discrete:
        return canvas.window(single)
    margin, (low, high) = np.diff(variable.preparation.atoms).min() / 2, variable.preparation.edges
    return low - margin, high + margin


def _titles(fit: JointFit) -> list[str]:
    names = (f"column {name}" if type(name) is int else str(name) for name in fit.data.names)
    return list(map(canvas.axis_label, names, fit.data.units))


def _label(ax: Axes, x: str | None, y: str | None) -> None:
    for write, name in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if name is not None:
            write(name, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def _mark_levels(ax: Axes, x: Variable, y: Variable) -> None:
    for axis, variable in ((ax.xaxis, x), (ax.yaxis, y)):
        if variable.categories is not None or variable.column_type.kind == "bool":
            codes = np.array(variable.preparation.atoms)
            turned = 90 * (axis is ax.xaxis and len(codes) > 2)
            axis.set_ticks(
                codes, list(map(str, variable.as_given(codes))), parse_math=False, rotation=turned
            )


def _grid(
    fit: JointFit, singles: list[Fit], windows: list[Any], probs: np.ndarray, axes: Any, color: Any
) -> None:
    names, last = _titles(fit), fit.dim - 1
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row and fit.data.variables[row].discrete:
            _bars(singles[row], windows[row], ax, color)
        elif column == row:
            _single(singles[row], windows[row], ax, color)
        else:
            pair: Any = derived.marginal(fit, [column, row])
            _pair(pair, [windows[column], windows[row]], probs, ax, color, 64)
            ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.xaxis.set_major_locator(MaxNLocator(3))
        variables = fit.data.variables
        _mark_levels(ax, variables[column], variables[row] if row > column else Variable(None))
        ax.tick_params(labelbottom=row == last, labelleft=column == 0, labelsize="small")
        _label(ax, names[column] if row == last else None, names[row] if column == 0 else None)


def _bars(fit: Fit, window: tuple[float, float], ax: Axes, color: Any) -> None:
    levels = fit.data.preparation.atoms
    ax.bar(levels, fit.chances(0).mean(0), 0.6 * np.diff(levels).min(), color=color, alpha=0.6)
    ax.set(xlim=window, yticks=[])


def _single(fit: Fit, window: tuple[float, float], ax: Axes, color: Any) -> None:
    x, values = curves.density_grid(fit, window), fit.data.lower[fit.data.informative]
    if len(values):
        edges = np.linspace(*window, 31)
        if unit := fit.data.resolution:
            step = unit * np.ceil((edges[1] - edges[0]) / unit)
            edges = np.arange(
                values[values >= window[0]].min(initial=window[1]) - unit / 2,
                window[1] + step,
                step,
            )
        heights = np.histogram(values, edges)[0] / (fit.data.count.sum() * np.diff(edges))
        ax.stairs(heights, edges, fill=True, color="0.87")
    ax.fill_between(x, *summaries.band(fit, 0, x, 0.95, "pdf"), color=color, alpha=0.25, lw=0)
    ax.plot(x, np.exp(summaries.log_curve(fit, 0, x, "pdf")), color=color)
    ax.set(xlim=window, ylim=(0, None), yticks=[])
    curves.mark_atoms(ax, fit, 0, color, window)


def _pair(fit: JointFit, windows: Any, probs: np.ndarray, ax: Axes, color: Any, steps: int) -> None:
    """Draw two columns' data, and the contours of what their point masses leave."""
    rows = fit.data.values
    shown = rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_ROWS]]
    steps_apart = [
        np.diff(x.preparation.atoms).min() if x.discrete else 0 for x in fit.data.variables
    ]
    shown = shown + np.random.default_rng(0).uniform(-0.3, 0.3, shown.shape) * steps_apart
    size = np.clip(150 / np.sqrt(len(shown) + 1), 1.5, 12) * steps / 112
    ax.scatter(shown[:, 0], shown[:, 1], s=size, color="0.45", alpha=0.55, lw=0, rasterized=True)
    logs = fit.mixtures().log_weights + sum(evaluate.log_state_chances(fit, j)[-1] for j in (0, 1))
    if np.exp(logs).sum(1).mean() > _LEAST_DRAWN:
        log_weights = fit.by_chain(np.asarray(logs, fit.draws.locations.dtype))[:, :, None]
        _contours(
            replace(fit, draws=fit.draws._replace(log_weights=log_weights)), probs, ax, color, steps
        )
    ax.set(xlim=windows[0], ylim=windows[1])


def _contours(fit: JointFit, probs: np.ndarray, ax: Axes, color: Any, steps: int) -> None:
    # The grid leans with the data, to resolve nearly collinear columns.
    data, drawn = fit.data, evaluate.whitened_sample(fit, np.random.default_rng(0), 4000)[0]
    ends = np.quantile(drawn, [0.002, 0.02, 0.98, 0.998], axis=0)
    margin = 0.35 * (ends[2] - ends[1])
    low, high = np.maximum(ends[0], ends[1] - 2 * margin), np.minimum(ends[3], ends[2] + 2 * margin)
    levels = (np.arange(steps // 2) + 0.5) / (steps // 2)
    lines = [
        np.union1d(np.linspace(a, b, steps), np.quantile(own, levels))
        for a, b, own in zip(low - margin / 2, high + margin / 2, drawn.T, strict=True)
    ]
    grid = np.stack(np.meshgrid(*lines), -1)
    z = np.concatenate([drawn, grid.reshape(-1, 2)])
    points = data.by_column(lambda x, u: x.decode(u, len(x.thresholds)), data.frame.restore(z))
    slopes = data.by_column(Variable.log_slope, points).sum(1)
    logs = evaluate.log_densities(fit.mixtures(), z, log_mean, slopes).clip(-1e3)
    heights = np.quantile(logs[: len(drawn)], 1 - probs)
    styles = [_STYLES[i % len(_STYLES)] for i in range(len(probs))]
    x, y, surface = (each[len(drawn) :].reshape(grid.shape[:2]) for each in (*points.T, logs))
    ax.contour(
        x, y, surface, heights[::-1], colors=[color], linestyles=styles[::-1], linewidths=1.3
    )
