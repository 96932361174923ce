"""The distinct rows that the likelihood sees: standardised, sorted, merged and perhaps binned."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data import binning, structure
from msm_jax._data.dataset import FINE, Dataset
from msm_jax._data.options import Options
from msm_jax._data.structure import Column

NUM_BINS = 384
LEAST_BINS = 16

_COPIES_PER_ROW = 40
"""Past this mean count, splitting a row's count at once is cheaper than visiting each copy."""

_FEWEST_TALLIED = 8192
_MAX_FINE_CELLS = 256
_FEWEST_FOR_PEAKS = 200


class Rows(NamedTuple):
    """Distinct standardised rows with positive counts, in a canonical order."""

    lower: np.ndarray
    upper: np.ndarray
    group: np.ndarray
    counts: np.ndarray

    def select(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(column[chosen] for column in self))


class Prepared(NamedTuple):
    data: Dataset
    rows: Rows
    bins: int
    """How many stand for the values; 0 if the likelihood is the data's own."""
    peaks: int
    """How many the data show beyond doubt."""


def prepare(data: Dataset, options: Options) -> Prepared:
    """The same rows whatever their order, and whether repeats are listed or counted."""
    # Heaps and censored rows keep their own intervals.
    narrow = data.exact & (data.width <= data.resolution) & (data.count > 0)
    values, counts = data.distinct(narrow)
    below = np.concatenate([[0], np.cumsum(counts)])
    column = Column(*_cells(data, values), below)
    peaks = structure.count_peaks(column) if below[-1] > _FEWEST_FOR_PEAKS else 0
    size = _num_bins(options)
    if size and len(values) > size and (options.bins != "auto" or below[-1] > _FEWEST_TALLIED):
        firsts = binning.first_rows(column, size)
        rows = _joined(_binned(data, narrow, values[firsts], column, firsts), _rows(data, ~narrow))
        if options.bins != "auto" or is_tallied(rows):
            return Prepared(data, rows, len(firsts), peaks)
    return Prepared(data, _spread_if_fine(data, _merge(_rows(data, slice(None)))), 0, peaks)


def is_tallied(rows: Rows) -> bool:
    return int(rows.counts.sum()) > max(_FEWEST_TALLIED, _COPIES_PER_ROW * len(rows.counts))


def _num_bins(options: Options) -> int:
    if isinstance(options.bins, str) and options.bins == "auto":
        # The other allocations are ways to visit each value.
        return NUM_BINS if options.allocation == "auto" else 0
    bins = 0 if options.bins is None else options.bins
    if not isinstance(bins, Integral) or not (bins == 0 or int(bins) >= LEAST_BINS):
        raise ValueError(
            f"bins must be 'auto', a whole number from {LEAST_BINS} up, or None for the exact "
            f"likelihood, but got {bins!r}. For a histogram, pass msm.Intervals with weights=."
        )
    return int(bins)


def _cells(data: Dataset, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if data.resolution:
        return data.standard_span(values - data.resolution / 2, values + data.resolution / 2)
    standard = data.scaling.standardise(values)
    return standard, standard


def _rows(data: Dataset, chosen: Any) -> Rows:
    return Rows(*data.spans(chosen), data.group[chosen], data.count[chosen])


def _binned(
    data: Dataset, narrow: np.ndarray, starts: np.ndarray, column: Column, firsts: np.ndarray
) -> Rows:
    """A bin runs from its least value to its greatest, and all the groups share it."""
    ends, size, groups = np.append(firsts, len(column.lower)), len(firsts), data.num_groups
    counts = np.diff(column.below[ends])
    if groups > 1:
        cell = np.searchsorted(starts, data.lower[narrow], "right") - 1 + size * data.group[narrow]
        counts = np.bincount(cell, data.count[narrow], groups * size).astype(np.int64)
    lower, upper = (
        np.tile(column.lower[firsts], groups),
        np.tile(column.upper[ends[1:] - 1], groups),
    )
    return Rows(lower, upper, np.repeat(np.arange(groups), size), counts)


def _joined(*parts: Rows) -> Rows:
    return _merge(Rows(*map(np.concatenate, zip(*parts, strict=True))))


def _merge(rows: Rows) -> Rows:
    rows = rows.select(rows.counts > 0)
    rows = rows.select(np.lexsort((rows.group, rows.upper, rows.lower)))
    changed = np.any([column[1:] != column[:-1] for column in rows[:3]], axis=0)
    starts = np.flatnonzero(np.append(True, changed))
    return rows.select(starts)._replace(counts=np.add.reduceat(rows.counts, starts))


def _spread_if_fine(data: Dataset, rows: Rows) -> Rows:
    unit = data.resolution / data.scaling.scale
    if not 0 < unit < FINE or is_tallied(rows):
        return rows
    rounded = (rows.upper - rows.lower <= 1.01 * unit) & (rows.upper > rows.lower)
    if rounded.sum() <= _MAX_FINE_CELLS:
        return rows
    # Too many cells for a table, and too narrow to matter: spread each one's values evenly in it.
    cells = rows.select(rounded)
    copies = cells.select(np.repeat(np.arange(len(cells.counts)), cells.counts))
    rank = np.arange(len(copies.counts)) - np.repeat(
        np.cumsum(cells.counts) - cells.counts, cells.counts
    )
    values = copies.lower + (copies.upper - copies.lower) * (rank + 0.5) / copies.counts
    spread = Rows(values, values, copies.group, np.ones_like(rank))
    return _joined(spread, rows.select(~rounded))
