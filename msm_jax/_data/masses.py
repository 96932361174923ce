"""Share a column's rows between its point masses and the mixture."""

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset

_ROUNDS = 200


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
