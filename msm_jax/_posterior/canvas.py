"""Where a picture looks, and its panels."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from msm_jax._data import scaling
from msm_jax._data.reading import containers
from msm_jax._posterior import summaries
from msm_jax._posterior.fit import Fit

_MAX_PANELS = 100
_NO_WIDTH = "\u200b"

_SKEW_FOR_LOGS = 25
"""Of the 97.5% quantile to the median. Past it, half the data would share a sliver of the axis."""


def needs_logs(fit: Fit) -> bool:
    values, counts = fit.data.representatives()
    if (
        not len(values)
        or fit.data.preparation.period
        or min([values.min(), *fit.data.preparation.atoms]) < 0
    ):
        return False
    levels = np.array([0.05, 0.5, 0.975])
    low, middle, high = scaling.quantiles(values, counts, levels)
    return bool(low > 0 and high > _SKEW_FOR_LOGS * middle)


def window(fit: Fit, logs: bool = False) -> tuple[float, float]:
    """Return the range of the data, less outliers that would squeeze the rest into a sliver."""
    (values, counts), chosen = fit.data.representatives(), fit.data.preparation
    atoms, levels = np.array(chosen.atoms), np.array([0, 0.025, 0.975, 1])
    if chosen.period:
        return chosen.edges
    if logs and (positive := (shown := np.append(values, atoms)) > 0).any():
        ends = np.log([shown[positive].min(), shown.max()])
        least, most = np.exp(ends + 0.01 * (np.ptp(ends) + 0.1) * np.array([-1, 1]))
        return max(least, chosen.support[0]), min(most, chosen.support[1])
    if len(np.union1d(values[:100], atoms)) > 1 or (len(values) and np.ptp(values)):
        tally = (values, counts) if len(values) else (atoms, np.ones(len(atoms), int))
        least, low, high, most = scaling.quantiles(*tally, levels)
    else:
        inner = np.clip(levels, 0.005, 0.995)
        each = [summaries.quantile(fit, index, inner) for index in fit.indices(None)]
        (least, low), (high, most) = np.min(each, 0)[:2], np.max(each, 0)[2:]
    if high > low:
        least, most = max(least, low - (high - low)), min(most, high + (high - low))
    least, most = min([least, *atoms]), max([most, *atoms])
    margin = 0.08 * (most - least)
    low, high = np.clip([least - margin, most + margin], *chosen.edges)
    # A stem keeps clear of the axis.
    return min([low, *atoms - margin / 4]), max([high, *atoms + margin / 4])


def grid(fit: Fit, ends: tuple[float, float], logs: bool = False) -> np.ndarray:
    """Return even points, with more where the data are dense, and on both sides of each jump.

    None lies on a point mass.
    """
    (values, counts), chosen = fit.data.representatives(), fit.data.preparation
    dense: Any = scaling.quantiles(values, counts, np.linspace(0, 1, 128)) if len(values) else []
    even = np.geomspace(*ends, 256) if logs else np.linspace(*ends, 256)
    jumps = np.nextafter(np.array([*chosen.atoms, *chosen.edges])[:, None], [-np.inf, np.inf])
    x = np.setdiff1d(np.concatenate([even, dense, jumps.ravel()]), chosen.atoms)
    return x[(x >= ends[0]) & (x <= ends[1])]


def axis_label(name: str, unit: str) -> str:
    return (name or "value") + f" ({unit})" * (unit not in ("", containers.DIMENSIONLESS))


def wrapped(label: Any, ax: Axes, share: float = 1.0) -> str:
    """Return a label in lines that fit a share of the axes. A letter is about 0.085 inches wide."""
    letters = max(int(share * ax.bbox.width / ax.figure.dpi / 0.085), 12)
    return "\n".join(textwrap.fill(line, letters) for line in str(label).splitlines())


def literal(label: Any) -> str | None:
    """Return a label that a legend will neither read as maths nor leave out for its underscore."""
    if label is None:
        return None
    text = str(label).replace("$", r"\$")
    return _NO_WIDTH * text.startswith("_") + text


def legend(ax: Axes, **look: Any) -> None:
    """Draw the legend, with each `literal` label as it was given."""
    for text in ax.legend(frameon=False, **look).get_texts():
        if (shown := text.get_text()).startswith(_NO_WIDTH) or "$" not in shown.replace(r"\$", ""):
            text.set(text=shown.removeprefix(_NO_WIDTH).replace(r"\$", "$"), parse_math=False)


def new_axes(count: int, columns: int, size: tuple[float, float], sharex: bool = False) -> Any:
    """Make a flat array of axes, on a new figure."""
    shape = math.ceil(count / columns), columns
    _, table = plt.subplots(
        *shape, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    for unused in table.flat[count:]:
        unused.remove()
    return table.ravel()[:count]


def panels(
    fit: Fit,
    indices: list[int],
    ax: Any,
    ylabel: str,
    draw: Callable[[Axes, int], None],
    xlabel: str = "",
) -> Any:
    count = len(indices)
    if count > _MAX_PANELS:
        raise ValueError(f"{count} groups are too many panels for one figure; pass group=.")
    columns = math.ceil(math.sqrt(count)) if count > 3 else count
    if ax is None:
        rows = math.ceil(count / columns)
        size = (6.4, 3.8) if count == 1 else (0.6 + 2.7 * columns, 0.5 + 2.1 * rows)
        ax = new_axes(count, columns, size, sharex=True)
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes for {count} groups; pass one each, or group=.")
    names = [wrapped(label, axes[0]) for label in fit.data.labels or ()]
    for number, (panel, index) in enumerate(zip(axes, indices, strict=True)):
        if names and not panel.has_data() and not panel.get_title():
            panel.set_title(names[index], parse_math=False, fontsize="medium")
        elif names and panel.get_title() in set(names) - {names[index]}:
            panel.set_title("")
        draw(panel, index)
        panel.spines[["top", "right"]].set_visible(False)
        if number % columns == 0 and not panel.get_ylabel():
            panel.set_ylabel(ylabel)
        if number + columns >= count:
            panel.tick_params(labelbottom=True)
            if not panel.get_xlabel():
                panel.set_xlabel(
                    xlabel or axis_label(fit.data.name, fit.data.unit), parse_math=False
                )
    return axes[0] if count == 1 else axes
