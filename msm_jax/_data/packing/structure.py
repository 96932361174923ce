"""Where a sample's density bends: a partition into stretches on which a straight line fits it."""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

_LEAST_GAIN = 9.0
"""In log likelihood. Chance seldom gives the best of a stretch's cuts that much."""

_EVEN_TRIES, _END_TRIES = 256, 24


class Column(NamedTuple):
    """Sorted rows that do not overlap: exact values, or rounding cells."""

    lower: np.ndarray
    upper: np.ndarray
    below: np.ndarray
    """(rows + 1,) how many observations come before each row, and in all."""


def cuts(column: Column, most: int) -> np.ndarray:
    """Return the first row of each of at most `most` stretches, then the number of rows.

    The stretch that a line fits worst is cut first.
    """
    ends = [0, len(column.lower)]
    queue = [_best_cut(column, *ends)]
    while len(ends) <= most and -queue[0][0] > _LEAST_GAIN:
        _, first, cut, last = heapq.heappop(queue)
        ends.append(cut)
        for stretch in pairwise((first, cut, last)):
            heapq.heappush(queue, _best_cut(column, *stretch))
    return np.sort(ends)


def _best_cut(column: Column, first: int, last: int) -> tuple[float, int, int, int]:
    """Return minus the best cut's binomial gain, for the count on its left, and its rows."""
    lower, upper, below = column
    length = upper[last - 1] - lower[first]
    if last - first < 2 or not length > 0:
        return 0.0, first, first, last
    if np.isinf(length):
        # A map may send an edge to infinity. The cell on it is then a stretch by itself.
        return -np.inf, first, first + 1 if np.isinf(lower[first]) else last - 1, last
    outer = np.geomspace(1, last - first - 1, _END_TRIES)
    steps = [np.linspace(1, last - first - 1, _EVEN_TRIES), outer, last - first - outer]
    rows = first + np.unique(np.round(np.concatenate(steps)).astype(int))
    total = below[last] - below[first]
    seen = (below[rows] - below[first]) / total
    place = ((upper[rows - 1] + lower[rows]) / 2 - lower[first]) / length
    # Exact values at the two ends lie one gap inside the stretch that they stand for.
    place = (place * total + 1) / (total + 2)
    bow = place * (1 - place)
    expected = place + bow * np.clip((seen - place) @ bow / (bow @ bow), -1, 1)
    expected = np.clip(expected, 0.5 / total, 1 - 0.5 / total)
    gains = total * (rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))
    return -float(gains.max()), first, int(rows[gains.argmax()]), last


def count_peaks(column: Column, most: int = 512) -> int:
    """Count the stretches that are denser than both of their neighbours."""
    ends = cuts(column, most)
    inner = (column.upper[ends[1:-1] - 1] + column.lower[ends[1:-1]]) / 2
    lengths = np.diff(inner, prepend=column.lower[0], append=column.upper[-1])
    heights = np.pad(np.diff(column.below[ends]) / np.maximum(lengths, 1e-300), 1)
    return int(np.sum((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])))
