"""Draw a density that changes with covariates: along one of them, or at some rows."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from scipy.special import ndtri

from msm_jax._data.reading import labels
from msm_jax._numerics.checks import listing
from msm_jax._posterior import calibration, canvas, curves, summaries
from msm_jax._posterior.evaluate import central_interval
from msm_jax._regression.data import tables
from msm_jax._regression.data.tables import Covariate, Table
from msm_jax._regression.posterior.fit import RegressionFit

_LEVELS, _MOST_BINS, _LEAST_IN_BIN = (0.1, 0.5, 0.9), 10, 60
_STEPS, _HEIGHTS = 64, 160
_DRAWS_FOR_BANDS, _DRAWS_FOR_SHADE, _DRAWS_FOR_DOTS = 240, 120, 16
_MOST_PANELS, _MOST_CURVES, _MOST_DOTS = 12, 12, 3000


def plot(
    fit: RegressionFit,
    along: Any,
    covariates: Any,
    ax: Any,
    of: str,
    prob: float,
    label: Any,
    color: Any,
    quantiles: Any,
) -> Any:
    found = fit.data.covariates
    if quantiles is not None and along is None and covariates is not None:
        raise ValueError("quantiles= draws curves along a covariate, so pass along= too.")
    if along is None and covariates is not None:
        return _at_rows(fit, found.table, fit.place(None, covariates), ax, of, prob, label, color)
    if of != "pdf":
        raise ValueError(f"To draw of={of!r}, pass some rows as covariates=, and no along=.")
    levels = np.unique(summaries.as_levels(_LEVELS if quantiles is None else quantiles))
    if not 0 < len(levels) <= _MOST_CURVES or levels[0] == 0 or levels[-1] == 1:
        raise ValueError(f"quantiles must hold 1 to {_MOST_CURVES} levels between 0 and 1.")
    chosen, axes = _chosen(fit, along, ax)
    held = _held(found.table, covariates)
    for panel, number in zip(axes, chosen, strict=True):
        _along(panel, fit, found.table, number, held, levels, prob, label, color)
    if label is not None or not axes[0].get_legend():
        # Above the panel, since the data may fill all of it.
        size, columns = ("small", 3) if len(axes) == 1 else ("x-small", 2)
        look = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0}
        canvas.legend(axes[0], fontsize=size, ncols=columns, **look)
    return axes[0] if len(axes) == 1 else axes


def plot_check(fit: RegressionFit, along: Any, ax: Any, prob: float) -> Axes:
    """Draw the shares of the rows below three fitted quantiles, in bins of one covariate."""
    ((number,), (ax,)), data, levels = _chosen(fit, along, ax), fit.data, np.array(_LEVELS)
    table = data.covariates.table
    rows = np.flatnonzero((data.count > 0) & ~np.isnan(table.values[:, number]))
    seen, weights, ends = (
        table.values[rows, number],
        data.weight[rows],
        calibration.spans(fit, rows),
    )
    categories, count = (
        table.covariates[number].categories,
        np.clip(len(rows) // _LEAST_IN_BIN, 2, _MOST_BINS),
    )
    cuts = np.quantile(seen, np.arange(1, count) / count)
    few = categories is not None or len(np.unique(seen)) <= count
    bins = np.unique(seen if few else np.searchsorted(cuts, seen), return_inverse=True)[1]
    members = [bins == own for own in range(bins.max() + 1)]
    x, sizes = np.array([(np.median(seen[own]), weights[own].sum()) for own in members]).T
    shares = np.array(
        [calibration.shares_below(ends[:, own], weights[own], levels) for own in members]
    )
    # The band holds for all the points at once.
    sds = ndtri(1 - (1 - prob ** (1 / shares.size)) / 2) * np.sqrt(
        levels * (1 - levels) / sizes[:, None]
    )
    for level, own, reach in zip(levels, shares.T, sds.T, strict=True):
        line = ax.plot(x, own, "o" if categories else "o-", ms=4, label=f"{level:.0%} quantile")[0]
        low, high = np.clip([level - reach, level + reach], 0, 1)
        ax.vlines(x, low, high, color=line.get_color(), alpha=0.25, lw=7)
        ax.axhline(level, color=line.get_color(), lw=0.6)
    ax.vlines([], [], [], color="0.8", lw=7, label=f"chance, {100 * prob:g}% band")
    ax.set(ylabel="share of rows below", ylim=(-0.02, 1.02))
    _label_covariate(ax, table, number, x if categories else None)
    canvas.legend(
        ax, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0
    )
    return ax


def _chosen(fit: RegressionFit, along: Any, ax: Any) -> tuple[list[int], np.ndarray]:
    """Return the numbers of the covariates to draw along, and the axes for each."""
    found = fit.data.covariates
    names = found.table.names
    chosen = [number for number, basis in enumerate(found.bases) if len(basis.table)] or [0]
    if along is not None:
        if isinstance(name := labels.plain(along), list | np.ndarray) or name not in names:
            raise ValueError(f"along={along!r} is unknown; pass one of {listing(names)}.")
        chosen = [names.index(name)]
    if len(chosen) > _MOST_PANELS:
        raise ValueError(f"Pass along= as one of the {len(names)} covariates: {listing(names)}.")
    axes = _panels(len(chosen)) if ax is None else np.ravel(ax)
    if len(axes) != len(chosen):
        raise ValueError(f"ax holds {len(axes)} axes for {len(chosen)} covariates; pass along=.")
    return chosen, axes


def _panels(count: int) -> np.ndarray:
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    size = (6.4, 4.2) if count == 1 else (0.6 + 3.4 * columns, 0.3 + 2.8 * rows)
    return canvas.new_axes(count, columns, size)


def _held(table: Table, given: Any) -> np.ndarray:
    """Return (p,) values: those given, and else the median or the commonest category."""
    typical = {}
    for (name, categories), column in zip(table.covariates, table.values.T, strict=True):
        x = column[~np.isnan(column)]
        middle = np.quantile(x, 0.5, method="lower")
        typical[name] = (
            middle if categories is None else categories[np.bincount(x.astype(int)).argmax()]
        )
    if isinstance(given, dict) and (unknown := [name for name in given if name not in typical]):
        raise ValueError(
            f"covariates has {listing(unknown)}, but the fit has {listing(table.names)}."
        )
    row = typical if given is None else typical | given if isinstance(given, dict) else given
    if (values := tables.match(table, row)).size != len(typical):
        raise ValueError("With along=, covariates must be one row: the values to hold the rest at.")
    return values.ravel()


def _along(
    ax: Axes,
    fit: RegressionFit,
    table: Table,
    number: int,
    held: np.ndarray,
    levels: np.ndarray,
    prob: float,
    label: Any,
    color: Any,
) -> None:
    categories, seen = table.covariates[number].categories, table.values[:, number]
    seen = seen[~np.isnan(seen)]
    fresh, distinct = not ax.has_data(), np.unique(seen)
    discrete = categories is not None or len(distinct) <= 2
    x = distinct if discrete else _grid(seen, len(fit.data.covariates.bases[number].table))
    rows = np.where(np.arange(len(held)) == number, x[:, None], held)
    few = fit.thinned(_DRAWS_FOR_BANDS)
    draws = summaries.quantile_draws(few, rows, levels[:, None]).reshape(-1, len(levels), len(x))
    (lower, upper), middle = (
        central_interval(draws, prob),
        summaries.quantile(few, rows, levels[:, None]),
    )
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    others = [f"{100 * level:g}%" for level in levels if level != 0.5]
    words = " and ".join(filter(None, [", ".join(others[:-1]), *others[-1:]]))
    names: dict[float, Any] = (
        {levels[levels != 0.5].max(initial=0): words, 0.5: "median"} if fresh else {}
    )
    names = names if label is None else {levels[len(levels) // 2]: canvas.literal(label)}
    for i, level in enumerate(levels):
        look: dict[str, Any] = {
            "ls": "-" if level == 0.5 else "--",
            "color": color,
            "label": names.get(level),
        }
        ends = (x[:, None] + gap * np.array([-0.4, 0.4, np.nan])).ravel() if discrete else x
        curve, *band = (np.repeat(y[i], 3 if discrete else 1) for y in (middle, lower, upper))
        color = ax.plot(ends, curve, **look)[0].get_color()
        text = f"{100 * prob:g}% bands" if fresh and label is None and level == levels[-1] else None
        ax.fill_between(ends, band[0], band[1], color=color, alpha=0.25, lw=0, label=text)
    if fresh:
        low, high = lower.min(), upper.max()
        places, y = _dots(fit, table, number, held)
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(y)) * gap * discrete
        shown = (y > low - 1.5 * (high - low)) & (y < high + 1.5 * (high - low))
        text = "data" if len(held) == 1 else "data, the others held"
        text += f" ({np.sum(~shown)} off the axis)" * (not shown.all())
        size = np.clip(3000 / max(len(y), 1), 1.5, 10)
        ax.scatter((places + jitter)[shown], y[shown], size, "0.15", alpha=0.5, lw=0, label=text)
        _shade(ax, fit, rows, x, 0.4 * gap * discrete)
        ax.set_ylabel(canvas.axis_label(fit.data.name, fit.data.unit), parse_math=False)
    _label_covariate(ax, table, number, x if discrete else None)


def _label_covariate(ax: Axes, table: Table, number: int, x: np.ndarray | None) -> None:
    """Name the axis, unless it has a name, and put a tick at each of any values `x`."""
    name, categories = table.covariates[number]
    if not ax.get_xlabel():
        title = str(name) if table.named else f"covariate {name}"
        ax.set_xlabel(canvas.axis_label(title, table.units[number]), parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
    if x is not None:
        ticks = [str(categories[int(value)]) if categories else f"{value:g}" for value in x]
        # A letter is about 0.09 inches wide.
        room = ax.bbox.width / ax.figure.dpi / len(x)
        slanted: Any = {
            "rotation": 90 if room < 0.25 else 35,
            "ha": "right",
            "rotation_mode": "anchor",
        }
        crowded = 0.09 * max(map(len, ticks)) > room
        ax.set_xticks(x, ticks, parse_math=False, **slanted if crowded else {})


def _grid(seen: np.ndarray, num_columns: int) -> np.ndarray:
    """Return a grid that is half even, and half where the data are. Oscillations get more."""
    count = max(_STEPS // 2 - 1, 2 * num_columns) + 1
    even = np.linspace(seen.min(), seen.max(), count)
    return np.union1d(even, np.quantile(seen, np.linspace(0, 1, count)))


def _dots(
    fit: RegressionFit, table: Table, number: int, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick uncensored rows. Each keeps its quantile as its other covariates go to `held`."""
    data = fit.data
    rows = np.flatnonzero(np.isfinite(data.upper - data.lower) & (data.count > 0))
    rows = rows[~np.isnan(table.values[rows, number])]
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_DOTS]
    values, y = table.values[rows], data.lower[rows] + (data.upper - data.lower)[rows] / 2
    if len(held) > 1:
        few = fit.thinned(_DRAWS_FOR_DOTS)
        levels = np.clip(np.exp(summaries.log_curve(few, values, y, "cdf")), 1e-6, 1 - 1e-6)
        moved = np.where(np.arange(len(held)) == number, values, held)
        y = np.where(data.at_atom[rows], y, summaries.quantile(few, moved, levels))
    return values[:, number], y


