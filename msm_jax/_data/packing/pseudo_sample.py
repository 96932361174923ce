"""The rows that the mixture is fitted to: without the point masses, reweighted, and spread."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msm_jax._data import masses, rounding, survey
from msm_jax._data.dataset import Dataset
from msm_jax._data.rounding import FINE, Rounding

Copies = tuple[np.ndarray, np.ndarray]
"""The row of each copy of a value, and how many observations it stands for."""


def _sorted_copies(data: Dataset) -> Copies:
    keys = np.stack([data.width, data.group, data.upper, data.lower])
    order = np.lexsort(keys)
    firsts = np.flatnonzero(np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(0)))
    listed, count = rounding.copies(np.add.reduceat(data.count[order], firsts))
    return order[firsts][listed], count


def of(data: Dataset, copies: Callable[[Dataset], Copies] = _sorted_copies) -> Dataset:
    """Return rows on which the preparation is carried out, so that they need no more of it."""
    data = recounted(data)
    if data.preparation.rounding.spread is None or not data.is_plain:
        return data
    return _with_ties_spread(data, *copies(data))


def recounted(data: Dataset) -> Dataset:
    """Return the same rows, with the counts that the masses and any sampling weights leave."""
    rest = replace(data, count=masses.remaining_counts(data)).prepared(atoms=())
    if data.worth is None:
        return rest
    # A row with no count has no worth, and any weight will do for it.
    return _reweighted(
        rest, np.where(data.worth > 0, data.worth / np.maximum(data.count, 1), 1e-300)
    )


def _reweighted(data: Dataset, weights: np.ndarray) -> Dataset:
    # Copies of a heavy row are no ties: they stand for others near it, and get their span.
    chosen = data.preparation
    if chosen.tilt is not None:
        weights = weights / chosen.tilt.at(chosen.standardise(data.lower))
    count, ends = survey.pseudo_sample(data.lower, data.upper, data.group, data.count, weights)
    fine = data.width * np.exp(chosen.log_slope(data.lower)) < FINE
    copied = data.exact & (count > data.count) & fine
    copied[copied] = np.diff(ends[:, copied], axis=0)[0] > data.width[copied]
    width, shift = data.width.copy(), data.shift.copy()
    width[copied] = ends[1, copied] - ends[0, copied]
    shift[copied] = ends[:, copied].mean(0) - data.lower[copied]
    return replace(data, count=count, width=width, shift=shift)


def _with_ties_spread(data: Dataset, rows: np.ndarray, count: np.ndarray) -> Dataset:
    chosen, moved = data.preparation, data.exact[rows]
    lower, upper, group = (x[rows] for x in (data.lower, data.upper, data.group))
    # The copies of a row with a heavy sampling weight may have a wider cell than its ties.
    widths = (data.width * (data.shift != 0))[rows][moved]
    least = widths * np.exp(chosen.transform.log_slope(lower[moved])) / 12**0.5
    lower[moved] = upper[moved] = chosen.spread(lower[moved], least)
    zeros, plain = np.zeros(len(rows)), replace(chosen, rounding=Rounding())
    return Dataset(lower, upper, zeros, zeros, count, group, plain, data.labels)
