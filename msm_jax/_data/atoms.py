"""Find a column's point masses, and share its rows between them and the mixture."""

from typing import Any

import numpy as np
from scipy.special import bdtrc

from msm_jax._data import heaping, inputs, rounding, scaling, spreading
from msm_jax._data.dataset import Dataset
from msm_jax._data.scaling import Tally

MAX_ATOMS = 32

_FEW_VALUES, _TIES_OF_FEW = 4, 5
"""So few distinct values, each so common on average, show no density at all."""

_LEAST_AMONG_HEAPS, _LEAST_IN_COARSE_CELLS = 0.01, 0.04
"""Shares of the data. A lesser heap is spread like the others, or has room in its own cell."""

_TIER, _OUTDOES_TIES = 5, 6
_ROUNDS = 200


def find(tally: Tally) -> tuple[float, ...]:
    """Return the values that are too common for any rounding to explain."""
    values, counts = tally
    if counts.max(initial=0) < 2:
        return ()
    if len(values) <= _FEW_VALUES and tally.size >= _TIES_OF_FEW * len(values):
        return tuple(values.tolist())
    unit = rounding.infer_resolution(values, counts)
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


def shares(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that may belong to a mass, and (rows, atoms) how much of each does.

    A mass on a grid leaves its cell as full as those beside it. An interval (lower, upper] that
    holds a mass is shared as in Turnbull's estimator.
    """
    places = np.array(data.preparation.atoms)
    if not len(places):
        return np.zeros(0, int), np.zeros((0, 0))
    lower = np.maximum(data.lower, data.preparation.edges[0])
    holds = np.searchsorted(places, data.upper, "right") > np.searchsorted(places, lower, "right")
    rows = np.flatnonzero((data.at_atom | holds) & (data.count > 0))
    table = (data.lower[rows, None] == places) * data.exact[rows, None] * _surplus(data, places)
    for group in np.unique(data.group[rows][holds[rows]]):
        own = holds[rows] & (data.group[rows] == group)
        table[own] = _turnbull(data, lower, group, rows[own], places)
    return rows, table


def _surplus(data: Dataset, places: np.ndarray) -> np.ndarray:
    """Return the share of each mass's ties that rounding does not account for."""
    unit, exact = data.resolution, data.exact
    if data.preparation.rounding.spread is not None or not unit:
        return np.ones(len(places))
    surplus = []
    for place in places:
        distances = np.abs(data.lower - place)
        ties = data.count[exact & (distances == 0)].sum()
        beside = data.count[exact & ~data.at_atom & (distances < 1.5 * unit)].sum()
        # At an edge, half of the cell is left, and one neighbour.
        low, high = np.clip(place + np.array([-unit, unit]) / 2, *data.preparation.edges)
        surplus.append(1 - min(beside // 2 * (high > low), ties) / max(ties, 1))
    return np.array(surplus)


def _turnbull(
    data: Dataset, lower: np.ndarray, group: int, asked: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Return (asked, atoms) chances that intervals are at each mass, by self-consistency."""
    rows = np.flatnonzero((data.group == group) & (data.count > 0))
    points = np.union1d(data.upper[rows], places)
    last = np.searchsorted(points, data.upper, "right")
    first = np.where(data.exact, last - 1, np.searchsorted(points, lower, "right"))
    masses = np.ones(len(points))
    for _ in range(_ROUNDS):
        below = np.append(0, np.cumsum(masses))
        pulls = data.weight[rows] / np.maximum(below[last[rows]] - below[first[rows]], 1e-12)
        starts, stops = (np.bincount(x[rows], pulls, len(below)) for x in (first, last))
        masses = masses * np.maximum(np.cumsum(starts - stops)[:-1], 0)
    below, at = np.append(0, np.cumsum(masses)), np.searchsorted(points, places)
    within = (first[asked, None] <= at) & (at < last[asked, None])
    return within * masses[at] / np.maximum(below[last] - below[first], 1e-12)[asked, None]


def remaining_counts(data: Dataset) -> np.ndarray:
    """Return the whole counts that the masses leave to the mixture, rounded along sorted rows."""
    rows, table = shares(data)
    if not len(rows):
        return data.count
    order = np.lexsort((data.upper[rows], data.group[rows], data.lower[rows]))
    rows, left = rows[order], np.clip(1 - table[order].sum(1), 0, 1)
    count = data.count.copy()
    count[rows] = scaling.whole_counts(count[rows] * left)
    return count


def draw_chances(data: Dataset, generator: np.random.Generator, size: int) -> np.ndarray:
    """Return (size, groups, atoms) draws of the masses' probabilities, from their Dirichlet law.

    Each group's prior is worth about one value, shared as the pooled data are.
    """
    rows, table = shares(data)
    weights, groups = data.weight[rows], data.num_groups
    at_atoms = np.stack([np.bincount(data.group[rows], weights * x, groups) for x in table.T], 1)
    totals = np.bincount(data.group, data.weight, groups)
    counts = np.column_stack([at_atoms, np.maximum(totals - at_atoms.sum(1), 0)])
    prior = np.clip(2 * counts.sum(0) / totals.sum(), 0.05, 0.5)
    # What censored rows are thought to add to a mass makes it no better known.
    seen = np.bincount(data.group[rows], weights * table.sum(1) * data.exact[rows], groups)
    known = (seen + 1) / (at_atoms.sum(1) + 1)
    gammas = generator.gamma(prior + counts * known[:, None], size=(size, *counts.shape))
    return (gammas / gammas.sum(-1, keepdims=True))[..., :-1]