def _shade(
    ax: Axes, fit: RegressionFit, rows: np.ndarray, x: np.ndarray, half_width: float
) -> None:
    """Shade the density at each x, relative to its peak there."""
    limits = ax.get_xlim(), ax.get_ylim()
    low, high = np.clip(limits[1], *fit.data.preparation.support)
    edges = np.linspace(low, high, _HEIGHTS + 1)
    cdf = summaries.of_draws(
        fit.thinned(_DRAWS_FOR_SHADE), rows, edges[:, None], lambda x: x.mean(0), "cdf"
    )
    masses = np.maximum(np.diff(cdf, axis=0), 0)
    # A point mass would leave all else white, and its dots show it.
    masses[np.histogram(fit.data.preparation.atoms, np.nextafter(edges, np.inf))[0] > 0] = 0
    masses /= np.maximum(masses.max(0), 1e-30)
    greys = LinearSegmentedColormap.from_list("density", [to_rgba("0.62", 0), to_rgba("0.62", 1)])
    look: dict[str, Any] = {
        "cmap": greys,
        "vmin": 0,
        "vmax": 1,
        "zorder": 0.5,
        "aspect": "auto",
        "origin": "lower",
    }
    if half_width:
        for place, column in zip(x, masses.T, strict=True):
            ax.imshow(
                column[:, None],
                extent=(place - half_width, place + half_width, edges[0], edges[-1]),
                **look,
            )
    else:
        fine = np.array([np.interp(np.linspace(x[0], x[-1], 400), x, row) for row in masses])
        ax.imshow(fine, extent=(x[0], x[-1], edges[0], edges[-1]), **look)
    ax.fill_between([], [], color="0.75", lw=0, label="density")
    ax.set_xlim(limits[0], auto=True)
    ax.set_ylim(limits[1], auto=True)


