"""How far censored data reach. Of what lies further out they give the chance, but not the place."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msm_jax._data.transform import WHOLE_LINE
from msm_jax._posterior.fit import Fit, Place

_FEWEST_BEYOND = 3
"""Rows' worth of mass. Any sample leaves about one beyond its last value."""


class Reach(NamedTuple):
    """Where a group's data end in censored rows, or else infinity."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def ends(self) -> list[float]:
        return [x for x in self if np.isfinite(x)]

    def warn(self, what: str, remedy: str, stacklevel: int = 3) -> None:
        sides = (
            f"{word} {x:g}"
            for word, x in zip(("below", "above"), self, strict=True)
            if np.isfinite(x)
        )
        warnings.warn(
            f"{what} lies beyond the data: it depends on values {' or '.join(sides)}, where every "
            f"row is censored, and so on the prior. {remedy}",
            stacklevel=stacklevel + 1,
        )


def reach(fit: Fit, place: Place) -> Reach:
    """Return the ends past which a group has only censored rows, and some mass."""
    data, ends = fit.data, list(WHOLE_LINE)
    rows = (data.group == (0 if np.ndim(place) else place)) & (data.count > 0)
    if data.exact[rows].all():
        return Reach()
    lower, upper, weight = data.lower[rows], data.upper[rows], data.weight[rows]
    for side, near, far in ((0, -upper, -lower), (1, lower, upper)):
        sign = 2 * side - 1
        # A bound that was given closes an interval, but tells no more of where its value lies.
        unended = (far >= sign * data.preparation.support[side]) & (near < far)
        last = near[unended].max(initial=-np.inf)
        if unended.any() and last >= far[~unended].max(initial=-np.inf):
            # Kaplan-Meier's estimate of what is left, with each interval taken at its far end.
            order = np.lexsort((unended, np.where(unended, near, far)))
            at_risk = np.cumsum(weight[order][::-1])[::-1]
            left = np.prod(1 - weight[order] / at_risk, where=~unended[order])
            ends[side] = sign * last if left * weight.sum() > _FEWEST_BEYOND else ends[side]
    return Reach(*ends)


def least(reaches: Sequence[Reach]) -> Reach:
    return Reach(max(x.low for x in reaches), min(x.high for x in reaches))


def warn_if_beyond(fit: Fit, place: Place, what: str, values: np.ndarray | None = None) -> None:
    """Warn of quantiles that lie past the reach of the data, or without `values` of a moment."""
    own = reach(fit, place)
    # Within finite bounds, a moment can be off by no more than one interval's length allows.
    asked = (
        np.array([x for x in fit.data.preparation.support if np.isinf(x)])
        if values is None
        else values
    )
    if np.any((asked < own.low) | (asked > own.high)):
        own.warn(what, "estimate() gives an interval that allows for that.")
