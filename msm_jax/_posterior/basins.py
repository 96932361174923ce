"""The modes of a posterior: how many there are and where, and which rows lie in their basins."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from msm_jax._model.mixture import Mixture
from msm_jax._numerics import checks
from msm_jax._posterior import latent, masses
from msm_jax._posterior.evaluate import DensityDraws, by_tiles, central_interval, log_mean
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import log_rest_share
from msm_jax._posterior.peaks import blurred, default_min_mass, find

_CELLS = 384
_SIZE_WITHOUT_ROWS = 200
_MOST_EVALUATED = 1024
_DRAWS_FOR_CLUSTERS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """How many modes a density has, and where they lie at the likeliest number, k."""

    probabilities: np.ndarray
    """`probabilities[j]` is the chance of j modes. It reaches at least to j = 10."""
    locations: np.ndarray
    """(k,) posterior medians, from left to right."""
    intervals: np.ndarray
    """(k, 2) equal-tailed credible intervals of the locations."""
    min_mass: float
    """The excess mass that a mode needed in order to count."""

    def __repr__(self) -> str:
        chances = (f"{k}: {p:.2f}" for k, p in enumerate(self.probabilities) if p >= 0.005)
        places = (
            f"  {x:.5g} ({low:.5g} to {high:.5g})"
            for x, (low, high) in zip(self.locations, self.intervals, strict=True)
        )
        heading = f"Modes with an excess mass of {self.min_mass:.2g} or more"
        return "\n".join([heading, f"Chance of each number: {', '.join(chances)}", *places])


@dataclass(frozen=True, eq=False, repr=False)
class Clusters:
    """The rows of the data, shared among the k modes of the mean density from left to right.

    For a joint density the modes run from the largest to the smallest, and `locations` is (k, d).
    """

    labels: np.ndarray
    """(rows,) the likeliest mode of each, from 0."""
    probabilities: np.ndarray
    """(rows, k)."""
    locations: np.ndarray
    """(k,) where the modes lie."""

    def __repr__(self) -> str:
        sizes = np.bincount(self.labels, minlength=len(self.locations))
        places = (", ".join(f"{x:.5g}" for x in np.ravel(peak)) for peak in self.locations)
        rows = (f"  {k}: {sizes[k]:,} rows, peak at {x}" for k, x in enumerate(places))
        return "\n".join(["Clusters", *rows])


class _Histograms(NamedTuple):
    """Each draw's blurred heights (draws, cells), over cells in the data's units."""

    heights: np.ndarray
    edges: np.ndarray
    min_mass: float

    @property
    def middles(self) -> np.ndarray:
        return self.edges[:-1] + np.diff(self.edges) / 2

    def humps(self, heights: np.ndarray, alone: bool) -> tuple[list[int], list[int]]:
        """Return the cells of the modes and valleys. Beside point masses there may be none."""
        widths = np.diff(self.edges)
        if not alone and heights @ widths < self.min_mass:
            return [], []
        return find(heights, widths, self.min_mass)


def modes(fit: Fit, index: int, prob: float, min_mass: float | None, smoothing: float) -> Modes:
    # A point mass is a mode of its own.
    checks.probability(prob)
    chances, atoms = fit.chances(index), np.array(fit.data.preparation.atoms, float)
    found = _histograms(fit, [index], fit.density(index), chances, min_mass, smoothing)
    atoms, middles = atoms[chances.mean(0) >= found.min_mass], found.middles
    peaks = [
        np.append(middles[found.humps(row, not len(atoms))[0]], atoms) for row in found.heights
    ]
    probabilities = np.bincount(list(map(len, peaks)), minlength=11) / len(peaks)
    places = np.sort([row for row in peaks if len(row) == probabilities.argmax()])
    middles = np.median(places, 0)
    turns = fit.data.preparation.wrapped(middles) - middles
    order, intervals = np.argsort(middles + turns), central_interval(places + turns, prob).T
    return Modes(probabilities, (middles + turns)[order], intervals[order], found.min_mass)


def clusters(fit: Fit, indices: list[int], min_mass: float | None, smoothing: float) -> Clusters:
    # The groups share the modes of their pooled law, and each has its own odds for them.
    data, fit = fit.data, fit.thinned(_DRAWS_FOR_CLUSTERS)
    if not len(data.count):
        raise ValueError(
            "A conditional, or a density inside a NumPyro model, has no rows to label. Use modes()."
        )
    if data.preparation.period:
        raise ValueError("clusters cuts a line at its valleys, so it takes no period. Use modes().")
    sizes = np.bincount(data.group, data.weight, data.num_groups)[indices] + 1e-9
    shares = dict(zip(indices, sizes / sizes.sum(), strict=True))
    chances: Any = sum(share * fit.chances(index) for index, share in shares.items())
    weights = sum(
        share
        * np.exp(log_rest_share(fit.chances(index))[:, None] + fit.mixtures(index).log_weights)
        for index, share in shares.items()
    )
    pooled = _reweighted(fit, fit.mixtures(0), weights / np.sum(weights, 1, keepdims=True))
    found = _histograms(fit, indices, pooled, chances, min_mass, smoothing)
    atoms = np.array(data.preparation.atoms, float)[chances.mean(0) >= found.min_mass]
    peaks, valleys = found.humps(found.heights.mean(0), not len(atoms))
    rows, locations = np.flatnonzero(np.isin(data.group, indices)), found.middles[peaks]
    in_humps = np.ones((len(rows), len(peaks)))
    for index in indices if valleys else ():
        if (own := data.group[rows] == index).any():
            cuts = data.preparation.standardise(found.middles[valleys])
            in_humps[own] = _memberships(fit, index, rows[own], cuts)
    at_atoms = data.exact[rows, None] & (data.lower[rows, None] == atoms)
    if not peaks:
        # The few other rows have no hump of their own, and join the nearest mass.
        distances = np.abs(np.nan_to_num(data.lower[rows, None]) - atoms)
        at_atoms = np.arange(len(atoms)) == distances.argmin(1, keepdims=True)
    probabilities = np.hstack([in_humps * ~at_atoms.any(1, keepdims=True), at_atoms])
    order = np.argsort(locations := np.append(locations, atoms))
    return Clusters(probabilities[:, order].argmax(1), probabilities[:, order], locations[order])


def _memberships(fit: Fit, index: int, rows: np.ndarray, valleys: np.ndarray) -> np.ndarray:
    if fit.data.errors is not None:
        true = fit.data.preparation.standardise(latent.draws(fit, rows, np.random.default_rng(0)))
        homes = np.searchsorted(valleys, true)
        return np.stack([(homes == basin).mean((0, 1)) for basin in range(len(valleys) + 1)], 1)
    # A kernel belongs to the basin that holds it. One that straddles a valley is cut there.
    log_weights, locations, variances = mixtures = fit.mixtures(index)
    home, ends = np.searchsorted(valleys, locations), np.array([-np.inf, *valleys, np.inf])
    sds = np.sqrt(variances)
    held = ndtr((ends[home + 1] - locations) / sds) - ndtr((ends[home] - locations) / sds)
    loyalty, weights = np.clip((held - 0.6) / 0.2, 0, 1), np.exp(log_weights)
    shares = [loyalty * (home == basin) for basin in range(len(valleys) + 1)] + [1 - loyalty]
    lower, upper = fit.data.preparation.standard_span(*fit.data.ends(rows))
    parts = (_reweighted(fit, mixtures, weights * share) for share in shares)
    logs = np.stack([_log_means(part, lower, upper) for part in parts], 1)
    odds = np.exp(logs - logs.max(1, keepdims=True).clip(-1e300)) + 1e-300
    odds[:, -1] += 1e-290
    # A row's span may straddle valleys too.
    low, high = (np.clip(end, -1e6, 1e6)[:, None] for end in (lower, upper))
    below = np.clip((ends - low) / np.maximum(high - low, 1e-30), 0, 1)
    return (odds[:, :-1] + odds[:, -1:] * np.diff(below)) / odds.sum(1, keepdims=True)


def _log_means(density: DensityDraws, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    def at(*ends: np.ndarray) -> np.ndarray:
        return by_tiles(lambda *ends: log_mean(density.log_spans(*ends)), *ends)

    logs, exact = np.empty(len(lower)), lower == upper
    knots = np.unique(lower[exact])
    if len(knots) > _MOST_EVALUATED:
        even = np.linspace(knots[0], knots[-1], _MOST_EVALUATED // 2)
        knots = np.union1d(knots[:: 2 * len(knots) // _MOST_EVALUATED], even)
    if exact.any():
        logs[exact] = np.interp(lower[exact], knots, at(knots, knots).clip(-1e300))
    spans, which = np.unique(np.stack([lower, upper], 1)[~exact], axis=0, return_inverse=True)
    logs[~exact] = at(*spans.T)[which.ravel()]
    return logs


def _reweighted(fit: Fit, mixtures: Mixture, weights: np.ndarray) -> DensityDraws:
    with np.errstate(divide="ignore"):
        log_weights: Any = np.log(weights).astype(mixtures.locations.dtype)
    return DensityDraws(mixtures._replace(log_weights=log_weights), fit.family)


def _histograms(
    fit: Fit,
    indices: list[int],
    density: DensityDraws,
    chances: np.ndarray,
    min_mass: float | None,
    smoothing: float,
) -> _Histograms:
    """Return the histograms of what masses of these `chances` leave, and check the arguments."""
    size = round(fit.data.weight[np.isin(fit.data.group, indices)].sum()) or _SIZE_WITHOUT_ROWS
    min_mass = default_min_mass(size) if min_mass is None else min_mass
    checks.require(min_mass, lambda x: (x > 0) & (x < 1), "min_mass must lie between 0 and 1")
    checks.require(smoothing, lambda x: (x >= 0) & (x <= 4), "smoothing must lie between 0 and 4")
    edges, shares = _edges(fit, density), np.exp(log_rest_share(chances))[:, None]
    cells = masses.between(density, fit.data.preparation.standardise(edges))
    if period := fit.data.preparation.period:
        # The circle is opened at its lowest point, where no mode lies.
        first = np.argmin(cells.mean(0) / np.diff(edges))
        edges, cells = (
            np.append(edges[first:-1], edges[: first + 1] + period),
            np.roll(cells, -first, 1),
        )
    length = np.ptp(edges)
    heights = blurred(cells, (edges - edges[0]) / length, max(size * shares.mean(), 1), smoothing)
    return _Histograms(shares * heights / length, edges, float(min_mass))


def _edges(fit: Fit, density: DensityDraws) -> np.ndarray:
    # No cell is narrower than the rounding, within which the data say nothing.
    data, unit = fit.data, fit.data.resolution
    x = data.preparation.restore(masses.edges_for(density, _CELLS, 1e-4))
    if unit and (rounded := data.exact & data.informative).any():
        origin, x = data.lower[rounded][0] + unit / 2, np.append(x, x[[0, -1]] + [-unit, unit])
        x = origin + unit * np.round((x - origin) / unit)
    ends = data.preparation.edges
    return np.unique(np.clip(np.append(x, ends if data.preparation.period else []), *ends))
