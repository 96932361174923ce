"""Binary, categorical and count columns. Each *level* is a cell of a latent normal value.

The cells have the levels' shares of a standard normal, so one kernel is a Gaussian copula. A
category that lies out of line with the others takes more kernels.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from msm_jax._data.dataset import Dataset
from msm_jax._data.leaks import Leak
from msm_jax._data.options import Options, is_auto

TOP = 1e30
"""The last cell's upper end, which JSON can hold."""

_MOST_COUNTS, _ROWS_PER_LEVEL = 24, 4
"""Larger whole numbers may be measurements. They are fitted as rounded, and keep a density."""

_UNSEEN = 0.3
"""Rows that each level is given beside its own."""

_MOST_ROWS = 4096


def of_numbers(values: np.ndarray, options: Options) -> np.ndarray | None:
    """Return the levels of a column of two values or of small counts, unless options say more."""
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    if not all(map(is_auto, (options.atoms, options.transform, options.resolution))):
        return None
    if len(distinct) > 2:
        if distinct[0] < 0 or distinct[-1] > 2**53 or np.any(distinct % 1):
            return None
        step = np.gcd.reduce(np.diff(distinct).astype(np.int64))
        if distinct[-1] >= _MOST_COUNTS * step:
            return None
        distinct = np.arange(distinct[0], distinct[-1] + 1, step)
    return distinct if len(known) >= _ROWS_PER_LEVEL * len(distinct) else None


def prepared(data: Dataset, found: np.ndarray, closed: bool) -> Dataset:
    """Return the data with a mass at each level, and unless `closed` a leak past the outer ones."""
    ends, step, size = found[[0, -1]].tolist(), float(np.diff(found).min()), data.count.sum()
    leaks = [
        Leak((0.5 if len(found) > 2 and end else 1e-4) / (size + 1), 2 * step)
        if not closed and end != bound
        else Leak()
        for end, bound in zip(ends, data.preparation.edges, strict=True)
    ]
    return data.prepared(atoms=tuple(found.tolist()), bounds=tuple(ends), leaks=tuple(leaks))


def thresholds(values: np.ndarray, found: np.ndarray, order: np.ndarray) -> tuple[float, ...]:
    """Return the upper end of each level's cell, if they lie in this order."""
    counts = np.bincount(np.searchsorted(found, values[~np.isnan(values)]), minlength=len(found))
    below = np.cumsum(counts[order] + _UNSEEN)
    return tuple(np.append(ndtri(below[:-1] / below[-1]), TOP)[np.argsort(order)].tolist())


def order_among(
    values: np.ndarray, levels: Sequence[np.ndarray | None], nominal: Sequence[bool], column: int
) -> np.ndarray:
    """Return the order of a column's categories along which the other columns change most."""
    rows = values[np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]]
    parts = [
        x[:, None] == own if unordered else _ranks(x)[:, None]
        for x, own, unordered in zip(rows.T, levels, nominal, strict=True)
    ]
    members, others = parts.pop(column) * 1.0, np.hstack(parts) * 1.0
    others = (others - others.mean(0)) / np.maximum(others.std(0), 0.1)
    roots = np.sqrt(members.sum(0) + 1)
    scores = np.linalg.svd(members.T @ others / roots[:, None], full_matrices=False)[0][:, 0]
    return np.argsort(scores / roots * np.sign(scores[np.abs(scores).argmax()]), kind="stable")


def _ranks(x: np.ndarray) -> np.ndarray:
    """Return mid-ranks from 0 to 1, with a gap in the middle."""
    known = np.sort(x[~np.isnan(x)])
    below = np.searchsorted(known, x) + np.searchsorted(known, x, "right")
    return np.where(np.isnan(x), 0.5, below / max(2 * len(known), 1))
