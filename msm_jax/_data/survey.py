"""Sampling weights: a tilt for the part that follows the value, and a pseudo-sample for the rest.

The population's density is t(z) times that of rows weighted by w / t(z), for any fixed t. So the
sweep fits the latter, whose weights are far more even, and each draw is then tilted back.
"""

from typing import Any, NamedTuple

import numpy as np

from msm_jax._data import scaling

_LEAST_GAIN = 1.15
"""In the effective size. A tilt doubles the kernels that a summary sums."""

_LEAST_ROWS, _BINS = 30, 200


class Tilt(NamedTuple):
    """The function floor + exp(-(z - centre)^2 / (2 sd^2)), which keeps normal kernels normal."""

    floor: Any
    centre: Any
    sd: Any

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.floor + np.exp(-(((z - self.centre) / self.sd) ** 2) / 2)


def worth(group: np.ndarray, count: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's count times its weight, scaled to sum to its group's size by Kish."""
    largest = np.zeros(group.max(initial=0) + 1)
    np.maximum.at(largest, group, weights)
    each = weights / largest[group]
    sums, squares = (np.bincount(group, count * each**power) for power in (1, 2))
    return count * each * (sums / np.maximum(squares, 1e-300))[group]


def choose_tilt(z: np.ndarray, count: np.ndarray, row_worth: np.ndarray) -> Tilt | None:
    """Return the tilt that leaves the rows the greatest effective size, or None if none helps."""
    if len(z) < _LEAST_ROWS or not np.ptp(z):
        return None
    cell = np.minimum((z - z.min()) * (_BINS / np.ptp(z)), _BINS - 1).astype(int)
    sums, squares = (np.bincount(cell, x, _BINS) for x in (row_worth, row_worth**2 / count))
    middles = z.min() + np.ptp(z) * (np.arange(_BINS) + 0.5) / _BINS
    # A peak beyond the data would magnify the prior's far kernels without limit.
    axes = np.geomspace(1e-4, 1, 17), np.linspace(z.min(), z.max(), 17), np.geomspace(0.5, 4, 13)
    grid = Tilt(*(x.reshape(-1, 1) for x in np.meshgrid(*axes)))
    inverses = 1 / grid.at(middles)
    sizes = (inverses @ sums) ** 2 / (inverses**2 @ squares)
    if sizes.max() < _LEAST_GAIN * sums.sum() ** 2 / squares.sum():
        return None
    return Tilt(*(x[sizes.argmax()].item() for x in grid))


def pseudo_sample(
    lower: np.ndarray, upper: np.ndarray, group: np.ndarray, count: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a whole count for each row, and (2, rows) ends between which its copies lie.

    A mixture raised to a fractional power has no allocations to draw. Each group's counts sum to
    its effective size m, and are rounded along the sorted rows, so their cdf is within 1 / (2 m).
    """
    pseudo = np.zeros_like(count)
    ends = np.stack([lower, upper])
    masses = worth(group, count, weights)
    order = np.lexsort((weights, upper, lower, group))
    order = order[count[order] > 0]
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else ():
        mass = masses[rows] * (np.round(masses[rows].sum()) / masses[rows].sum())
        pseudo[rows] = scaling.whole_counts(mass)
        if (exact := lower[rows] == upper[rows]).any():
            ranks, own = (np.cumsum(mass) - mass / 2)[exact], mass[exact]
            reach = ranks + np.array([-own, own])
            ends[:, rows[exact]] = np.interp(reach, ranks, lower[rows[exact]])
    return pseudo, ends
