"""Spread the ties of a heaped column over the values that they stand for.

A tie reaches as far as its peers: the nearest values that are about as common. That one rule covers
mixed units, significant digits, transformed grids, and round sums over hours or a price index.
Ripples that remain are smoothed, or else the likelihood is tempered until it cannot see them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from msm_jax._data.heaping import Heaps
from msm_jax._data.scaling import Scaling

_LAYERS = (np.arange(4) + 0.5) / 4
"""Heights within a tie. Its foot was rounded as finely as lesser ties, and its top coarsely."""

_SD_PER_STEP = 0.55
"""Normals this wide, on an even grid, sum to a constant within 0.5%."""

_SD_PER_CROWD, _CROWD = 0.35, 30
"""Where data are sparse, a few small ties match each other. Each also covers twice its count."""

_SMOOTHINGS = np.append(0, 0.12 * 2 ** np.linspace(-4, 0, 9))
"""In units of the scale. Longer waves are the shape of the density."""

_HARMLESS_DISPERSION = 1.5
LEAST_WORTH = 2000
"""Values. We smooth rather than temper a column to fewer."""

_COARSE_WORTH = 200
"""A spread is only a guess, so one of variance v scales squared is worth this over v at most."""

_LEAST_MASS = 0.01
"""Of the data. Among so many heaps, a lesser one is spread like the rest."""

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
        """These are the lengths of uniform cells with the same variances."""
        return np.hypot.reduce(self.sds) * (12 / len(self.sds)) ** 0.5

    def place(self, recorded: np.ndarray, least_sd: np.ndarray | float = 0.0) -> np.ndarray:
        """This moves each recorded value. Any run of equal ones covers its law evenly."""
        which = np.searchsorted(self.values, recorded)
        order, ranks = np.argsort(which, kind="stable"), np.empty_like(which)
        ranks[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
        part = (ranks + which) % len(self.sds), which
        # Every other value leans the other way, so that small ties have no drift in common.
        noise = np.maximum(self.sds[part], least_sd) * (-1) ** which * even_normals(ranks)
        return reflected(recorded + self.shifts[part] + noise, *self.ends)


def even_normals(ranks: np.ndarray) -> np.ndarray:
    """These are normal quantiles, in an order in which any run of ranks covers the law evenly."""
    return ndtri((0.5 + ranks * _GOLDEN) % 1)


def reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip(2 * np.clip(values, low, high) - values, low, high)


def choose(
    values: np.ndarray,
    counts: np.ndarray,
    heaps: Heaps,
    unit: float,
    scaling: Scaling,
    support: tuple[float, float],
    temper: bool,
) -> tuple[Spread, np.ndarray, float]:
    """This gives the spread, the flags of the point masses that it leaves out, and the dispersion.

    A point mass is a heap with no peers.
    """
    farthest = np.maximum(scaling.scale, np.abs(values - scaling.centre))
    lone = _distances(values, counts**2.0, (counts / 3) ** 2).min(0) > farthest
    masses = (heaps.edges | (heaps.masses & lone)) & (counts > _LEAST_MASS * counts.sum())
    low, high = _ends(values, masses)
    values, counts, farthest = (x[~masses] for x in (values, counts, farthest))

    # Squares let a few like ties match a tie, and a crowd of lesser ones not.
    steps = np.stack([_step(values, counts**2.0, (height * counts) ** 2) for height in _LAYERS])
    crowd = _step(values, counts, np.minimum(2 * counts, _CROWD))
    sds = np.maximum(_SD_PER_STEP * steps, _SD_PER_CROWD * crowd)
    sds = np.where(counts > 1, np.minimum(sds, _SD_PER_STEP * farthest), _SD_PER_STEP * unit)
    # Where the grid changes its step, as at a power of ten, a cell is not centred on its value.
    left, right = np.minimum(_distances(values, counts**2.0, (_LAYERS[0] * counts) ** 2), farthest)
    lean = np.clip((right - left) / 4 * (np.maximum(left, right) < farthest), -sds / 2, sds / 2)
    spread = Spread(values, sds, lean, (max(low, support[0]), min(high, support[1])))

    listed, shares = copies(counts)
    spread = spread._replace(
        shifts=lean + _sharpening(spread, spread.place(values[listed]), shares)
    )
    standard, total = scaling.standardise(spread.place(values[listed])), counts.sum()
    dispersions = _dispersions(np.arcsinh(standard), shares)
    most = max(total / LEAST_WORTH * temper, _HARMLESS_DISPERSION)
    chosen = np.append(dispersions[:-1] <= most, True).argmax()
    smoothing = _SMOOTHINGS[chosen] * np.hypot(scaling.scale, values - scaling.centre)
    coarseness = np.average((sds / scaling.scale) ** 2, weights=np.broadcast_to(counts, sds.shape))
    dispersion = float(min(max(dispersions[chosen], total * coarseness / _COARSE_WORTH), most))
    dispersion = dispersion if dispersion > _HARMLESS_DISPERSION else 1.0
    return spread._replace(sds=np.hypot(sds, smoothing)), masses, dispersion


def copies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This lists each row once for each observation, or fewer times with a count for each."""
    number = np.minimum(counts, _MOST_COPIES)
    rows = np.repeat(np.arange(len(counts)), number)
    ranks = np.arange(len(rows)) - (np.cumsum(number) - number)[rows]
    return rows, (counts[rows] + ranks) // number[rows]


