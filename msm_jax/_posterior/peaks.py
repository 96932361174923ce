"""Which bumps of a density are modes that a person would point at. Densities are histograms here.

A bump's *excess mass* is the probability above the higher of the valleys on its two sides.
"""

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

_SHALLOW, _SHALLOW_FACTOR = 0.75, 2.5
"""A bump whose valley is over this share of its height needs so many times the excess mass."""

_DEEP = 0.4
_BLUR, _USUAL_SIZE = 0.09, 500


def default_min_mass(size: float) -> float:
    return max(
        float(np.clip(0.015 * np.sqrt(_USUAL_SIZE / size), 0.002, 0.015)), min(1 / size, 0.1)
    )


def blurred(masses: np.ndarray, edges: np.ndarray, size: float, smoothing: float) -> np.ndarray:
    """Return the heights of (draws, cells) masses, after a blur that narrows as size^(-1/5).

    A mixture builds a steep flank from narrow kernels side by side, and ripples between them. The
    blur is a small share of the interquartile range. Parts that deep valleys divide each have their
    own, so it never joins them.
    """
    widths = np.diff(edges)
    if not smoothing:
        return masses / widths
    mean, sd = masses.mean(0), np.empty((len(widths), 1))
    valleys = find(mean / widths, widths, default_min_mass(size) / 2, _DEEP)[1]
    for first, last in pairwise([0, *valleys, len(widths)]):
        below = np.append(0, mean[first:last].cumsum(dtype=float))
        quartiles = np.interp(below[-1] * np.array([0.25, 0.75]), below, edges[first : last + 1])
        sd[first:last] = np.ptp(quartiles) * (_USUAL_SIZE / (size * below[-1])) ** 0.2
    sd *= _BLUR * smoothing

    def ramp(start: np.ndarray) -> np.ndarray:
        z = (edges - start[:, None]) / sd
        return sd * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    return (
        masses
        @ np.maximum(np.diff(ramp(edges[:-1]) - ramp(edges[1:])) / widths[:, None], 0)
        / widths
    )


def find(
    heights: np.ndarray, widths: np.ndarray, min_mass: float, highest: float = 1
) -> tuple[list[int], list[int]]:
    """Return the cells of the modes, and of the valleys between them.

    The slightest bump is merged into its neighbour across its higher valley, until all count. No
    valley may be over `highest` times as high as a peak beside it.
    """
    rising = np.diff(heights) > 0
    valleys = [-1, *(np.flatnonzero(~rising[:-1] & rising[1:]) + 1).tolist(), len(heights)]
    levels = [0.0, *heights[valleys[1:-1]].tolist(), 0.0]

    def worth(mode: int) -> float:
        cells, level = slice(valleys[mode] + 1, valleys[mode + 1]), max(levels[mode : mode + 2])
        excess = np.maximum(heights[cells] - level, 0) @ widths[cells]
        peak = heights[cells].max()
        return (
            excess * (level <= highest * peak) / (_SHALLOW_FACTOR if level > _SHALLOW * peak else 1)
        )

    worths = list(map(worth, range(len(valleys) - 1)))
    while len(worths) > 1 and (least := min(worths)) < min_mass:
        mode = worths.index(least)
        gone = mode + (mode == 0 or (mode < len(worths) - 1 and levels[mode + 1] > levels[mode]))
        del valleys[gone], levels[gone], worths[gone]
        worths[gone - 1] = worth(gone - 1)
    peaks = [a + 1 + int(heights[a + 1 : b].argmax()) for a, b in pairwise(valleys)]
    return peaks, valleys[1:-1]
