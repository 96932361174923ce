"""The distinct rows that the likelihood sees: standardised, sorted, merged and perhaps binned."""

from numbers import Integral
from typing import NamedTuple

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options
from msm_jax._data.packing import binning, pseudo_sample, structure
from msm_jax._data.packing.structure import Column
from msm_jax._data.rounding import FINE, LEAST_COLLAPSING
from msm_jax.gibbs._observations import LARGE, SMALL

NUM_BINS = 384
LEAST_BINS = 16

_COPIES_PER_ROW = 40
"""Past this mean count, splitting a row's count at once is cheaper than visiting each copy."""

_MAX_FINE_CELLS = 128


class Rows(NamedTuple):
    """Distinct standardised rows with positive counts, in a canonical order."""

    lower: np.ndarray
    upper: np.ndarray
    group: np.ndarray
    counts: np.ndarray

    def select(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(column[chosen] for column in self))

    def share_between_groups(self) -> float:
        """Return the share of the variance that the groups' means explain, outliers aside."""
        values = (np.clip(self.lower, -3, 3) + np.clip(self.upper, -3, 3)) / 2
        values -= np.average(values, weights=self.counts)
        sums, sizes = (np.bincount(self.group, x * self.counts) for x in (values, 1))
        return float((sums**2 / np.maximum(sizes, 1)).sum() / max(self.counts @ values**2, 1e-9))


class Packed(NamedTuple):
    data: Dataset
    rows: Rows
    peaks: int
    """How many the data show beyond doubt."""
    windows: Rows | None = None
    """Those of truncated rows, with the number that each let through."""
    errors: np.ndarray | None = None
    """The standardised sd of each row's error."""


def of(data: Dataset, options: Options) -> Packed:
    """Return the same rows whatever their order, and whether repeats are listed or counted."""
    seen = pseudo_sample.of(data)
    narrow, values, column = _sorted_column(seen)
    peaks, size, below = _peaks(column), num_bins(options), column.below
    if size and len(values) > size and (options.bins != "auto" or below[-1] > LARGE):
        others = _rows(seen, ~narrow)
        # A few rows of their own take the place of bins, and so keep to the usual program.
        if options.bins == "auto" and (apart := len(merged(others).counts)) <= size // 8:
            size -= apart
        firsts = binning.first_rows(column, size)
        rows = _joined(_binned(seen, narrow, values[firsts], column, firsts), others)
        if options.bins != "auto" or is_binned(rows):
            return Packed(data.prepared(bins=len(firsts)), rows, peaks)
    rounded, censored = (merged(_rows(seen, x)) for x in (seen.exact, ~seen.exact))
    if not is_binned(rows := _joined(rounded, censored)):
        rows = _joined(_spread_if_fine(rounded), censored)
    return Packed(data, rows, peaks)


def count_peaks(data: Dataset) -> int:
    """Return how many peaks the data show beyond doubt."""
    return _peaks(_sorted_column(data)[2])


def _peaks(column: Column) -> int:
    return structure.count_peaks(column) if column.below[-1] > SMALL else 0


def _sorted_column(data: Dataset) -> tuple[np.ndarray, np.ndarray, Column]:
    """Return the rows that may be binned, their distinct values, and the cells of those."""
    narrow = _binnable(data)
    values, counts = data.distinct(narrow)
    return narrow, values, Column(*_cells(data, values), np.concatenate([[0], np.cumsum(counts)]))


def _binnable(data: Dataset) -> np.ndarray:
    """Return the flags of the rows that may be binned: not wide uneven cells or censored rows."""
    narrow = data.exact & (data.count > 0)
    uneven = np.flatnonzero(narrow & (data.width > data.resolution))
    slopes = np.exp(data.preparation.log_slope(data.lower[uneven]))
    narrow[uneven] = data.width[uneven] * slopes <= FINE / 4
    return narrow


def is_binned(rows: Rows) -> bool:
    size, total = len(rows.counts), int(rows.counts.sum())
    return total > LARGE and (size <= NUM_BINS or total > _COPIES_PER_ROW * size)


def num_bins(options: Options) -> int:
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
    """Return the ends of the values' rounding cells, cut short where they would overlap."""
    lower, upper = data.cells_of(values)
    if np.array_equal(lower, upper):
        return (data.preparation.standardise(lower),) * 2
    if np.any(upper[:-1] > lower[1:]):
        between = values[:-1] + np.diff(values) / 2
        lower[1:], upper[:-1] = np.maximum(lower[1:], between), np.minimum(upper[:-1], between)
    return data.preparation.standard_span(lower, upper)


def _rows(data: Dataset, chosen: np.ndarray) -> Rows:
    spans = data.preparation.standard_span(*data.ends(chosen))
    return Rows(*spans, data.group[chosen], data.count[chosen])


def _binned(
    data: Dataset, narrow: np.ndarray, starts: np.ndarray, column: Column, firsts: np.ndarray
) -> Rows:
    # A bin runs from its least value to its greatest, and all the groups share it.
    ends, size, groups = np.append(firsts, len(column.lower)), len(firsts), data.num_groups
    counts = np.diff(column.below[ends])
    if groups > 1:
        cell = np.searchsorted(starts, data.lower[narrow], "right") - 1 + size * data.group[narrow]
        counts = np.bincount(cell, data.count[narrow], groups * size).astype(np.int64)
    lower = np.tile(column.lower[firsts], groups)
    upper = np.tile(column.upper[ends[1:] - 1], groups)
    return Rows(lower, upper, np.repeat(np.arange(groups), size), counts)


def _joined(*parts: Rows) -> Rows:
    return merged(Rows(*map(np.concatenate, zip(*parts, strict=True))))


def merged(rows: Rows) -> Rows:
    if not len((rows := rows.select(rows.counts > 0)).counts):
        return rows
    rows = rows.select(np.lexsort((rows.group, rows.upper, rows.lower)))
    changed = np.any([column[1:] != column[:-1] for column in rows[:3]], axis=0)
    starts = np.flatnonzero(np.append(True, changed))
    return rows.select(starts)._replace(counts=np.add.reduceat(rows.counts, starts))


def _spread_if_fine(rows: Rows) -> Rows:
    """Return exact values in place of cells too narrow to matter, which are slower to fit."""
    width = rows.upper - rows.lower
    rounded = (width > 0) & (width < np.where(rows.counts < LEAST_COLLAPSING, 5 * FINE, FINE))
    if rounded.sum() <= _MAX_FINE_CELLS and np.any(~rounded & (width > 0)):
        return rows
    cells = rows.select(rounded)
    copies = cells.select(np.repeat(np.arange(len(cells.counts)), cells.counts))
    rank = np.arange(len(copies.counts)) - np.repeat(
        np.cumsum(cells.counts) - cells.counts, cells.counts
    )
    values = copies.lower + (copies.upper - copies.lower) * (rank + 0.5) / copies.counts
    spread = Rows(values, values, copies.group, np.ones_like(rank))
    return _joined(spread, rows.select(~rounded))