def _ends(values: np.ndarray, masses: np.ndarray) -> tuple[float, float]:
    """Copies pass no floor or ceiling, and those of positive values stay positive."""
    low = values[0] if masses[0] else 0 if values[0] > 0 else -np.inf
    return float(low), float(values[-1] if masses[-1] else np.inf)


def _distances(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """This says how far left and right the others' weights reach `wanted`, if ever; (2, values)."""
    below, own = np.append(0, np.cumsum(weights)), np.arange(len(values))
    first = np.minimum(np.searchsorted(below, below[:-1] - wanted, "right") - 1, own - 1)
    last = np.maximum(np.searchsorted(below, below[1:] + wanted) - 1, own + 1)
    padded = np.append(values, [np.inf, -np.inf])
    return np.stack([values - padded[first], padded[last] - values])


def _step(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """This is the mean of both `_distances`. A side that faces a gap or an end has little say."""
    sides = _distances(values, weights, wanted)
    return np.minimum(sides.mean(0), np.where(np.isinf(sides.max(0)), 1, 2) * sides.min(0))


def _sharpening(spread: Spread, placed: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """These shifts undo the blur of rounding and spreading, to the second order.

    A blur of variance v adds v f'' / 2 to a density, and a shift of v (log f)' / 2 takes that away.
    """
    order = np.argsort(placed)
    marks = spread.values + np.multiply.outer([-2, 0, 2], spread.sds)
    left, right = np.diff(np.interp(marks, placed[order], np.cumsum(counts[order])), axis=0) + 2
    blur = 1 + 1 / (12 * _SD_PER_STEP**2)
    shifts = spread.sds * np.clip(blur / 4 * np.log(right / left), -0.5, 0.5)
    return np.where((marks[0] < spread.ends[0]) | (marks[2] > spread.ends[1]), 0, shifts)


def _dispersions(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """This is the variance of bin counts over Poisson's, after each of the `_SMOOTHINGS`.

    Fourth differences take out the density's own shape, and their median ignores a few real peaks.
    The bins have four widths, of which the worst counts.
    """
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(counts[order]), counts.sum() * np.array([0.01, 0.99]))
    fine, edges = np.histogram(values, 768, tuple(values[order][ranks]), weights=counts)
    taps, found = np.array([1, -4, 6, -4, 1]), []
    for smoothing in _SMOOTHINGS / (edges[1] - edges[0]):
        gaussian = np.exp(-0.5 * (np.arange(-383, 384) / max(smoothing, 0.01)) ** 2)
        below = np.cumsum(
            np.convolve(np.pad(fine, 383, "reflect"), gaussian / gaussian.sum(), "valid")
        )
        medians = []
        for width in (4, 8, 16, 32):
            bins = np.diff([below[k * width :][: 768 - 5 * width] for k in range(6)], axis=0)
            variances = np.maximum(taps**2 @ bins, 1e-9)
            squares = (taps @ bins) ** 2 / variances
            medians.append(np.quantile(squares, 0.5, weights=variances, method="inverted_cdf"))
        found.append(max(medians) / ndtri(0.75) ** 2)
    return np.array(found)
