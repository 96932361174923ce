"""Pictures of the tree, of two groups and of a check. With `parse_math=False`, a $ is only a $."""

from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from msm_jax._numerics import binary_tree
from msm_jax._posterior import calibration, canvas, differences, summaries
from msm_jax._posterior.fit import Fit

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9761e", "0.85"


def plot_tree(fit: Fit, indices: list[int], ax: Any) -> Any:
    law = fit.tree()
    half = jnp.full(binary_tree.num_nodes(law.depth), 0.5, law.centre.dtype)
    chosen, z = fit.data.preparation, np.asarray(law.locations_at(half), np.float64)
    x = chosen.wrapped(chosen.scaling.restore(z)) if chosen.period else chosen.restore(z)
    points = np.stack([x, binary_tree.scales(law.depth)], 1)
    branches = np.stack([points[(np.arange(1, len(x)) - 1) // 2], points[1:]], 1)
    window = canvas.window(fit)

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

    return canvas.panels(fit, indices, ax, "scale", draw)


def plot_check(fit: Fit, indices: list[int], ax: Any, prob: float) -> Any:
    data, levels = fit.data, np.arange(1, 100) / 100

    def draw(ax: Axes, index: int) -> None:
        rows = np.flatnonzero((data.group == index) & (data.count > 0))
        ends, weights = calibration.spans(fit, rows), data.weight[rows]
        if len(rows):
            reach = calibration.band(weights.sum(), levels, prob)
            excess = calibration.shares_below(ends, weights, levels) - levels
            ax.fill_between(
                levels, -reach, reach, color=_GREY, lw=0, label=f"chance, {100 * prob:g}% band"
            )
            ax.plot(levels, excess, color=_BLUE, label="data")
            ax.plot(levels, np.where(np.abs(excess) > reach, excess, np.nan), ".-", color=_ORANGE)
        ax.axhline(0, color="0.5", lw=0.8)
        ax.set_xlim(0, 1)
        ax.margins(y=0.25)
        if index == indices[0]:
            canvas.legend(ax, fontsize="x-small", loc="upper center", ncols=2)

    return canvas.panels(
        fit, indices, ax, "excess of rows below", draw, "level of the fitted quantile"
    )


def plot_comparison(fit: Fit, pair: differences.Pair, prob: float) -> Any:
    x, cells = canvas.grid(fit, canvas.window(fit)), differences.cells(fit, pair, prob)
    first, second = ((fit.data.labels or ())[index] for index in pair)
    _, axes = plt.subplots(
        2, figsize=(6.4, 5), sharex=True, height_ratios=(3, 2), layout="constrained"
    )
    top, bottom = axes
    top.axhline(0, color="0.5", lw=0.8)
    top.fill_between(x, *differences.band(fit, pair, x, prob), color=_BLUE, alpha=0.25, lw=0)
    top.plot(x, differences.mean(fit, pair, x), color=_BLUE)
    top.set_title(
        canvas.wrapped(f"{first} less {second}, with a {100 * prob:g}% band", top),
        parse_math=False,
        fontsize="medium",
    )
    top.set(ylabel="difference in density", xlim=(x[0], x[-1]))
    start, end = (np.clip(cells[name], x[0], x[-1]) for name in ("start", "end"))
    colours = np.where(cells["lower"] > 0, _BLUE, np.where(cells["upper"] < 0, _ORANGE, _GREY))
    bottom.barh(cells["scale"], end - start, 0.9, start, color=colours, edgecolor="white", lw=0.4)
    depth = cells["scale"].max()
    bottom.set_xlabel(canvas.axis_label(fit.data.name, fit.data.unit), parse_math=False)
    bottom.set(ylabel="scale of cell", ylim=(depth + 0.5, 0.5), yticks=range(1, depth + 1))
    keys = {f"more in {first}": _BLUE, f"more in {second}": _ORANGE, "unclear": _GREY}
    handles = [
        Patch(color=colour, label=canvas.wrapped(text, top, 0.35)) for text, colour in keys.items()
    ]
    legend = bottom.figure.legend(
        handles=handles, loc="outside lower center", ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes
