"""Find heaps: values with more ties than rounding to an even grid would give them.

Arrays are over the sorted distinct values. `unit` is the step of the grid, or 0 if there is none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

_FALSE_DISCOVERIES = 0.2
_LEAST_SHARE = 0.03
"""Of the data. Heaps that hold less cannot make a comb."""

_FEW, _MANY = 5, 12
"""A few heaps may be real masses, and until they are many they may be real peaks."""

_ROUND_STEPS = {5: 0.002, 2: 0.0002}
"""People favour these multiples of a unit. Each has the level of its test, which is lower for even
numbers because those share their neighbours."""

EVEN = 2.2
"""The most by which the gaps of a grid differ, as a ratio, if it lacks a heap here and there."""

_OUTDOES = 3
"""A point mass has this many times the count of a value beside it."""


class Heaps(NamedTuple):
    masses: np.ndarray
    """Which values would be point masses, if no others were their peers."""
    edges: np.ndarray
    """Which of those are a floor or a ceiling, and so point masses in any case."""
    widespread: bool
    """Whether there are so many that they come from how the values were recorded."""


def find(values: np.ndarray, counts: np.ndarray, unit: float) -> Heaps:
    """Tell heaps from chance and from real peaks, and a comb from a few point masses."""
    heaps, usual = _outstanding(values, counts, unit)
    near, around = (_beside(values, counts, unit * reach) for reach in (1.5, 3.5))
    masses = heaps & (counts >= _OUTDOES * np.maximum(usual, near.max(0) + bool(unit)))
    edges = np.zeros(len(values), bool)
    for end, inside in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        edges[end] = masses[end] and counts[end] > _OUTDOES * counts[inside].max(initial=0)
    heaps &= ~edges
    number, rest = heaps.sum(), counts[~edges].sum()

    # Heaps in pairs hide each other, as when a table of rates was revised by a point.
    cliffs = (near.min(0) == 0) & (counts > _FEW) & ~edges
    if cliffs.sum() > 2 * _MANY and 2 * counts[cliffs].sum() > rest:
        return Heaps(masses, edges, True)

    # Goods bunch past a threshold: real peaks, sheer on one side and trailing off on the other.
    trails = (np.minimum(near, around - near) > counts / 4)[::-1]
    fewer, more = np.sort((trails & (counts > 4 * near + 20) & (2 * counts > near[::-1])).sum(1))
    if 3 <= number <= _MANY and more >= max(4, 3 * fewer):
        return Heaps(edges, edges, False)

    # A real peak lifts its neighbours above the ring beyond them.
    shoulders, ring = near[:, heaps].sum(), (around - near)[:, heaps].sum() / 2
    lifted = shoulders - 2 * ring > max(2 * np.sqrt(shoulders + ring), 0.04 * counts[heaps].sum())
    if lifted and number <= _MANY:
        return Heaps(edges, edges, False)

    gaps, surplus = np.diff(values[heaps]), np.sort((counts - usual)[heaps])
    grid = number > _FEW or (number >= 4 and gaps.max() <= EVEN * gaps.min())
    comb = grid and surplus[:-1].sum() >= _LEAST_SHARE * (rest - surplus[-1])
    preferred = unit and any(_prefers(step, values / unit, counts, near) for step in _ROUND_STEPS)
    return Heaps(masses, edges, bool(comb or preferred))


def _prefers(step: int, cells: np.ndarray, counts: np.ndarray, near: np.ndarray) -> bool:
    """Return whether a sign test finds a taste for multiples of `step`, too mild to show at one.

    By chance, a count beats both of those `near` it at most one time in three.
    """
    tried = (np.abs((cells + step / 2) % step - step / 2) < 0.1) & (counts + near.sum(0) > 4)
    wins = np.count_nonzero((counts > near.max(0))[tried])
    return bool(wins > _FEW and bdtrc(wins - 1, tried.sum(), 1 / 3) < _ROUND_STEPS[step])


def _outstanding(
    values: np.ndarray, counts: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flags of the heaps, and the count that each value's fuller side suggests.

    Each value has a binomial test against that side, and Benjamini and Hochberg's rule picks.
    """
    if not unit:
        return counts > 1, np.ones(len(counts))
    below, own = np.append(0, np.cumsum(counts)), np.arange(len(counts))
    wanted = np.maximum(counts // 2, 4)
    first = np.maximum(np.searchsorted(below, below[:-1] - wanted, "right") - 1, 0)
    last = np.minimum(np.searchsorted(below, below[1:] + wanted) - 1, own[-1])
    others = np.stack([below[:-1] - below[first], below[last + 1] - below[1:]])
    cells = np.maximum(np.round(np.abs(values[np.stack([first, last])] - values) / unit), 1)
    fuller = (others / cells).argmax(0), own
    others, cells = others[fuller], cells[fuller]
    # In an empty stretch, the first of the ties only tells us where to look.
    ties, usual = counts - (others < cells), others / cells
    tried, chances = counts > np.maximum(1.5 * usual, 1), np.ones(len(counts))
    chances[tried] = bdtrc(ties[tried] - 1, (ties + others)[tried], 1 / (1 + cells[tried]))
    ordered = np.sort(chances)
    passed = ordered[ordered <= _FALSE_DISCOVERIES * (own + 1) / len(own)]
    return chances <= passed.max(initial=-1), np.maximum(usual, 1)


def _beside(values: np.ndarray, counts: np.ndarray, reach: float) -> np.ndarray:
    """Count the others within `reach` of each value, on its left and its right; (2, U)."""
    below = np.append(0, np.cumsum(counts))
    first, last = (np.searchsorted(values, values + x, "right") for x in (-reach, reach))
    return np.maximum([below[:-1] - below[first], below[last] - below[1:]], 0)
