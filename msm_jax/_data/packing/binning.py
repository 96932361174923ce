"""Bins that stand for a large sample, so fine that the posterior does not show them."""

import numpy as np

from msm_jax._data.packing import structure
from msm_jax._data.packing.structure import Column

_GRID = 2**15
_SHARES = 0.45, 0.15, 0.4
"""Of the bins: for a smooth density, for the two tails, and for the stretches of `structure`."""


def first_rows(column: Column, size: int) -> np.ndarray:
    """Cut the rows into at most `size` runs, and return the first row of each.

    Three needs share the cuts. Widths as f^(-1/3) suit a smooth density. Even steps in the log of
    the rank leave the most extreme values alone in their bins. And each stretch gets equally many,
    which resolves a narrow line and keeps any bin from bridging a gap.
    """
    count = len(column.lower)
    if count <= size:
        return np.arange(count)
    ends = structure.cuts(column, size // 4)
    rows = _candidates(ends)
    middles = np.arcsinh((column.lower[rows] + column.upper[rows]) / 2)
    below = (column.below[rows] + column.below[rows + 1]) / 2
    smooth = np.cbrt(np.diff(middles) ** 2 * np.diff(below))
    tails = np.diff(np.log(below / (column.below[-1] - below)))
    stretch, bridge = np.searchsorted(ends, rows[:-1], "right") - 1, np.isin(rows[1:], ends)
    smooth = np.where(bridge, 0, smooth)
    local = smooth / np.maximum(np.bincount(stretch, smooth), 1e-300)[stretch]
    needs = zip(_SHARES, (smooth, tails, local), strict=True)
    steps = np.where(bridge, 0, sum(share * x / max(x.sum(), 1e-300) for share, x in needs))
    spare = size - (len(ends) - 1)
    for _ in range(3):
        steps = np.minimum(steps, steps.sum() / spare)
    totals = np.bincount(stretch, steps)
    # A whole number of bins for each stretch, so that none ends in a sliver.
    parts = 1 + np.diff(np.floor(np.cumsum(totals) * (spare / totals.sum())), prepend=0)
    within = np.cumsum(steps) - (np.cumsum(totals) - totals)[stretch]
    level = np.floor(within / np.maximum(totals, 1e-300)[stretch] * parts[stretch])
    level = np.where(bridge, 0, np.minimum(level, parts[stretch] - 1))
    return np.union1d(ends[:-1], rows[1:][np.diff(level, prepend=0) > 0])


def first_values(values: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """Return `first_rows` for sorted exact values with these counts."""
    return first_rows(Column(values, values, np.append(0, np.cumsum(counts))), size)


def _candidates(ends: np.ndarray) -> np.ndarray:
    """Return the rows at which a bin may start: those near the end of a stretch, and a grid."""
    near = np.unique(np.round(np.geomspace(1, ends[-1], 128)).astype(int)) - 1
    around = ends[:, None] + np.concatenate([near, -1 - near])
    rows = np.append(around, np.linspace(0, ends[-1] - 1, _GRID).astype(int))
    return np.unique(np.clip(rows, 0, ends[-1] - 1))
