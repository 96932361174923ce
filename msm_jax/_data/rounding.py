"""Infer how values were rounded, from their ties.

With the kernels' variances learned, exact ties reward a kernel without limit for collapsing onto
them. An interval's probability is at most 1, so tied values are given intervals. If they are heaped
on no even grid, they are spread instead.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data import inputs
from msm_jax._data.scaling import quantiles
from msm_jax._data.spreading import Spread
from msm_jax._numerics.checks import listing

FINE = 0.01
"""Rounding below this share of the scale is far narrower than the kernels that data support."""

LEAST_COLLAPSING = 4
"""Exact ties. With so many, the default prior no longer keeps a kernel from collapsing on them."""

_MANY_TIED_VALUES = 5
_MANY_TIED_SHARE = 0.2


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


def in_unit(resolution: Any, unit: str) -> Any:
    """This is a `resolution` argument in bare numbers of the data's unit."""
    if resolution is None or np.isscalar(resolution):
        return resolution
    return inputs.as_floats("resolution", resolution, unit)[()]


def as_given(resolution: Any, exact: np.ndarray) -> tuple[Rounding, np.ndarray]:
    """Return what a `resolution` argument says, and the width of each row's cell."""
    if np.ndim(resolution):
        width = inputs.as_column("resolution", resolution)
        inputs.check_length("resolution", len(width), len(exact))
        inputs.refuse_where("resolution", width < 0, "negative", "Give 0 for an exact value.")
        units = np.unique(width[exact]).tolist() or [0.0]
        uneven = f"as given: {listing(units, '{:g}'.format, 6)}" * (len(units) > 1)
        return Rounding(units[0], uneven=uneven), np.where(exact, width, 0.0)
    unit = 0.0 if resolution is None else resolution
    if not isinstance(unit, Real) or isinstance(unit, bool) or not 0 <= float(unit) < np.inf:
        raise ValueError(
            "resolution must be 'auto', the positive unit to which y was rounded, one such for "
            f"each row, or 0 for exact values, but got {resolution!r}."
        )
    return Rounding(float(unit)), np.where(exact, float(unit), 0.0)


def infer_resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """This is the step of an even grid of sorted distinct values, or 0 if ties suggest none."""
    tied = counts > 1
    if not tied.any() or len(values) < 2:
        return 0.0
    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    typical = float(quantiles(nearest[tied], counts[tied] - 1, np.array([0.4]))[0])
    step = _lattice_step(gaps)
    # A common step can be an accident of printing, such as 1/60 to three decimals, so where many
    # values are tied their spacing has the last word. A few heaps alone are not rounding.
    widespread = tied.sum() >= max(_MANY_TIED_VALUES, _MANY_TIED_SHARE * len(values)) or tied.all()
    unit = typical if widespread and step < typical / 4 and _is_even(gaps, typical) else step
    # Sums and quotients that should be equal may differ in their last bits.
    return float(f"{unit:.6g}") * bool(unit > 1e-14 * np.abs(values[[0, -1]]).max())


def _is_even(gaps: np.ndarray, unit: float) -> bool:
    multiples = gaps[gaps < 3.5 * unit] / unit
    misses = np.abs(multiples - np.maximum(np.round(multiples), 1)) > 0.1 * np.maximum(multiples, 1)
    return bool(misses.mean() < 0.15)


def _lattice_step(gaps: np.ndarray) -> float:
    """This is the largest step that divides the gaps, down to a twelfth of the least."""
    least = gaps.min()
    # Long gaps would multiply the error in the step, so the shortest ones decide.
    short = np.sort(gaps[gaps < 2000 * least])[:200]
    for parts in range(1, 13):
        multiples = short / least * parts
        if np.all(np.abs(multiples - np.round(multiples)) < 1e-3 + 2e-5 * multiples):
            return float(short.sum() / np.round(multiples).sum())
    return 0.0
