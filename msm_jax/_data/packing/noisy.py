"""The rows of readings with known errors."""

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.packing import binning, pseudo_sample, rows
from msm_jax._data.packing.rows import Packed, Rows
from msm_jax.gibbs._observations import LARGE, MEDIUM

_FEWER_BINS, _COARSE = 128, 0.15
"""Fewer bins lose nothing beside standardised errors above the second."""

_MOST_CLASSES, _CLASS_WIDTH, _NEGLIGIBLE = 8, 0.15, 0.05
"""Errors share a class within the second, in logs, once the third is added in quadrature."""


def of(data: Dataset, options: Options) -> Packed:
    """Return the readings in a canonical order, in bins of like errors if they are many."""
    seen = pseudo_sample.of(data)
    kept = np.flatnonzero(seen.count > 0)
    ends = data.preparation.scaling.standardise(np.array(seen.ends(kept)))
    counts, errors, size = seen.count[kept], data.noise(kept), rows.num_bins(options)
    listed = is_auto(options.bins) and counts.sum() <= MEDIUM and data.exact[kept].all()
    if is_auto(options.bins) and counts.sum() <= LARGE and np.quantile(errors, 0.1) > _COARSE:
        size = _FEWER_BINS
    if size and len(kept) > size and not listed:
        ends, errors = _binned(ends, errors, counts, size)
        data = data.prepared(bins=size)
    keys, which = np.unique([*ends, seen.group[kept], errors], axis=1, return_inverse=True)
    totals = np.bincount(which.ravel(), counts).astype(np.int64)
    merged = Rows(keys[0], keys[1], keys[2].astype(np.int32), totals)
    return Packed(data, merged, rows.count_peaks(seen), errors=keys[3])


def _binned(
    ends: np.ndarray, errors: np.ndarray, counts: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each exact reading's bin, and the root mean square of the errors in that bin."""
    ends, errors, exact = ends.copy(), errors.copy(), np.flatnonzero(ends[0] == ends[1])
    if not len(exact):
        return ends, errors
    logs = np.log(np.hypot(errors[exact], _NEGLIGIBLE))
    width = max(_CLASS_WIDTH, np.ptp(logs) / min(_MOST_CLASSES - 1, size // 32 + 1))
    classes = np.unique((logs - logs.min()) // width, return_inverse=True)[1]
    shares = np.cbrt(np.bincount(classes, counts[exact]))
    for number, share in enumerate(shares / shares.sum()):
        own = exact[classes == number]
        values, totals = scaling.distinct(ends[0, own], counts[own])
        firsts = binning.first_values(
            values, totals, 8 + int(share * max(size - 8 * len(shares), 0))
        )
        bins = np.searchsorted(values[firsts], ends[0, own], "right") - 1
        ends[:, own] = values[firsts][bins], values[np.append(firsts[1:], 0) - 1][bins]
        squares = np.bincount(bins, counts[own] * errors[own] ** 2)
        errors[own] = np.sqrt(squares / np.bincount(bins, counts[own]))[bins]
    return ends, errors
