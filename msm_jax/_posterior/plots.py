"""Matplotlib figures. Labels are set with `parse_math=False`, so that a $ is only a $."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._model import priors
from msm_jax._numerics import heap
from msm_jax._posterior import differences, summaries
from msm_jax._posterior.evaluate import central_interval
from msm_jax._posterior.record import Fit

_MAX_PANELS = 100
_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9761e", "0.85"


def _window(fit: Fit) -> tuple[float, float]:
    """The range of the data, less any outliers that would squeeze the rest into a sliver."""
    values, counts = fit.data.representatives()
    levels = np.array([0, 0.025, 0.975, 1])
    if len(values):
        least, low, high, most = scaling.quantiles(values, counts, levels)
    else:
        inner = np.clip(levels, 0.005, 0.995)
        each = [summaries.quantile(fit, index, inner) for index in fit.indices(None)]
        (least, low), (high, most) = np.min(each, 0)[:2], np.max(each, 0)[2:]
    if high > low:
        least, most = max(least, low - (high - low)), min(most, high + (high - low))
    margin, bounds = 0.08 * (most - least), fit.data.support
    return max(least - margin, bounds[0]), min(most + margin, bounds[1])


def _grid(fit: Fit) -> np.ndarray:
    """Even steps, with more points where the data are dense, so that no peak is missed."""
    window, (values, counts) = _window(fit), fit.data.representatives()
    dense: Any = scaling.quantiles(values, counts, np.linspace(0, 1, 128)) if len(values) else []
    return np.unique(np.clip(np.concatenate([np.linspace(*window, 256), dense]), *window))


def _panels(
    fit: Fit,
    indices: list[int],
    ax: Any,
    ylabel: str,
    draw: Callable[[Axes, int], None],
) -> Any:
    count = len(indices)
    if count > _MAX_PANELS:
        raise ValueError(f"{count} groups are too many panels for one figure; pass group=.")
    columns = math.ceil(math.sqrt(count)) if count > 3 else count
    if ax is None:
        rows = math.ceil(count / columns)
        size = (6.4, 3.8) if count == 1 else (0.6 + 2.7 * columns, 0.5 + 2.1 * rows)
        _, grid = plt.subplots(
            rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained"
        )
        for unused in grid.flat[count:]:
            unused.remove()
        ax = grid.ravel()[:count]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes for {count} groups; pass one each, or group=.")
    for number, (panel, index) in enumerate(zip(axes, indices, strict=True)):
        draw(panel, index)
        panel.spines[["top", "right"]].set_visible(False)
        if fit.data.labels is not None:
            panel.set_title(str(fit.data.labels[index]), parse_math=False, fontsize="medium")
        if number % columns == 0:
            panel.set_ylabel(ylabel)
        if number + columns >= count:
            panel.tick_params(labelbottom=True)
            panel.set_xlabel("value")
    return axes[0] if count == 1 else axes


def _histogram(ax: Axes, data: Dataset, index: int, window: tuple[float, float]) -> None:
    """Finite intervals are spread over the bars they meet; open ones are marked at their end."""
    rows = (data.group == index) & (data.count > 0)
    if not rows.any():
        return
    lower, upper, count = data.lower[rows], data.upper[rows], data.count[rows]
    bars = int(np.clip(3 * math.sqrt(count.sum()), 10, 100))
    edges, finite = np.linspace(*window, bars + 1), np.isfinite(upper - lower)
    exact, ends = lower == upper, np.unique(np.concatenate([lower[finite], upper[finite]]))
    if finite.any() and not exact.any() and len(ends) <= 200:
        edges = ends
    elif data.resolution > 0.05 * (edges[1] - edges[0]) and exact.any():
        # Bars that straddle rounding cells would show a comb that is not in the data.
        step = data.resolution * math.ceil((edges[1] - edges[0]) / data.resolution)
        anchor = lower[exact].min() - data.resolution / 2
        edges = np.arange(anchor + step * ((window[0] - anchor) // step), window[1] + step, step)
        edges = np.unique(np.clip(edges, *data.support))
    mass = np.histogram(lower[exact], edges, weights=count[exact])[0].astype(float)
    if (wide := finite & ~exact).any():
        start, length = lower[wide], upper[wide] - lower[wide]
        mass += np.diff([count[wide] @ np.clip((edge - start) / length, 0, 1) for edge in edges])
    label = "data" if finite.all() else "data, less open intervals"
    ax.stairs(mass / count.sum() / np.diff(edges), edges, fill=True, color=_GREY, label=label)
    if not finite.all():
        marks = np.unique(np.where(np.isinf(lower), upper, lower)[~finite])
        ax.plot(marks, np.zeros_like(marks), "|", color=_ORANGE, clip_on=False, label="censored at")
    if hidden := int(count[finite & ((upper < window[0]) | (lower > window[1]))].sum()):
        note = f"{hidden:,} beyond the axis"
        ax.text(1, 0.12, note, transform=ax.transAxes, ha="right", fontsize="small", color="0.4")


def plot_density(fit: Fit, indices: list[int], prob: float, ax: Any) -> Any:
    x, data = _grid(fit), fit.data

    def draw(ax: Axes, index: int) -> None:
        def summarise(values: np.ndarray) -> np.ndarray:
            return np.vstack([values.mean(0), central_interval(values, prob)])

        mean, lower, upper = summaries.of_pdf_draws(fit, index, x, summarise)
        _histogram(ax, data, index, (x[0], x[-1]))
        ax.fill_between(
            x, lower, upper, color=_BLUE, alpha=0.25, lw=0, label=f"{100 * prob:g}% band"
        )
        ax.plot(x, mean, color=_BLUE, label="posterior mean")
        ax.set(xlim=(x[0], x[-1]), ylim=(0, None))
        if index == indices[0]:
            ax.legend(frameon=False, fontsize="small" if len(indices) == 1 else "x-small")

    return _panels(fit, indices, ax, "density", draw)


def plot_tree(fit: Fit, indices: list[int], ax: Any) -> Any:
    law = priors.kernel_prior(priors.at_placeholder_values(fit.prior))
    half = jnp.full(heap.num_nodes(law.depth), 0.5, law.centre.dtype)
    x = fit.data.scaling.restore(np.asarray(law.locations_at(half, half), np.float64))
    points = np.stack([x, heap.scales(law.depth)], 1)
    branches = np.stack([points[(np.arange(1, len(x)) - 1) // 2], points[1:]], 1)
    window = _window(fit)

    def draw(ax: Axes, index: int) -> None:
        weights = summaries.node_weights(fit, index)
        ax.add_collection(LineCollection(list(branches), colors="0.8", linewidths=0.6, zorder=1))
        area = (1500 if len(indices) == 1 else 500) * weights
        ax.scatter(x, points[:, 1], s=area, color=_BLUE, alpha=0.75, lw=0, zorder=2)
        ax.set(xlim=window, ylim=(law.depth + 0.5, -0.8), yticks=range(law.depth + 1))
        if index == indices[0]:
            ax.text(
                0.02, 0.98, "area: mean weight", transform=ax.transAxes, va="top", fontsize="small"
            )

    return _panels(fit, indices, ax, "scale", draw)


def plot_comparison(fit: Fit, pair: differences.Pair, prob: float) -> Any:
    x, cells = _grid(fit), differences.cells(fit, pair, prob)
    first, second = ((fit.data.labels or ())[index] for index in pair)
    _, axes = plt.subplots(
        2, figsize=(6.4, 5), sharex=True, height_ratios=(3, 2), layout="constrained"
    )
    top, bottom = axes
    top.axhline(0, color="0.5", lw=0.8)
    top.fill_between(x, *differences.band(fit, pair, x, prob), color=_BLUE, alpha=0.25, lw=0)
    top.plot(x, differences.mean(fit, pair, x), color=_BLUE)
    top.set_title(
        f"{first} less {second}, with a {100 * prob:g}% band", parse_math=False, fontsize="medium"
    )
    top.set(ylabel="difference in density", xlim=(x[0], x[-1]))
    start, end = (np.clip(cells[name], x[0], x[-1]) for name in ("start", "end"))
    colours = np.where(cells["lower"] > 0, _BLUE, np.where(cells["upper"] < 0, _ORANGE, _GREY))
    bottom.barh(cells["scale"], end - start, 0.9, start, color=colours, edgecolor="white", lw=0.4)
    depth = cells["scale"].max()
    bottom.set(
        xlabel="value", ylabel="scale of cell", ylim=(depth + 0.5, 0.5), yticks=range(1, depth + 1)
    )
    keys = {f"more in {first}": _BLUE, f"more in {second}": _ORANGE, "unclear": _GREY}
    handles = [Patch(color=colour, label=text) for text, colour in keys.items()]
    legend = bottom.figure.legend(
        handles=handles, loc="outside lower center", ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes
