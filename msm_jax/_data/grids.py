"""Which cell each tied value stands for, where no one grid explains the ties.

Values that stand out above their neighbours form a coarser grid, and their surplus was rounded to
it: each reaches halfway to the next. The surpluses are then searched in the same way. That covers
transformed grids, significant digits and mixed units. What stands out alone is a true heap.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtrc

_MOST_LAYERS = 4
_UNEVEN = 2.2
"""The greatest ratio of two neighbouring steps of one grid."""

_FARTHEST_PEER = 12
_PEER = 4
"""A surplus this many times smaller than another's does not bound that one's cell."""

_WINDOWS = (1, 2, 4, 16, 64)
_LEAST_SHARE = 0.03
"""Of the data. A grid that holds less is chance, or a few heaps."""

_FEW, _OUTDOES = 5, 1.5


class Layer(NamedTuple):
    """One cell for each sorted distinct value, and how many of its ties were rounded to it."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray

    def at(self, chosen: np.ndarray) -> "Layer":
        return Layer(*(column[chosen] for column in self))


def peel(values: np.ndarray, counts: np.ndarray, unit: float) -> list[Layer]:
    """From the even grid of step `unit`, which may be 0, to the coarsest. Their counts add up."""
    layers = [Layer(values - unit / 2, values + unit / 2, counts.astype(float))]
    while len(layers) <= _MOST_LAYERS:
        last, first = layers[-1], len(layers) == 1
        held, surplus = np.flatnonzero(last.counts > 0), np.zeros(len(values))
        if first and not unit:
            surplus[counts > 1] = counts[counts > 1]
        elif first:
            surplus = _over_even_grid(last)
        else:
            surplus[held] = _over_coarse_grid(last.at(held))
        members = np.flatnonzero(surplus > 0)
        lower, upper, on_grid = _grid(values, counts, members, surplus[members], first)
        members = members[on_grid]
        if (
            not _is_grid(values, members, first)
            or surplus[members].sum() < _LEAST_SHARE * counts.sum()
        ):
            break
        layer = Layer(values.copy(), values.copy(), np.zeros(len(values)))
        layer.lower[members], layer.upper[members] = lower[on_grid], upper[on_grid]
        layer.counts[members] = surplus[members]
        last.counts[members] -= surplus[members]
        layers.append(layer)
    return layers


def usual_counts(counts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The third largest of eleven neighbours, which ignores the value itself and one more heap."""
    windows = sliding_window_view(np.pad(counts, 5, constant_values=1), 11)
    return np.maximum(np.sort(windows[chosen])[:, -3], 1)


def _beside(layer: Layer, reach: int) -> np.ndarray:
    """(2, values): the counts within so many of a cell's widths, on its left and on its right."""
    (lower, upper, counts), width = layer, layer.upper - layer.lower
    ends = np.maximum.accumulate(np.stack([lower, upper], 1).ravel())
    below = np.stack([np.cumsum(counts) - counts, np.cumsum(counts)], 1).ravel()
    marks = np.interp([lower - reach * width, lower, upper, upper + reach * width], ends, below)
    return np.maximum(marks[1::2] - marks[0::2], 0)


def _chances(layer: Layer, near: np.ndarray) -> np.ndarray:
    """Of so full a cell, were the density level. Slopes and corners have one fuller side."""
    chances, above = np.ones(len(layer.counts)), layer.counts > np.maximum(1.25 * near.max(0), 1.5)
    # Among empty cells, the first value only tells us where to look.
    ties = (np.round(layer.counts) - (near.sum(0) < 1))[above]
    sparse = np.ones(len(ties), bool)
    for reach in _WINDOWS:
        others = np.round(2 * _beside(layer, reach).max(0))[above]
        tail = bdtrc(ties - 1, (ties + others).astype(np.int64), 1 / (1 + 2 * reach))
        chances[above] = np.where(sparse, np.minimum(chances[above], tail), chances[above])
        # A wider window would only reach to where the density is another.
        sparse &= others < 2 * ties
    return chances


def _over_even_grid(layer: Layer) -> np.ndarray:
    """Each cell's surplus over its neighbours; zeros unless several clearly stand out."""
    near, counts = _beside(layer, 1), layer.counts
    chances = _chances(layer, near)
    chosen = chances < 0.05
    shoulders, ring = near[:, chosen], (_beside(layer, 3) - near)[:, chosen].sum() / 2
    # A real peak lifts its neighbours too, on both sides or on one.
    peaks = shoulders.sum() > 1.5 * ring + 2 * np.sqrt(shoulders.sum() + ring)
    cliffs = (
        np.ptp(shoulders, axis=0).sum()
        > (0.3 * shoulders.sum(0) + 1.5 * np.sqrt(shoulders.sum(0))).sum()
    )
    clear = np.sum(chances < min(0.01, 0.3 / len(counts)))
    real = (peaks or cliffs) and shoulders.sum() > 0.12 * counts[chosen].sum()
    if real or clear < max(2, 0.1 * chosen.sum()) or chosen.sum() < 3:
        return np.zeros(len(counts))
    surplus = np.where(chosen, counts - near.mean(0), 0)
    # Where two grids nearly meet, each of the pair hides the other.
    many = np.flatnonzero(counts - surplus > _FEW)
    hidden = many[(counts - surplus)[many] >= 3 * usual_counts(counts - surplus, many)]
    surplus[hidden] = counts[hidden]
    return surplus


def _over_coarse_grid(layer: Layer) -> np.ndarray:
    """Less evidence will do once the rounding is known to be uneven."""
    near, size = _beside(layer, 1), len(layer.counts)
    chances = _chances(layer, near)
    several = np.sum(chances < min(0.15, 1.5 / size)) >= 2
    return np.where(several & (chances < min(0.3, 4 / size)), layer.counts - near.mean(0), 0)


def _peers(members: np.ndarray, surplus: np.ndarray, sign: int, first: bool) -> np.ndarray:
    """(2, members): the nearest two on one side with a like surplus, or the member itself."""
    own = np.arange(len(members))
    peers = np.stack([own, own])
    for distance in range(_FARTHEST_PEER, 0, -1):
        other = np.clip(own + sign * distance, 0, len(own) - 1)
        fits = _PEER * surplus[other] >= surplus
        # Consecutive values that are all tied are a grid, however fast their counts fall.
        fits |= first & (np.abs(members[other] - members) == distance)
        peers = np.where(fits & (np.abs(other - own) == distance), [other, peers[0]], peers)
    return peers


def _grid(
    values: np.ndarray, counts: np.ndarray, members: np.ndarray, surplus: np.ndarray, first: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each member's cell, and whether it belongs to a grid at all."""
    places, own = values[members], np.arange(len(members))
    nearest, second = np.stack([_peers(members, surplus, sign, first) for sign in (-1, 1)], 1)
    gaps = np.abs(places[nearest] - places)
    usual = np.maximum(gaps[::-1], np.abs(places[second] - places[nearest]) * (second != own))
    # A side that faces a gap between humps, or nothing, mirrors the other.
    sound = (gaps > 0) & ((gaps <= _UNEVEN * usual) | (usual == 0) & (not first))
    halves, on_grid = np.where(sound, gaps, gaps[::-1]) / 2, sound.any(0)
    if not on_grid.any():
        return places, places, on_grid
    if on_grid.sum() > _FEW:
        # In a thin tail the steps are erratic. What does not outdo the grid nearby is part of it.
        padded = np.pad(surplus * on_grid, _FARTHEST_PEER)
        nearby = sliding_window_view(padded, 2 * _FARTHEST_PEER + 1).max(1)
        stray = ~on_grid & (surplus <= _OUTDOES * nearby) & (gaps.max(0) > 0)
        halves[:, stray], on_grid = gaps.max(0)[stray] / 2, on_grid | stray
    on_grid &= ~_floor_and_ceiling(values, members, surplus)
    halves[~sound & _finer_beyond(values, counts, members, surplus, halves)] = 0
    # A chance tie between exact values stands for no wide cell.
    below = np.cumsum(counts) - counts / 2
    reach = np.interp(below[members] + 5 * np.array([-surplus, surplus]), below, values)
    halves = np.minimum(halves, np.abs(reach - places).max(0))
    return places - halves[0], places + halves[1], on_grid


def _floor_and_ceiling(values: np.ndarray, members: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """An extreme value is a true heap if it outdoes the grid within, and is not its next step."""
    found = np.zeros(len(members), bool)
    for order in (slice(None), slice(None, None, -1)):
        three, sizes = members[order][:3], surplus[order]
        if three[0] in (0, len(values) - 1):
            next_step = abs(three[1] - three[0]) == 1 and _is_even(values[three])
            found[order][0] = not next_step and sizes[0] > _OUTDOES * sizes[1:3].max()
    return found


def _finer_beyond(
    values: np.ndarray,
    counts: np.ndarray,
    members: np.ndarray,
    surplus: np.ndarray,
    halves: np.ndarray,
) -> np.ndarray:
    """(2, members): the sides on which a finer grid takes over, as at a power of ten."""
    others = counts.astype(float)
    others[members] -= surplus
    totals = np.append(0, others.cumsum())
    low, high = np.searchsorted(values, values[members] + halves * [[-1], [1]])
    finer = np.stack([totals[members] - totals[low], totals[high] - totals[members + 1]])
    return (finer > 3 * finer[::-1] + 2) & (finer > surplus / 4)


def _is_even(places: np.ndarray) -> bool:
    gaps = np.abs(np.diff(places))
    return bool(gaps.max() <= _UNEVEN * gaps.min())


def _is_grid(values: np.ndarray, members: np.ndarray, first: bool) -> bool:
    """A few heaps may be real, unless they are evenly spaced."""
    if not first or len(members) < 3:
        return not first and len(members) >= 2
    return len(members) > _FEW or (
        _is_even(values[members]) and len(members) >= min(4, len(values))
    )
