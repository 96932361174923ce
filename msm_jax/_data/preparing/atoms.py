"""Find a column's point masses."""

from typing import Any

import numpy as np
from scipy.special import bdtrc

from msm_jax._data import rounding, scaling
from msm_jax._data.preparing import heaping, spreading
from msm_jax._data.preparing.resolution import infer_resolution
from msm_jax._data.reading import inputs
from msm_jax._data.scaling import Tally

MAX_ATOMS = 32

_FEW_VALUES, _TIES_OF_FEW = 4, 5
"""So few distinct values, each so common on average, show no density at all."""

_LEAST_AMONG_HEAPS, _LEAST_IN_COARSE_CELLS = 0.01, 0.04
"""Shares of the data. A lesser heap is spread like the others, or has room in its own cell."""

_TIER, _OUTDOES_TIES = 5, 6


def find(tally: Tally) -> tuple[float, ...]:
    """Return the values that are too common for any rounding to explain."""
    values, counts = tally
    if counts.max(initial=0) < 2:
        return ()
    if len(values) <= _FEW_VALUES and tally.size >= _TIES_OF_FEW * len(values):
        return tuple(values.tolist())
    unit = infer_resolution(values, counts)
    heaps, (centre, scale) = heaping.find(values, counts, unit), scaling.robust(values, counts)
    shares = counts / tally.size
    if heaps.widespread:
        lone = spreading.distance_to_peers(tally) > np.maximum(scale, np.abs(values - centre))
        apart = lone | _dominant(values, counts * ~heaps.edges)
        masses = (heaps.edges | (heaps.masses & apart)) & (shares > _LEAST_AMONG_HEAPS)
    elif unit >= rounding.FINE * scale:
        masses = heaps.masses & (heaps.edges | (shares > _LEAST_IN_COARSE_CELLS))
    else:
        masses = heaps.masses
    masses = masses & (counts >= rounding.LEAST_COLLAPSING)
    if unit:
        # On a grid, a few heaps come by chance, or are all that a small sample shows of many.
        masses &= heaps.edges | (counts >= _OUTDOES_TIES * _usual_ties(counts))
    masses[0] |= values[0] == 0 and _is_floor(tally, unit)
    largest = np.argsort(-counts * masses, kind="stable")[: min(masses.sum(), MAX_ATOMS)]
    return tuple(values[np.sort(largest)].tolist())


def _dominant(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the flags of the largest heaps, if they are too few or too uneven to be a grid."""
    tier = counts >= counts.max() / _TIER
    gaps = np.diff(values[tier])
    return tier & (len(gaps) < 3 or (len(gaps) < 5 and gaps.max() > heaping.EVEN * gaps.min()))


def _usual_ties(counts: np.ndarray) -> np.ndarray:
    """Return the mean count of the ten values around each, but for the commonest of them."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 5), 11)
    others = np.sort(np.delete(around, 5, 1), 1)[:, :-1]
    return np.maximum(others.sum(1) / np.maximum((others > 0).sum(1), 1), 1)


def _is_floor(tally: Tally, unit: float) -> bool:
    """Return whether the zeros outnumber what rounding puts in a cell that the edge halves."""
    zeros, beside = tally.counts[0], tally.counts[1] * (tally.values[1] < 1.5 * unit)
    if not unit:
        return bool(zeros > 1.5 * tally.counts[1:4].max())
    # Where values are sparse, the next few say more than the next cell does.
    count = min(len(tally.values) - 1, 5)
    usual = max(beside, tally.counts[1 : count + 1].sum() * unit / tally.values[count])
    chance = bdtrc(zeros - 1, zeros + beside, usual / 2 / (usual / 2 + max(beside, 1)))
    return bool(zeros > max(usual, 1) and chance < 0.002)


def as_given(given: Any, tally: Tally, unit: str, bounds: Any) -> tuple[float, ...]:
    """Return the user's masses, each moved onto a value that differs only by its storage."""
    if isinstance(given, str):
        raise ValueError(f"atoms must be 'auto', None or a list of numbers, but got {given!r}.")
    places = np.unique(inputs.as_column("atoms", given, unit))
    if len(places) > MAX_ATOMS:
        raise ValueError(f"atoms lists {len(places)} values, past the limit of {MAX_ATOMS}.")
    if bounds is not None:
        outside = (places < bounds[0]) | (places > bounds[1])
        inputs.refuse_where("atoms", outside, "out-of-bounds", f"Widen bounds={bounds}.")
    with np.errstate(over="ignore"):
        single = places.astype(np.float32).astype(float)
    stored = ~np.isin(places, tally.values) & np.isin(single, tally.values)
    return tuple(np.unique(np.where(stored, single, places)).tolist())
