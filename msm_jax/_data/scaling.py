"""The affine map between the data's units and the scale on which the prior is fixed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_TRIMMED = 0.05
_NORMAL_IQR = 1.349


class Scaling(NamedTuple):
    centre: float = 0.0
    scale: float = 1.0

    def standardise(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (x - self.centre) / self.scale

    def restore(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * z


class Tally(NamedTuple):
    """Sorted distinct values, and the count of each."""

    values: np.ndarray
    counts: np.ndarray

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def select(self, chosen: np.ndarray) -> "Tally":
        return self if chosen.all() else Tally(self.values[chosen], self.counts[chosen])

    def mirrored(self) -> "Tally":
        return Tally(-self.values[::-1], self.counts[::-1])

    def at_ranks(self, ranks: np.ndarray, unit: float = 0.0) -> np.ndarray:
        """Return quantiles at ranks from 0 to the size, with ties spread toward their neighbours.

        The outermost ties reach half a `unit` further.
        """
        middles = np.concatenate([[0], np.cumsum(self.counts) - self.counts / 2, [self.size]])
        outer = self.values[0] - unit / 2, self.values[-1] + unit / 2
        return np.interp(ranks, middles, np.concatenate([outer[:1], self.values, outer[1:]]))


def distinct(values: np.ndarray, counts: np.ndarray) -> Tally:
    """Return the sorted distinct values, and the total count of each."""
    if np.all(counts == 1):
        # Many times quicker than finding the order, and it needs no second copy of the counts.
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, counts = values[order], counts[order]
    if np.all(new := values[1:] != values[:-1]):
        return Tally(values, counts)
    starts = np.flatnonzero(np.append(True, new))
    return Tally(values[starts], np.add.reduceat(counts, starts))


def nearest(values: np.ndarray, x: ArrayLike) -> np.ndarray:
    """Return the places, among sorted values, of the nearest to each x."""
    return np.searchsorted((values[1:] + values[:-1]) / 2, x)


def quantiles(values: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return order statistics of values that are repeated `counts` times."""
    values, counts = distinct(values, counts)
    cumulative = np.cumsum(counts)
    return values[
        np.searchsorted(cumulative, np.round(levels * (cumulative[-1] - 1)).astype(int), "right")
    ]


def by_moments(values: np.ndarray, counts: np.ndarray) -> Scaling:
    """Return the mean and the sample sd of unequal values, without overflow or cancellation."""
    unit = np.ptp(values)
    offsets = (values - values[0]) / unit
    mean = np.average(offsets, weights=counts)
    variance = np.sum(counts * (offsets - mean) ** 2) / (counts.sum() - 1)
    return Scaling(float(values[0] + unit * mean), float(unit * np.sqrt(variance)))


def robust(values: np.ndarray, counts: np.ndarray) -> Scaling:
    """Return the mean and sd, with the outer 5% at each end and all far outliers pulled in."""
    levels = np.array([_TRIMMED, 0.25, 0.75, 1 - _TRIMMED])
    low, first, third, high = quantiles(values, counts, levels)
    if third > first:
        reach = 8 * (third - first) / _NORMAL_IQR
        low, high = max(low, first - reach), min(high, third + reach)
    if low == high:
        # Nearly all values are equal, so only the others can suggest a unit.
        others = values != low
        distance = quantiles(np.abs(values[others] - low), counts[others], np.array([0.5]))[0]
        return Scaling(float(low), float(distance))
    return by_moments(np.clip(values, low, high), counts)


def whole_counts(shares: np.ndarray) -> np.ndarray:
    """Return whole numbers whose running sums stay within a half of those of `shares`."""
    # The offset keeps a change of scale from tipping an exact half the other way.
    return np.diff(np.floor(np.cumsum(shares) + 0.500001), prepend=0).astype(np.int64)
