"""Spread the ties of a heaped column over the values that they stand for.

A tie reaches as far as its peers: the nearest values that are about as common. That one rule covers
mixed units, significant digits, transformed grids, and round sums over hours or a price index.
Ripples that remain are smoothed. Every value still counts, so no interval is widened.
"""

import numpy as np
from scipy.special import ndtri

from msm_jax._data.rounding import Spread, copies
from msm_jax._data.scaling import Scaling, Tally

_LAYERS = (np.arange(4) + 0.5) / 4
"""Heights within a tie. Its foot was rounded as finely as lesser ties, and its top coarsely."""

_SD_PER_STEP = 0.55
"""Normals this wide, on an even grid, sum to a constant within 0.5%."""

_SD_PER_CROWD, _CROWD = 0.35, 30
"""Where data are sparse, a few small ties match each other. Each also covers twice its count."""

_SMOOTHINGS = np.append(0, 0.12 * 2 ** np.linspace(-4, 0, 9))
"""In units of the scale. Longer waves are the shape of the density."""

_HARMLESS_DISPERSION = 0.8
"""It is under 1, since spread values lie more evenly than random ones."""

_FINE, _BROAD, _BROAD_SHARE = 5, 8, 1 / 25
"""Two of the `_SMOOTHINGS`. Lumps are broad if the second leaves this share of their dispersion."""

_SLIGHT_MOVE = 0.006
"""In the cdf."""


def choose(
    tally: Tally, units: np.ndarray, bends: np.ndarray, scaling: Scaling, ends: tuple[float, float]
) -> Spread:
    """Return the spread of values u(y), whose own cells are `units` long. `bends` is u'' / u'^2."""
    values, counts = tally
    farthest = np.maximum(scaling.scale, np.abs(values - scaling.centre))

    # Squares let a few like ties match a tie, and a crowd of lesser ones not.
    steps = np.stack([_step(values, counts**2.0, (height * counts) ** 2) for height in _LAYERS])
    crowd = _step(values, counts, np.minimum(2 * counts, _CROWD))
    sds = np.maximum(_SD_PER_STEP * steps, _SD_PER_CROWD * crowd)
    sds = np.where(counts > 1, np.minimum(sds, _SD_PER_STEP * farthest), _SD_PER_STEP * units)
    # Where the grid changes its step, as at a power of ten, a cell is not centred on its value.
    left, right = np.minimum(_distances(values, counts**2.0, (_LAYERS[0] * counts) ** 2), farthest)
    lean = np.clip((right - left) / 4 * (np.maximum(left, right) < farthest), -sds / 2, sds / 2)
    spread = Spread(values, sds, lean, ends)

    listed, shares = copies(counts)
    standard = scaling.standardise(spread.place(values[listed]))
    smoothing = _smoothing(np.arcsinh(standard), shares)
    offsets = values - scaling.centre
    spread = spread._replace(sds=np.hypot(sds, smoothing * np.hypot(scaling.scale, offsets)))
    rounded = sds**2 / (12 * _SD_PER_STEP**2)
    shifts = _sharpening(spread, spread.sds**2 + rounded, spread.place(values[listed]), shares)
    # A blur whose variance v changes also needs a shift of v' / 2, and none may move the mean.
    shifts += smoothing**2 * offsets
    shifts -= np.average(shifts.mean(0), weights=counts)
    # Rounding errors have a mean of zero in y, and so not in u.
    return spread._replace(shifts=lean + shifts - np.clip(bends * rounded / 2, -sds, sds))


def distance_to_peers(tally: Tally) -> np.ndarray:
    """Return how far each value lies from others that are, together, a third as common."""
    return _distances(tally.values, tally.counts**2.0, (tally.counts / 3) ** 2).min(0)


def _distances(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return how far left and right the others' weights reach `wanted`, if ever; (2, values)."""
    below, own = np.append(0, np.cumsum(weights)), np.arange(len(values))
    first = np.minimum(np.searchsorted(below, below[:-1] - wanted, "right") - 1, own - 1)
    last = np.maximum(np.searchsorted(below, below[1:] + wanted) - 1, own + 1)
    padded = np.append(values, [np.inf, -np.inf])
    return np.stack([values - padded[first], padded[last] - values])


def _step(values: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the mean of both `_distances`. A side that faces a gap or an end has little say."""
    sides = _distances(values, weights, wanted)
    return np.minimum(sides.mean(0), np.where(np.isinf(sides.max(0)), 1, 2) * sides.min(0))


def _sharpening(
    spread: Spread, blurs: np.ndarray, placed: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return the shifts that undo the blur of rounding and spreading, to the second order.

    A blur of variance v adds v f'' / 2 to a density, and a shift of v (log f)' / 2 takes that away.
    """
    order = np.argsort(placed)
    marks = spread.values + np.multiply.outer([-2, 0, 2], spread.sds)
    left, right = np.diff(np.interp(marks, placed[order], np.cumsum(counts[order])), axis=0) + 2
    shifts = blurs / np.maximum(4 * spread.sds, 1e-300) * np.log(right / left)
    shifts = np.clip(shifts, -spread.sds / 2, spread.sds / 2)
    return np.where((marks[0] < spread.ends[0]) | (marks[2] > spread.ends[1]), 0, shifts)


def _smoothing(values: np.ndarray, counts: np.ndarray) -> float:
    """Return the least of the `_SMOOTHINGS` that hides the ripples which recording has left.

    Those are fine, or else slight. Broad lumps that move the cdf are the column's own shape.
    """
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(counts[order]), counts.sum() * np.array([0.01, 0.99]))
    fine, edges = np.histogram(values, 768, tuple(values[order][ranks]), weights=counts)
    sds = np.maximum(_SMOOTHINGS / (edges[1] - edges[0]), 0.01)
    kernels = np.exp(-0.5 * (np.arange(-383, 384) / sds[:, None]) ** 2)
    padded = np.pad(fine, 383, "reflect")
    below = np.cumsum([np.convolve(padded, x / x.sum(), "valid") for x in kernels], 1)
    dispersions = np.array(list(map(_dispersion, below)))
    enough = dispersions <= _HARMLESS_DISPERSION
    if dispersions[_BROAD] > _BROAD_SHARE * dispersions[0]:
        moves = np.abs(below[_FINE + 1 :] - below[_FINE]).max(1)
        enough[_FINE:-1] |= moves > _SLIGHT_MOVE * counts.sum()
    return float(_SMOOTHINGS[np.append(enough[:-1], True).argmax()])


def _dispersion(below: np.ndarray) -> float:
    """Return the variance of bin counts over Poisson's, from their running sum over 768 steps.

    Fourth differences take out the density's own shape, and their median ignores a few real peaks.
    The bins have four widths, of which the worst counts.
    """
    taps, medians = np.array([1, -4, 6, -4, 1]), []
    for width in (4, 8, 16, 32):
        bins = np.diff([below[k * width :][: 768 - 5 * width] for k in range(6)], axis=0)
        variances = np.maximum(taps**2 @ bins, 1e-9)
        squares = (taps @ bins) ** 2 / variances
        medians.append(np.quantile(squares, 0.5, weights=variances, method="inverted_cdf"))
    return max(medians) / ndtri(0.75) ** 2
