"""The values that the likelihood sees in place of a heaped column: spread, then tempered."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msm_jax._data import spreading
from msm_jax._data.dataset import Dataset
from msm_jax._data.rounding import FINE, Rounding
from msm_jax._data.spreading import Spread

_LEAST_KEPT = 100


Copies = tuple[np.ndarray, np.ndarray]
"""The row of each copy of a value, and how many observations it stands for."""


def _sorted_copies(data: Dataset) -> Copies:
    keys = np.stack([data.width, data.group, data.upper, data.lower])
    order = np.lexsort(keys)
    firsts = np.flatnonzero(np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(0)))
    listed, count = spreading.copies(np.add.reduceat(data.count[order], firsts))
    return order[firsts][listed], count


def of(data: Dataset, copies: Callable[[Dataset], Copies] = _sorted_copies) -> Dataset:
    """This carries out what `data.rounding` assumes, so that the result needs no more of it."""
    unit, heaps, _, spread, dispersion = data.rounding
    data = replace(data, rounding=Rounding(unit, heaps))
    data = data if spread is None else _with_ties_spread(data, spread, *copies(data))
    return data if dispersion == 1 else replace(data, count=_tempered_counts(data, dispersion))


def _with_ties_spread(
    data: Dataset, spread: Spread, rows: np.ndarray, count: np.ndarray
) -> Dataset:
    lower, upper, width, group = (x[rows] for x in (data.lower, data.upper, data.width, data.group))
    massed = (lower == upper) & np.isin(lower, data.rounding.heaps)
    moved = (lower == upper) & ~massed
    # The copies of a row with a heavy sampling weight may have a wider cell than its ties.
    wider = width[moved] > spread.widths[np.searchsorted(spread.values, lower[moved])]
    lower[moved] = upper[moved] = spread.place(lower[moved], wider * width[moved] / 12**0.5)
    # As narrow normals, point masses need no intervals, and so no slower sweep.
    sds = width[massed] / (3 if data.resolution < FINE * data.scaling.scale else 6)
    placed = lower[massed] + sds * spreading.even_normals(np.arange(len(sds)))
    lower[massed] = upper[massed] = spreading.reflected(placed, *data.support)
    zeros = np.zeros(len(rows))
    listed = replace(data, lower=lower, upper=upper, count=count, group=group)
    return replace(listed, width=zeros, shift=zeros, rounding=Rounding())


def _tempered_counts(data: Dataset, dispersion: float) -> np.ndarray:
    """These are whole counts with the same cdf, but only as many as the data are worth.

    No group falls below `_LEAST_KEPT`: so few could show no ripple of their own.
    """
    totals = np.bincount(data.group, data.count)
    kept = np.maximum(np.round(totals / dispersion), np.minimum(totals, _LEAST_KEPT))
    shares = data.count * (kept / np.maximum(totals, 1))[data.group]
    # Rounded along the sorted rows of one kind, censored rows keep their share too.
    order = np.lexsort((data.upper, data.lower, data.exact, data.group))
    fewer = np.empty_like(data.count)
    fewer[order] = np.diff(np.floor(np.cumsum(shares[order]) + 0.500001), prepend=0)
    return fewer
