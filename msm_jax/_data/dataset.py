"""One checked data set, in the user's units and row order."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from msm_jax._data import inputs, rounding, scaling
from msm_jax._data.inputs import Intervals
from msm_jax._data.options import Options
from msm_jax._data.scaling import Scaling

MAX_ROWS = 100_000_000
MAX_DISTANCE = 1e12
"""In units of the scale. Its square, times a kernel's precision, must fit in float32."""

FINE = 0.01
"""Rounding below this share of the scale is far narrower than the kernels that data support."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows are (n,) arrays. An exact value has `lower == upper`.

    `width` is the length of the interval assumed around an exact value, for rounding or a heap.
    """

    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray
    count: np.ndarray
    group: np.ndarray
    labels: tuple[Any, ...] | None = None
    bounds: tuple[float, float] | None = None
    resolution: float = 0.0
    scaling: Scaling = Scaling()  # noqa: RUF009 (it is immutable)

    @property
    def num_groups(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def support(self) -> tuple[float, float]:
        return self.bounds or (-np.inf, np.inf)

    def standard_bounds(self) -> np.ndarray | None:
        return None if self.bounds is None else self.scaling.standardise(np.array(self.bounds))

    def restore(self, z: np.ndarray) -> np.ndarray:
        """Standardised values in the data's units, never rounded past a bound."""
        return np.clip(self.scaling.restore(z), *self.support)

    def spans(self, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """What the likelihood knows of each row: standardised ends, within the bounds."""
        half = self.width[rows] / 2
        return self.standard_span(self.lower[rows] - half, self.upper[rows] + half)

    def cells_of(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised ends of the cell of each recorded value; any other point is its own."""
        values, width = self._widths
        at = np.minimum(np.searchsorted(values, x), len(values) - 1)
        half = np.where(values[at] == x, width[at], 0) / 2 if len(values) else 0
        return self.standard_span(x - half, x + half)

    @cached_property
    def _widths(self) -> tuple[np.ndarray, np.ndarray]:
        chosen = self.width > 0
        values = np.unique(self.lower[chosen])
        width = np.zeros(len(values))
        width[np.searchsorted(values, self.lower[chosen])] = self.width[chosen]
        return values, width

    def standard_span(self, *ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (np.clip(end, *self.support) for end in ends)
        return self.scaling.standardise(lower), self.scaling.standardise(upper)

    def representatives(self, group: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A value and a count for each informative row, of one group or of all."""
        columns = [self.lower, self.upper, self.count]
        return _representatives(
            *(columns if group is None else _where(self.group == group, *columns))
        )

    def distinct(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sorted values of some exact rows, with their total counts."""
        return scaling.distinct(*_where(chosen, self.lower, self.count))


def _where(chosen: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """With no copy if all the rows are chosen."""
    return list(columns) if chosen.all() else [column[chosen] for column in columns]


def _representatives(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kept = (count > 0) & (np.isfinite(lower) | np.isfinite(upper))
    if kept.all() and np.array_equal(lower, upper):
        return lower, count
    lower, upper = lower[kept], upper[kept]
    low, high = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    return low + (high - low) / 2, count[kept]


def read(y: Any, options: Options, *, robust: bool) -> Dataset:
    """Check the arguments of `fit`, and choose the scaling and the rounding."""
    if isinstance(y, Intervals):
        lower, upper = y.lower.copy(), y.upper.copy()
    else:
        lower = upper = inputs.as_column("y", y)
    if len(lower) > MAX_ROWS:
        raise ValueError(
            f"y has {len(lower):,} rows, past the limit of {MAX_ROWS:,}. Bin it, and pass "
            "msm.Intervals with weights=."
        )
    count = inputs.as_counts(options.weights, len(lower))
    group, labels = inputs.as_groups(options.groups, len(lower))
    if (limits := inputs.as_bounds(options.bounds)) is not None:
        touching = (lower < upper) & ((upper == limits[0]) | (lower == limits[1]))
        outside = (upper < limits[0]) | (lower > limits[1]) | touching
        remedy = f"Widen bounds={limits}, or remove them."
        inputs.refuse_where("y", outside & (count > 0), "out-of-bounds", remedy)
        inside = ~outside
        lower, upper = (np.where(inside, np.clip(end, *limits), end) for end in (lower, upper))
    scale = _choose_scaling(*_representatives(lower, upper, count), robust)
    unit, width = _choose_rounding(
        lower, (lower == upper) & (count > 0), count, options.resolution, scale, robust
    )
    return Dataset(lower, upper, width, count, group, labels, limits, unit, scale)


def _choose_scaling(values: np.ndarray, counts: np.ndarray, robust: bool) -> Scaling:
    if len(values) == 0 or values.min() == values.max():
        found = "none" if len(values) == 0 else f"only {values[0]:g}"
        raise ValueError(
            f"y needs at least two distinct values to set the scale of a density, but has {found}. "
            "Pass more data."
        )
    if max(-values.min(), values.max()) > 1e300:
        raise ValueError("y has values beyond 1e300, whose differences overflow. Rescale it.")
    scale = (scaling.robust if robust else scaling.by_moments)(values, counts)
    farthest = values[np.argmax(np.abs(values - scale.centre))]
    if abs(farthest - scale.centre) / MAX_DISTANCE > scale.scale:
        raise ValueError(
            f"y holds {farthest:g}, over {MAX_DISTANCE:g} times the spread ({scale.scale:g}) from "
            "its centre. Remove it if it is a code for a missing value, or fit log(y)."
        )
    return scale


def _choose_rounding(
    values: np.ndarray,
    exact: np.ndarray,
    count: np.ndarray,
    resolution: Any,
    scale: Scaling,
    robust: bool,
) -> tuple[float, np.ndarray]:
    """The resolution, and the width of each row's interval."""
    if not (isinstance(resolution, str) and resolution == "auto"):
        unit = 0.0 if resolution is None else resolution
        if not isinstance(unit, Real) or isinstance(unit, bool) or not 0 <= float(unit) < np.inf:
            raise ValueError(
                "resolution must be 'auto', the positive unit to which y was rounded, or 0 for "
                f"exact values, but got {resolution!r}."
            )
        return float(unit), np.where(exact, float(unit), 0.0)
    width = np.zeros(len(values))
    if not robust or not exact.any():
        return 0.0, width
    distinct, totals = scaling.distinct(*_where(exact, values, count))
    if totals.max() == 1:
        return 0.0, width
    unit = rounding.infer_resolution(distinct, totals)
    heaps = rounding.heap_widths(totals, unit, scale.scale) if unit < FINE * scale.scale else 0.0
    width[exact] = np.broadcast_to(np.maximum(unit, heaps), distinct.shape)[
        np.searchsorted(distinct, values[exact]) if np.any(heaps) else 0
    ]
    return unit, width