def _at_rows(
    fit: RegressionFit,
    table: Table,
    place: Any,
    ax: Any,
    of: str,
    prob: float,
    label: Any,
    color: Any,
) -> Any:
    rows = place.reshape(-1, place.shape[-1])
    if not 0 < len(rows) <= _MOST_CURVES:
        raise ValueError(f"plot draws 1 to {_MOST_CURVES} rows, but got {len(rows)}. Use along=.")
    varied = [j for j, column in enumerate(rows.T) if len(np.unique(column)) > 1]
    entries = {j: _entries(table.covariates[j], rows[:, j]) for j in varied}
    for number, plain in enumerate(fit.plain_fits(rows)):
        parts = [str(label)] * (label is not None) + [entries[j][number] for j in varied]
        text = ", ".join(parts) or None
        ax = curves.plot(plain, [0], ax, of, prob, text, color)
    return ax


def _entries(covariate: Covariate, values: np.ndarray) -> list[str]:
    """Return "name=value" for each, with the fewest digits that tell them apart."""
    name, categories = covariate
    if categories is not None:
        return [f"{name}={x if np.isnan(x) else categories[int(x)]}" for x in values]
    whole = len(f"{np.nanmax(np.abs(values)):.0f}")
    for digits in range(max(3, whole if whole < 10 else 0), 18):
        texts = [f"{name}={value:.{digits}g}" for value in values]
        if len(set(texts)) == len(np.unique(values)):
            break
    return texts
