"""Values on a circle: their reading, and the place at which the circle is cut for the tree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.reading import inputs
from msm_jax._data.scaling import Tally
from msm_jax._numerics import checks

_PLACES = 96


def wrapped(data: Dataset, options: Options) -> Dataset:
    """Return the rows with each lower end in one period, which becomes their bounds."""
    given: Any = inputs.as_floats("period", options.period, data.unit)
    if given.ndim or isinstance(options.period, bool):
        raise ValueError(f"period must be one positive number, but got {options.period!r}.")
    checks.positive(period=(period := float(given)))
    low, high = inputs.as_bounds(options.bounds, data.unit) or (0.0, period)
    if not np.isclose(high - low, period, rtol=1e-6, atol=0):
        raise ValueError(
            f"With period={period:g}, bounds must lie just that far apart, or be left out."
        )
    if not (options.transform is None or is_auto(options.transform)):
        raise ValueError("period= takes no transform, since the two ends must join up.")
    length, remedy = data.upper - data.lower, "On a circle, no interval is longer than the period."
    inputs.refuse_where("y", length > period, "open or overlong", remedy)
    # Values already in the period keep every bit, and so do their ties.
    turned = low + np.round((data.lower - low) % period, 12 - int(np.log10(period)))
    lower = np.where((data.lower >= low) & (data.lower < high), data.lower, turned)
    lower = np.where(lower >= high - 1e-12 * period, low, lower)
    rows = replace(data, lower=lower, upper=lower + length)
    return rows.prepared(bounds=(low, low + period), period=period)


def cut(data: Dataset) -> float:
    """Return the place where the values are sparsest. No kernel's location crosses it."""
    (values, counts), chosen = data.representatives(), data.preparation
    places = chosen.edges[0] + chosen.period * np.arange(_PLACES) / _PLACES
    sizes = np.bincount(
        ((values - places[0]) / chosen.period * _PLACES).astype(int) % _PLACES, counts, _PLACES
    )
    nearness = np.exp(8 * np.cos(2 * np.pi * (places[:, None] - places) / chosen.period))
    return float(places[np.argmin(nearness @ sizes)])


def places_among(
    data: Dataset, find: Callable[[Tally], tuple[float, ...]], tally: Tally
) -> tuple[float, ...]:
    """Return the values that a search on the line finds, with the circle opened at its `cut`."""
    first = int(np.searchsorted(tally.values, cut(data)))
    values, counts = (np.roll(x, -first) for x in tally)
    unrolled = values + data.preparation.period * (np.arange(len(values)) >= len(values) - first)
    return tuple(np.sort(values[np.isin(unrolled, find(Tally(unrolled, counts)))]).tolist())


def with_scaling(data: Dataset, robust: bool) -> Dataset:
    """Return the data with the scaling that suits them on the circle, once it is `cut`."""
    values, counts = data.prepared(atoms=()).representatives()
    start = cut(data)
    unrolled = start + (values - start) % data.preparation.period
    return data.prepared(
        scaling=(scaling.robust if robust else scaling.by_moments)(unrolled, counts)
    )
