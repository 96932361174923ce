"""What a recorded value stands for: a cell of an even grid, or a spread of its ties."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

FINE = 0.01
"""Rounding below this share of the scale is far narrower than the kernels that data support."""

LEAST_COLLAPSING = 4
"""Exact ties. With so many, the default prior no longer keeps a kernel from collapsing on them."""


_MOST_COPIES = 4096
_GOLDEN = (5**0.5 - 1) / 2


class Spread(NamedTuple):
    """The copies of each sorted distinct value follow an even mixture of L normals around it."""

    values: np.ndarray
    sds: np.ndarray
    """(L, values), as are the shifts of the normals' means."""
    shifts: np.ndarray
    ends: tuple[float, float]
    """Copies are reflected here."""

    @property
    def widths(self) -> np.ndarray:
        """The lengths of uniform cells with the same variances."""
        return np.hypot.reduce(self.sds) * (12 / len(self.sds)) ** 0.5

    def reflected(self, counts: np.ndarray) -> tuple[float, float]:
        """Return how many copies are expected to pass each end, for values with these counts."""
        centres, sds = self.values + self.shifts, np.maximum(self.sds, 1e-300)
        distances = centres - self.ends[0], self.ends[1] - centres
        low, high = (float(ndtr(-x / sds).mean(0) @ counts) for x in distances)
        return low, high

    def place(self, recorded: np.ndarray, least_sd: np.ndarray | float = 0.0) -> np.ndarray:
        """Move each recorded value. Any run of equal ones covers its law evenly."""
        which = np.searchsorted(self.values, recorded)
        order, ranks = np.argsort(which, kind="stable"), np.empty_like(which)
        ranks[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
        part = (ranks + which) % len(self.sds), which
        # Every other value leans the other way, so that small ties have no drift in common.
        noise = np.maximum(self.sds[part], least_sd) * (-1) ** which * _even_normals(ranks)
        return _reflected(recorded + self.shifts[part] + noise, *self.ends)


def _even_normals(ranks: np.ndarray) -> np.ndarray:
    """Return normal quantiles, in an order in which any run of ranks covers the law evenly."""
    return ndtri((0.5 + ranks * _GOLDEN) % 1)


def _reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip(2 * np.clip(values, low, high) - values, low, high)


def copies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List each row once for each observation, or fewer times with a count for each."""
    number = np.minimum(counts, _MOST_COPIES)
    rows = np.repeat(np.arange(len(counts)), number)
    ranks = np.arange(len(rows)) - (np.cumsum(number) - number)[rows]
    return rows, (counts[rows] + ranks) // number[rows]


class Rounding(NamedTuple):
    """What was assumed of how the values were recorded."""

    unit: float = 0.0
    """The step of the even grid that all the exact values lie on, or 0."""
    uneven: str = ""
    """Any other cells, in words."""
    spread: Spread | None = None
    """Only the likelihood needs this. A row's own cell has the variance of its spread."""

    def __str__(self) -> str:
        return self.uneven or f"to {self.unit:g}" * bool(self.unit)
