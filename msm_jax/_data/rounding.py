"""Infer how values were rounded, from their ties.

With the kernels' variances learned, exact ties reward a kernel without limit for collapsing onto
them. An interval's probability is at most 1, so tied values are given intervals.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data import grids, inputs, scaling
from msm_jax._data.scaling import quantiles
from msm_jax._numerics.checks import listing

FINE = 0.01
"""Rounding below this share of the scale is far narrower than the kernels that data support."""

_MANY_TIED_VALUES = 5
_MANY_TIED_SHARE = 0.2
_LEAST_HEAP = 3


class Blend(NamedTuple):
    """Values whose ties are shared among L cells. The last three fields are (L, values)."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shares: np.ndarray


class Rounding(NamedTuple):
    """What was assumed."""

    unit: float = 0.0
    """The step of the even grid that all the exact values lie on, or 0."""
    heaps: tuple[float, ...] = ()
    uneven: str = ""
    """Any other cells, in words."""
    blend: Blend | None = None
    """Only the likelihood needs this. A row's own cell is its likeliest."""


def choose(
    values: np.ndarray,
    exact: np.ndarray,
    count: np.ndarray,
    resolution: Any,
    scale: float,
    robust: bool,
) -> tuple[Rounding, np.ndarray, np.ndarray]:
    """With the width of each row's cell, and the shift from its value to that cell's middle."""
    width, shift = np.zeros(len(values)), np.zeros(len(values))
    if not (isinstance(resolution, str) and resolution == "auto"):
        return *_as_given(resolution, exact), shift
    if not robust or not exact.any():
        return Rounding(), width, shift
    distinct, totals = scaling.distinct(
        *((x if exact.all() else x[exact]) for x in (values, count))
    )
    if totals.max() == 1:
        return Rounding(), width, shift
    unit = infer_resolution(distinct, totals)
    lower, upper, counts = map(np.array, zip(*grids.peel(distinct, totals, unit), strict=True))
    heaps = heap_widths(counts[0], unit, scale) * (unit < FINE * scale)
    widths = upper - lower
    widths[0] = np.maximum(unit, heaps)
    lower[0], upper[0] = distinct - widths[0] / 2, distinct + widths[0] / 2
    assumed = Rounding(unit, tuple(distinct[heaps > unit].tolist()))
    if len(counts) == 1 and not assumed.heaps:
        width[exact] = unit
        return assumed, width, shift
    rows = np.searchsorted(distinct, values[exact])
    likeliest = counts.argmax(0), np.arange(len(distinct))
    width[exact] = widths[likeliest][rows]
    if len(counts) == 1:
        return assumed, width, shift
    shift[exact] = (((lower + upper) / 2 - distinct)[likeliest] * (likeliest[0] > 0))[rows]
    shared = np.count_nonzero(counts, axis=0) > 1
    blend = Blend(
        distinct[shared], lower[:, shared], upper[:, shared], (counts / totals)[:, shared]
    )
    return assumed._replace(uneven=_in_words(widths, counts), blend=blend), width, shift


def _as_given(resolution: Any, exact: np.ndarray) -> tuple[Rounding, np.ndarray]:
    if np.ndim(resolution):
        width = inputs.as_column("resolution", resolution)
        inputs.check_length("resolution", len(width), len(exact))
        inputs.refuse_where("resolution", width < 0, "negative", "Give 0 for an exact value.")
        units = np.unique(width[exact]).tolist() or [0.0]
        uneven = f"as given: {listing(units, '{:g}'.format, 6)}" * (len(units) > 1)
        return Rounding(units[0], uneven=uneven), np.where(exact, width, 0.0)
    unit = 0.0 if resolution is None else resolution
    if not isinstance(unit, Real) or isinstance(unit, bool) or not 0 <= float(unit) < np.inf:
        raise ValueError(
            "resolution must be 'auto', the positive unit to which y was rounded, one such for "
            f"each row, or 0 for exact values, but got {resolution!r}."
        )
    return Rounding(float(unit)), np.where(exact, float(unit), 0.0)


def _in_words(widths: np.ndarray, counts: np.ndarray) -> str:
    parts = []
    for width, count in zip(widths[1:], counts[1:], strict=True):
        if (held := count > 0).any():
            ranks = np.ceil(count[held]).astype(int)
            low, middle, high = quantiles(width[held], ranks, np.array([0.2, 0.5, 0.8]))
            size = f"{middle:.3g}" if high < 1.6 * low else f"{low:.2g} to {high:.2g}"
            parts.append(f"{count.sum() / counts.sum():.0%} in cells of about {size}")
    return "uneven: " + ", ".join(parts)


def infer_resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """The step of an even grid of sorted distinct values, or 0 if their ties do not suggest one."""
    tied = counts > 1
    if not tied.any() or len(values) < 2:
        return 0.0
    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    typical = float(quantiles(nearest[tied], counts[tied] - 1, np.array([0.4]))[0])
    step = _lattice_step(gaps)
    # A common step can be an accident of printing, such as 1/60 to three decimals, so where many
    # values are tied their spacing has the last word. A few heaps alone are not rounding.
    widespread = tied.sum() >= max(_MANY_TIED_VALUES, _MANY_TIED_SHARE * len(values)) or tied.all()
    unit = typical if widespread and step < typical / 4 and _is_even(gaps, typical) else step
    return float(f"{unit:.6g}")


def _is_even(gaps: np.ndarray, unit: float) -> bool:
    multiples = gaps[gaps < 3.5 * unit] / unit
    misses = np.abs(multiples - np.maximum(np.round(multiples), 1)) > 0.1 * np.maximum(multiples, 1)
    return bool(misses.mean() < 0.15)


def _lattice_step(gaps: np.ndarray) -> float:
    """The largest step, down to a twelfth of the least gap, of which the gaps are multiples."""
    least = gaps.min()
    # Long gaps would multiply the error in the step, so the shortest ones decide.
    short = np.sort(gaps[gaps < 2000 * least])[:200]
    for parts in range(1, 13):
        multiples = short / least * parts
        if np.all(np.abs(multiples - np.round(multiples)) < 1e-3 + 2e-5 * multiples):
            return float(short.sum() / np.round(multiples).sum())
    return 0.0


def heap_widths(counts: np.ndarray, unit: float, scale: float) -> np.ndarray:
    """Interval widths for point masses among sorted distinct values; 0 for the other values.

    A point mass has several times the count of its neighbours, and more than chance would give
    under rounding to `unit`. The larger it is, the surer we are that it is real, and the narrower
    its interval.
    """
    candidates = np.flatnonzero(counts >= _LEAST_HEAP * (2 if unit else 1))
    heaps = candidates[counts[candidates] >= _LEAST_HEAP * grids.usual_counts(counts, candidates)]
    widths = np.zeros(len(counts))
    widths[heaps] = scale * np.clip(0.2 / counts[heaps], 0.002, 0.05)
    return widths
