"""Find where a column's values stop, and how much chance to leave for a later value past there."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from msm_jax._data import scaling
from msm_jax._data.leaks import Edge, Leak
from msm_jax._data.scaling import Tally

_ROUND_EDGES = (-1.0, 0.0, 1.0, 100.0)
_LEAST_MISSED = 2.0
"""Values that a normal law would have put past a round edge."""

_LEAST_EVIDENCE = 5.0
"""In log likelihood, for a sheer end over a tail."""

_NARROW = 1 / 40
"""A quarter of the least values that span so little of the stretch of all lie in a hump."""

_LEAST_LEAK = 1e-4
"""In values."""

_SD_OVER_ROBUST = 1.1


class End(NamedTuple):
    """What is known of one end of a column, beside its tally."""

    extreme: float
    """Of the values, or of the ends of the intervals; infinite if one of those is open."""
    atom: float | None = None
    """A point mass that nothing lies beyond."""
    ties: int = 0
    """At that mass."""


def guess(tally: Tally, unit: float, low: End, high: End, sheer: bool) -> tuple[Edge, Edge]:
    """Return the lower and upper edges, with an infinite place where the data show none.

    With `sheer`, an edge may also lie wherever the values stop abruptly.
    """
    least, most = tally.values[[0, -1]]
    # -1, 1 and 100 are edges of correlations, shares and percentages alone.
    sensible = most <= 1, True, least >= -1, least >= 0
    marks = np.array(_ROUND_EDGES)[list(sensible)]
    lower = _lower(tally, unit, low, marks[marks <= 0], sheer)
    mirrored = End(-high.extreme, high.atom and -high.atom, high.ties)
    upper = _lower(tally.mirrored(), unit, mirrored, -marks[marks >= 0], sheer)
    return lower, upper._replace(place=0.0 - upper.place)


def _lower(tally: Tally, unit: float, end: End, marks: np.ndarray, sheer: bool) -> Edge:
    size, (centre, scale) = tally.size, scaling.robust(*tally)
    place, evidence = -np.inf, 0.0
    mark = marks[marks <= (end.extreme if end.atom is None else end.atom)].max(initial=-np.inf)
    missed = size * ndtr((mark - centre) / (_SD_OVER_ROBUST * scale))
    if end.atom is not None:
        place, evidence = end.atom, end.ties / 3 + (missed + end.ties) * (mark == end.atom)
    elif missed >= _LEAST_MISSED:
        place, evidence = mark, missed
    stop, spacing = tally.values[0] - unit / 2, sheer and _spacing_at_sheer_end(tally, unit)
    # A gap that the values could have left by chance is no reason to move the edge.
    if spacing and stop - place > 6 * spacing:
        near = stop - mark <= 6 * spacing
        place, evidence = mark if near else stop, max(tally.counts[0] / 3, missed * near)
        scale = 4 * max(spacing, unit)
    if np.isinf(place):
        return Edge(place)
    mass = max(np.exp(-evidence), _LEAST_LEAK) / (size + 1)
    return Edge(float(place), Leak(float(mass), float(scale)))


def _spacing_at_sheer_end(tally: Tally, unit: float) -> float:
    """Return the mean gap between the least values if they stop abruptly, or else 0."""
    count = int(min(tally.size / 3, 3 * np.sqrt(tally.size)))
    if count < 8:
        return 0.0
    length, evidence = _sheerness(tally, unit, count)
    close_length, up_close = _sheerness(tally, unit, count // 4)
    # From afar, a narrow hump at the end looks sheer too, so it has to look so from close by.
    evidence = up_close if close_length < _NARROW * length else evidence
    # Where every value recurs and no rounding explains it, the copies are no more evidence.
    evidence /= 1 if unit else tally.counts.min()
    return length / count * (evidence > _LEAST_EVIDENCE and up_close > 0)


def _sheerness(tally: Tally, unit: float, count: int) -> tuple[float, float]:
    """Return the length that the least values span, and the evidence that they are uniform on it.

    The alternative is a tail: their distances from the next value up are half normal.
    """
    inner = tally.at_ranks(np.array([count]), unit)[0]
    if not (length := inner - (tally.values[0] - unit / 2)) > 0:
        return 0.0, np.inf
    distances = (inner - tally.at_ranks(np.arange(count) + 0.5, unit)) / length
    evidence = count / 2 * np.log(np.pi * np.e / 2 * np.mean(distances**2) + 1e-300)
    return float(length), float(evidence)


def at_fold(tally: Tally, side: int, place: float, room: float) -> Edge:
    """Return the edge at which spread ties were reflected, on the low (1) or the high (-1) side.

    Whatever the law, a later value is the most extreme of n + 1 with a chance of 1 / (n + 1). Next
    to none of that leak passes an edge that was found `room` further out.
    """
    outermost = tally.values[::side][:5]
    scale = min(4 * np.abs(np.diff(outermost)).mean(), room / 10)
    return Edge(place, Leak(1 / (tally.size + 1), float(scale)))
