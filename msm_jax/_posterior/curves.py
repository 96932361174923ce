"""Draw a density, cdf, survival function or hazard with its band, beside whatever is there."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msm_jax._data.dataset import Dataset
from msm_jax._data.scaling import quantiles
from msm_jax._posterior import canvas, summaries
from msm_jax._posterior.evaluate import central_interval
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law

_NAMES = {"pdf": "density", "cdf": "cumulative probability", "sf": "survival", "hazard": "hazard"}
_FEWEST_CELLS, _MOST_CELLS = 30, 600
_LEAST_LABELLED = 0.005
_SLIVER = 0.005
_FARTHEST = 8
"""In standardised units. A log would squeeze the prior's tail beyond there into a spike."""


def plot(
    fit: Fit, indices: list[int], ax: Any, of: str, prob: float, label: str | None, color: Any
) -> Any:
    def draw(ax: Axes, index: int) -> None:
        fresh = not ax.has_data()
        if fresh and ax.get_xscale() == "linear" and canvas.needs_logs(fit):
            ax.set(xscale="log", yscale="log" if of in ("pdf", "hazard") else "linear")
        logs = ax.get_xscale() == "log"
        window = canvas.window(fit, logs)
        if fresh and not logs and max(np.abs(window)) > 1e4:
            # Matplotlib spaces its ticks for short numbers.
            ax.locator_params("x", nbins=int(np.clip(ax.bbox.width / ax.figure.dpi * 1.4, 3, 8)))
        x, (mean, lower, upper) = _curve(fit, index, of, prob, window, logs)
        if ax.get_yscale() == "log" and of in ("pdf", "hazard"):
            # A band that dives where there are no data would take up the whole axis.
            lower = np.maximum(lower, mean / 30)
        else:
            ax.update_datalim([(x[0], 0)])
        # Unlabelled curves share one legend; a labelled one has a single entry.
        explain = fresh and label is None
        name = "posterior mean" if of != "hazard" else "predictive"
        (line,) = ax.plot(x, mean, color=color, label=name if explain else canvas.literal(label))
        band = f"{100 * prob:g}% band" if explain else None
        if fit.origin.is_calibrated:
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=band)
        line.sticky_edges.y.append(0)
        ax.update_datalim([(end, mean[0]) for end in window], updatey=False)
        line.sticky_edges.x.extend(window)
        if of == "pdf":
            _histogram(ax, fit, index, window, logs, None if explain else line.get_color())
        if of in ("pdf", "hazard"):
            mark_atoms(ax, fit, index, line.get_color(), window, of == "pdf")
        # Limits that the user has set stay, as Matplotlib's own plots leave them.
        ax.autoscale_view()
        if index == indices[0] and (explain or label is not None):
            canvas.legend(ax, fontsize="small" if len(indices) == 1 else "x-small")

    return canvas.panels(fit, indices, ax, _NAMES[of], draw)


