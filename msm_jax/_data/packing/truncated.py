"""The rows of truncated data, and their windows."""

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.packing import binning, pseudo_sample, rows
from msm_jax._data.packing.rows import Packed, Rows
from msm_jax.gibbs._observations import LARGE, MEDIUM

_BINS = 63, 127, rows.NUM_BINS - 1
"""For each class of size. A bin may also hold a censored row, and start a window."""


def of(data: Dataset, options: Options) -> Packed:
    """Return the rows and the windows, on one grid like a life table's if they are many."""
    seen = pseudo_sample.of(data)
    assert data.windows is not None
    kept, chosen = seen.count > 0, data.preparation
    spans = np.array(chosen.standard_span(*seen.ends(kept)))
    windows = np.array(chosen.standard_span(*data.windows[:, kept]))

    def merged(ends: np.ndarray) -> Rows:
        return rows.merged(Rows(ends[0], ends[1], seen.group[kept], seen.count[kept]))

    size = rows.num_bins(options)
    if is_auto(options.bins):
        size = _BINS[np.searchsorted([MEDIUM, LARGE], seen.count.sum())]
    cuts = _cuts(spans, windows, seen.count[kept], size) if size else None
    if cuts is not None:
        support = chosen.standardise(np.array(chosen.edges))
        spans, windows = _on_grid(spans, windows, cuts, support)
        data = data.prepared(bins=len(cuts) - 1)
    return Packed(data, merged(spans), rows.count_peaks(seen), windows=merged(windows))


def _cuts(
    spans: np.ndarray, windows: np.ndarray, counts: np.ndarray, size: int
) -> np.ndarray | None:
    """Return the ends of `size` bins, or None if the rows are too few to gain by them."""
    ends = np.concatenate([spans, windows])
    finite = np.isfinite(ends)
    values, counts = scaling.distinct(ends[finite], np.broadcast_to(counts, ends.shape)[finite])
    if len(values) <= 2 * size:
        return None
    firsts = binning.first_values(values, counts, size)[1:]
    # A cut on a value that many rows share, such as a common deductible, moves none of them.
    return np.unique(np.concatenate([values[:1], values[firsts], values[-1:]]))


def _on_grid(
    spans: np.ndarray, windows: np.ndarray, cuts: np.ndarray, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value as its bin, and every other end at the nearest cut."""
    nearest = cuts[scaling.nearest(cuts, [spans, windows])]
    spans_at, windows = np.where(np.isin([spans, windows], support), [spans, windows], nearest)
    middles = np.clip(spans, cuts[0], cuts[-1]).mean(0)
    bins = np.clip(np.searchsorted(cuts, middles, "right"), 1, len(cuts) - 1)
    spans = np.where(spans_at[0] < spans_at[1], spans_at, cuts[[bins - 1, bins]])
    # A row that lay outside its window would make the likelihood unbounded.
    return spans, np.array([np.minimum(windows[0], spans[0]), np.maximum(windows[1], spans[1])])
