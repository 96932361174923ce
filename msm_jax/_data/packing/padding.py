"""Lay rows out as the parts of a sweep, padded to one of a few shapes."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._data.packing.rows import NUM_BINS, Packed, Rows, is_binned
from msm_jax._model.errors import Errors
from msm_jax._model.kernels import Kernels
from msm_jax.gibbs._observations import (
    ABSENT,
    MEDIUM,
    SMALL,
    Binned,
    Imputed,
    Mixed,
    Noisy,
    Observations,
    Points,
    Spans,
    Windowed,
    exact_values,
    num_bins,
)
from msm_jax.gibbs._observations.listed import Listed
from msm_jax.gibbs._parts import Parts

_COARSE_SPANS = 48
"""Enough for the hours of a day or the points of a compass, whose kernels are costly."""


class Layout(NamedTuple):
    """The padded sizes, which decide whether two data sets share a compiled program."""

    points: int
    spans: int
    copies: int
    binned: bool
    num_groups: int
    allocation: str


def _capacity(size: int) -> int:
    """Return the padded size of a column. Padding is skipped, so the steps can be large."""
    capacity = MEDIUM if size > SMALL else SMALL
    while capacity < size:
        capacity *= 8 if capacity < 2**16 else 4
    return capacity


def _span_capacity(size: int, least: int = 128) -> int:
    """Return the padded number of spans. Padding costs time here, so the steps are smaller."""
    steps = least, 128, NUM_BINS
    return next((x for x in steps if size <= x), max(1 << (size - 1).bit_length(), 1024))


def table_capacity(size: int) -> int:
    """Return how many rows a table of several columns is padded to.

    Padding costs as much as data there. So the classes are wide while compiling outweighs the run,
    and narrow after that. Past 1,024 rows, each is a multiple of 512.
    """
    step = 1 << max(7, (size - 1).bit_length() - (2 if size <= 8192 else 3))
    return -(-size // step) * step


def layout_of(
    rows: Rows, num_groups: int, allocation: str = "auto", by_span: bool = False
) -> Layout:
    """Return the smallest layout that holds the rows, which may have to be counted `by_span`."""
    exact, binned = rows.lower == rows.upper, by_span or is_binned(rows)
    points, copies = (0 if binned else int(rows.counts[x].sum()) for x in (exact, ~exact))
    spans = max(len(exact), 1) if binned else int((~exact).sum())
    # Both kinds are padded for the whole sample, so that the share that is censored has no say.
    size = _capacity(points + copies)
    room = _span_capacity(spans, _COARSE_SPANS) if by_span else _span_capacity(spans)
    # Point masses may leave no row at all, and a sweep needs some kind of observations.
    padded = size * bool(points or not spans), spans and room, size * bool(copies)
    return Layout(*padded, binned, num_groups, allocation)


def layout_for(packed: Packed, allocation: str = "auto", by_span: bool = False) -> Layout:
    """Return the smallest layout for a data set, with any windows or errors."""
    rows, num_groups = packed.rows, packed.data.num_groups
    if packed.errors is not None:
        by_span = rows.counts.sum() > MEDIUM or not np.array_equal(rows.lower, rows.upper)
    return layout_of(rows, num_groups, allocation, by_span or packed.windows is not None)


def parts_of(packed: Packed, family: Kernels, layout: Layout, dtype: Any) -> Parts:
    """Return the parts of the sweep for a data set, with any windows or errors."""
    rows, chosen = packed.rows, packed.data.preparation
    family = jax.tree.map(lambda x: x.astype(dtype), family)
    observations: Observations
    if packed.windows is not None:
        size = _span_capacity(len(packed.windows.counts))
        observations = Windowed(
            Binned(*_spans(rows, layout.spans, dtype)),
            Binned(*_spans(packed.windows, size, dtype)),
            _padded(chosen.standardise(np.array(chosen.edges)), 2, dtype),
        )
    elif packed.errors is not None:
        observations = _readings(
            rows, packed.errors, getattr(family, "bounds", None), layout, dtype
        )
    else:
        observations = observations_of(rows, layout, dtype)
    return Parts.choose(observations, layout.num_groups, family)


def _readings(
    rows: Rows, errors: np.ndarray, bounds: Any, layout: Layout, dtype: Any
) -> Observations:
    size = layout.spans or layout.points
    if layout.points:
        listed = np.repeat(np.arange(len(errors)), rows.counts)
        rows, errors = rows.select(listed)._replace(counts=np.ones_like(listed)), errors[listed]
    spans, group = _spans(rows, size, dtype)
    spans = spans._replace(errors=Errors(_padded(errors, size, dtype, 1), bounds))
    return (Binned if layout.binned else Noisy)(spans, group)


def observations_of(rows: Rows, layout: Layout, dtype: Any) -> Observations:
    if layout.binned:
        return Binned(*_spans(rows, layout.spans, dtype))
    exact, kinds = rows.lower == rows.upper, list[Listed]()
    if layout.points:
        kinds.append(exact_values(_points(rows.select(exact), layout, dtype), layout.allocation))
    if layout.spans:
        rows = rows.select(~exact)
        listed = np.repeat(np.arange(len(rows.counts)), rows.counts)
        copies = _padded(listed, layout.copies, np.int32, ABSENT)
        kinds.append(Imputed(*_spans(rows, layout.spans, dtype), copies))
    return reduce(Mixed, kinds)


def _padded(values: np.ndarray, size: int, dtype: Any, fill: int = 0) -> Any:
    padded = np.full(size, fill, dtype)
    padded[: len(values)] = values
    return padded


def bin_numbers(values: np.ndarray, size: int) -> np.ndarray:
    """Cut sorted values into at most `size` runs.

    Equal steps in the sum of the square roots of the gaps give widths in proportion to
    1 / sqrt(density): finer than equal counts in the tails, and than equal widths at a peak.
    """
    steps = np.sqrt(np.diff(np.arcsinh(values), prepend=np.arcsinh(values[:1])))
    if np.count_nonzero(steps) < size:
        return np.cumsum(steps > 0)
    for _ in range(3):
        steps = np.minimum(steps, steps.sum() / size)
    return np.minimum(np.cumsum(steps) * (size / steps.sum()), size - 1).astype(np.int64)


def coarsen(values: np.ndarray, bins: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Return the least value, greatest value and count of each bin; zeros for an empty one."""
    count = np.bincount(bins, minlength=size)
    ends, padded = np.cumsum(count), np.pad(values, (0, 1))
    return np.where(count, padded[ends - count], 0), np.where(count, padded[ends - 1], 0), count


def _points(rows: Rows, layout: Layout, dtype: Any) -> Points:
    values = np.repeat(rows.lower, rows.counts).astype(dtype)
    size = num_bins(layout.points, layout.num_groups)
    bins = bin_numbers(values.astype(np.float64), size)
    lower, upper, count = coarsen(values, bins, size)
    return Points(
        _padded(values, layout.points, dtype),
        _padded(np.repeat(rows.group, rows.counts), layout.points, np.int32, ABSENT),
        _padded(bins, layout.points, np.int32),
        Spans(
            *(_padded(a, size, t) for a, t in ((lower, dtype), (upper, dtype), (count, np.int32)))
        ),
    )


def _spans(rows: Rows, size: int, dtype: Any) -> tuple[Spans, Any]:
    spans = Spans(
        _padded(rows.lower, size, dtype),
        _padded(rows.upper, size, dtype),
        _padded(rows.counts, size, np.int32),
    )
    return spans, _padded(rows.group, size, np.int32)