def _curve(
    fit: Fit, index: int, of: str, prob: float, window: tuple[float, float], logs: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return points, and the estimate and its band at them; (3, points)."""
    data = fit.data
    x = (density_grid if of in ("pdf", "hazard") else canvas.grid)(fit, window, logs)

    def summarise(values: np.ndarray) -> np.ndarray:
        return np.vstack([values.mean(0), central_interval(values, prob)])

    if of == "hazard":
        # Past the last few of the data, a hazard is the prior's.
        size = max(data.weight[data.group == index].sum(), 30) if len(data.count) else 300
        x = x[x <= max(summaries.quantile(fit, index, 1 - 3 / size), x[1])]
        band = summaries.band(fit, index, x, prob, of)
        return x, np.vstack([np.exp(summaries.log_curve(fit, index, x, of)), band])
    rounded = data.exact & data.informative
    if of != "pdf" or not (unit := data.resolution) or not rounded.any():
        return x, summaries.of_draws(fit, index, x, summarise, of)
    # The data say nothing of f within a cell, so we draw its means over cells.
    if (count := (x[-1] - x[0]) / unit) > _FEWEST_CELLS:
        origin, ends = data.lower[rounded][0], x[[0, -1]]
        x = np.linspace(ends[0], ends[1], int(2 * count)) if count < _MOST_CELLS else x
        x = origin + unit * np.unique(np.round((x - origin) / unit))
        x = x[(x >= ends[0] - 1e-9 * unit) & (x <= ends[1] + 1e-9 * unit)]

    def means(laws: Law, *ends: np.ndarray) -> np.ndarray:
        return summarise(np.exp(laws.log_likelihood(*ends)))

    cells = np.clip([x - unit / 2, x + unit / 2], *data.preparation.cell_limits)
    return x, fit.each_draw(index, (), means, *cells)


def density_grid(fit: Fit, window: tuple[float, float], logs: bool = False) -> np.ndarray:
    """Return points within the bounds, and short of the sliver beside any that a map opens."""
    x, chosen = canvas.grid(fit, window, logs), fit.data.preparation
    low, high = chosen.transform.interior(np.array(chosen.edges))
    x = x[(x >= low) & (x <= high)]
    if chosen.transform.kind == "log" and not logs:
        # A pole beside the log's own zero would take up the whole axis.
        x = x[np.abs(x - chosen.transform.pivot) > _SLIVER * (window[1] - window[0])]
    return x[chosen.standardise(x) > -_FARTHEST] if chosen.transform.ends[0] == low else x


def mark_atoms(
    ax: Axes, fit: Fit, index: int, color: Any, window: tuple[float, float], labelled: bool = True
) -> None:
    """Draw a stem for each mass, whose height is its probability as a share of the axes.

    On a logarithmic axis, a mass at zero stands at the left end.
    """
    masses, atoms = fit.chances(index).mean(0), fit.data.preparation.atoms
    for number in np.argsort(-masses):
        x, mass = max(atoms[number], window[0]), masses[number]
        height = 0.25 + 0.6 * mass
        if mass >= _LEAST_LABELLED or len(atoms) == 1:
            ax.axvline(x, 0, height, color=color, marker="o", markevery=[1], clip_on=False)
            if labelled:
                _label_atom(
                    ax,
                    f"{100 * mass:.{2 + int(mass > 0.99)}g}% at {atoms[number]:g}",
                    x,
                    height,
                    color,
                )


def _label_atom(ax: Axes, text: str, x: float, height: float, color: Any) -> None:
    # The label rises until it is clear of the others, and is left out if the axes are full.
    low, high = ax.dataLim.intervalx
    side, earlier = 1 if x < (low + high) / 2 else -1, list(ax.texts)
    label = ax.annotate(
        text,
        (x, height),
        (6 * side, 4),
        ax.get_xaxis_transform(),
        "offset points",
        ha="left" if side > 0 else "right",
        color=color,
        fontsize="small",
        bbox={"color": "white", "alpha": 0.7, "pad": 1},
    )
    ax.autoscale_view()
    # The layout may yet shrink the axes, so we leave a margin.
    boxes = [other.get_window_extent().expanded(1.3, 1.4) for other in earlier]
    while label.get_window_extent().count_overlaps(boxes):
        label.xyann = (6 * side, label.xyann[1] + 4)
    if label.get_window_extent().y1 > ax.bbox.y1:
        label.remove()


def _histogram(
    ax: Axes, fit: Fit, index: int, window: tuple[float, float], logs: bool, tint: Any
) -> None:
    # Intervals are spread over the bars they meet; open ones are marked at their end.
    data = fit.data
    rows = (data.group == index) & (data.count > 0)
    total = data.weight[rows].sum()
    rows &= ~data.at_atom
    if not rows.any():
        return
    lower, upper, count = data.lower[rows], data.upper[rows], data.weight[rows]
    finite, exact = np.isfinite(upper - lower), lower == upper
    size, name = count.sum(), "data" if data.errors is None else "readings"
    if data.windows is not None:
        count, total = _per_window(fit, index, rows), 1.0
        # A row that few windows could see stands for many, and needs a wide bar.
        size, name = (
            1 / max(np.sum(count[finite] ** 2), 1 / size),
            "data, reweighted for truncation",
        )
    edges, starts, ends = (
        _bar_edges(data, lower[finite], upper[finite], size, window, logs),
        lower,
        upper,
    )
    if data.preparation.rounding.uneven:
        # Each value covers its cell, short of any that lies outside the data.
        reach = data.shift[rows] + data.width[rows] * [[-0.5], [0.5]]
        extremes = data.representatives()[0].min(), data.representatives()[0].max()
        starts, ends = np.where(exact, np.clip(lower + reach, *extremes), [lower, upper])
    turns: tuple[float, ...] = (0.0,)
    if period := data.preparation.period:
        # A cell across the join has a part at each end.
        half, turns = data.width[rows] / 2 * (starts == ends), (-period, 0.0, period)
        starts, ends = starts - half, ends + half
    mass = sum(_spread(edges + x, starts[finite], ends[finite], count[finite]) for x in turns)
    label = name if finite.all() or data.windows is not None else f"{name}, less open intervals"
    style = {"color": "0.85", "label": label} if tint is None else {"color": tint, "alpha": 0.12}
    ax.stairs(mass / total / np.diff(edges), edges, fill=True, lw=0, zorder=0.5, **style)
    if not finite.all():
        marks = np.unique(np.where(np.isinf(lower), upper, lower)[~finite])
        marks = marks[(marks >= window[0]) & (marks <= window[1])]
        style = {"color": "0.3", "label": "censored at"} if tint is None else {"color": tint}
        place = ax.get_xaxis_transform()
        ax.plot(marks, 0 * marks, "|", transform=place, clip_on=False, **style)
    if hidden := int(data.count[rows][finite & ((upper < window[0]) | (lower > window[1]))].sum()):
        earlier = sum(text.get_text().endswith("the axis") for text in ax.texts)
        where: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "fontsize": "small"}
        ax.text(
            1, 0.12 + 0.06 * earlier, f"{hidden:,} beyond the axis", color=tint or "0.4", **where
        )


def _per_window(fit: Fit, index: int, rows: np.ndarray) -> np.ndarray:
    """Return the share of the law that each truncated row stands for.

    That is its weight over the number of values that were watched for at its place. A row whose
    window has the chance P watched 1 / P of them, or fewer once it was censored.
    """
    data, law = fit.data, fit.thinned(100).predictive(index)
    assert data.windows is not None
    (low, high), lower, upper = data.windows[:, rows], data.lower[rows], data.upper[rows]
    censored = np.isinf(upper)
    tails = np.exp([law.logsf(x) for x in (low, high, lower)])
    watched = data.weight[rows] / np.maximum(tails[0] - tails[1], 1e-12)
    lost = censored * data.weight[rows] / np.maximum(tails[2], 1e-12)
    places = np.concatenate([low, np.nextafter([high, lower], np.inf).ravel()])
    order = np.argsort(places)
    totals = np.cumsum(np.concatenate([watched, -watched, -lost])[order])
    middles = np.where(np.isfinite(upper - lower), (lower + upper) / 2, low)
    return data.weight[rows] / totals[np.searchsorted(places[order], middles, "right") - 1]


def _bar_edges(
    data: Dataset,
    lower: np.ndarray,
    upper: np.ndarray,
    size: float,
    window: tuple[float, float],
    logs: bool,
) -> np.ndarray:
    bars, exact = int(np.clip(3 * math.sqrt(size), 10, 100)), lower == upper
    if len(lower) and not exact.any() and len(ends := np.union1d(lower, upper)) <= 200:
        return ends
    if data.preparation.rounding.uneven and not logs:
        widest = quantiles(data.width, data.count, np.array([0.75]))[0]
        bars = int(np.clip((window[1] - window[0]) / max(widest, 1e-300), min(bars, 24), bars))
    low, high = np.clip(window, *data.preparation.edges)
    edges = np.geomspace(low, high, bars // 2 + 1) if logs else np.linspace(low, high, bars + 1)
    if data.resolution > 0.05 * (edges[1] - edges[0]) and exact.any():
        # Bars that straddle rounding cells would show a comb that is not in the data.
        step = data.resolution * math.ceil((edges[1] - edges[0]) / data.resolution)
        anchor = lower[exact].min() - data.resolution / 2
        steps = np.floor((edges - anchor) / step)
        steps = np.append(steps, steps[-1] + 1)
        edges = np.unique(np.clip(anchor + step * steps, *data.preparation.edges))
    return edges[edges > 0] if logs else edges


def _spread(
    edges: np.ndarray, lower: np.ndarray, upper: np.ndarray, count: np.ndarray
) -> np.ndarray:
    exact = lower == upper
    mass = np.histogram(lower[exact], edges, weights=count[exact])[0].astype(float)
    start, length, count = lower[~exact], (upper - lower)[~exact], count[~exact]
    return mass + np.diff([count @ np.clip((edge - start) / length, 0, 1) for edge in edges])
