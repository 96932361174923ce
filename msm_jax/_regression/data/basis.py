"""The columns that stand for each covariate, as tables to interpolate."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from msm_jax._regression.data.tables import Table

_LEVELS = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
_STEPS = 24
"""Knots between each two of those quantiles."""

_RANK_SHARE = 0.5
"""A curve is smooth in a blend of the covariate and its rank, so it can bend where data crowd."""

_GAP = 0.25
"""On that scale a wide gap is as long as this share of the rest of the range."""

_BENDS = {2: (14, 5), 4: (10, 3), 10: (7, 2), 20: (4, 1), 50: (2, 0)}
"""Up to so many covariates: the columns of bends that all kernels share, and that each has."""

_MOST_PRODUCTS, _MOST_PAIRS, _MOST_CROSSED_CATEGORIES = 45, 10, 6


class Basis(NamedTuple):
    """One covariate's columns. For a number, the first is its line, and the rest bend."""

    knots: np.ndarray
    """(G,), increasing."""
    table: np.ndarray
    """(J, G): the columns at the knots. J is 0 for a constant, or for a copy of another column."""
    own: int
    """How many of the first columns each kernel has to itself."""
    numeric: bool
    crossed: int = 0
    """How many of the first columns are multiplied by those of the other covariates."""
    gap_share: float = 0.0
    """Of the rows that miss it. If any do, one more column says whether a row does."""

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the columns (J, n) at x. They are level beyond the knots."""
        return np.reshape(
            [np.interp(x, self.knots, row) for row in self.table], (len(self.table), len(x))
        )

    def excess(self, x: np.ndarray) -> np.ndarray:
        """Return how much further its line has gone beyond the knots, in sds of the covariate."""
        if not (self.numeric and len(self.table)):
            return np.zeros_like(x)
        slope = np.ptp(self.table[0]) / np.ptp(self.knots)
        return np.clip((x - np.clip(x, *self.knots[[0, -1]])) * slope, -1e6, 1e6)


@cache
def _smooth_functions() -> np.ndarray:
    """Return the line and the eigenvectors of a smoothing spline's prior, on [0, 1]."""
    size = 200
    differences = np.diff(np.eye(size), 2, axis=0)
    roughness, vectors = np.linalg.eigh(differences.T @ differences)
    bends = vectors[:, 2:42] / np.sqrt(roughness[2:42] / roughness[2])
    return np.vstack([np.linspace(-1, 1, size), bends.T * np.sqrt(size)])


def _wide_gaps(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the ends of the gaps that dwarf the rest of the range, and that rest's length.

    A code such as -999 leaves one.
    """
    distinct = np.unique(x)
    gaps = np.diff(distinct)
    order = np.argsort(gaps)
    smaller = np.append(0, np.cumsum(gaps[order][:-1]))
    wide = (gaps[order] > 2 * smaller) & (np.arange(len(gaps)) >= max(len(gaps) - 5, 10))
    first = int(np.argmax(wide)) if wide.any() else len(gaps)
    return distinct[order[first:]], distinct[order[first:] + 1], gaps[order[:first]].sum()


def warp(x: np.ndarray, steps: int = _STEPS) -> tuple[np.ndarray, np.ndarray]:
    """Return knots, and their places on the scale from 0 to 1 on which curves are smooth."""
    from scipy.interpolate import PchipInterpolator

    lows, highs, rest = _wide_gaps(x)
    anchors = np.unique([*np.quantile(x, _LEVELS, method="nearest"), *lows, *highs])
    ranks = np.array([np.mean(x < end) + np.mean(x == end) / 2 for end in anchors])
    lengths = np.where(np.isin(anchors[:-1], lows), _GAP * rest, np.diff(anchors))
    linear = np.append(0, np.cumsum(lengths)) / lengths.sum()
    blend = _RANK_SHARE * (ranks - ranks[0]) / np.ptp(ranks) + (1 - _RANK_SHARE) * linear
    between = np.arange((len(anchors) - 1) * steps + 1) / steps
    knots = np.unique(np.interp(between, np.arange(len(anchors)), anchors))
    return knots, PchipInterpolator(linear, blend)(np.interp(knots, anchors, linear))


def _numeric(x: np.ndarray, shared: int, own: int, oscillates: bool = False) -> Basis:
    # A trend that `oscillates` gets cosines, whose sizes fall far more slowly than a spline's.
    knots, warped = warp(x, 2 * shared if oscillates else _STEPS)
    if oscillates:
        orders = np.arange(1, shared + 1)[:, None]
        table = np.cos(np.pi * orders * warped) / np.sqrt(orders)
    else:
        grid = np.linspace(0, 1, _smooth_functions().shape[1])
        table = np.array([np.interp(warped, grid, row) for row in _smooth_functions()])
    u, at_knots = ((each - knots[0]) / np.ptp(knots) for each in (x, knots))

    # Bends are made orthogonal over the data to a level, to the line, and to each other.
    line = np.vstack([np.ones_like(knots), (at_knots - u.mean()) / u.std()])
    sample = np.sort(x)[np.linspace(0, len(x) - 1, min(len(x), 4000)).astype(int)]
    seen, straight = (Basis(knots, rows, 0, True).at(sample) for rows in (table, line))
    loadings = np.linalg.lstsq(straight.T, seen.T)[0].T
    rotation, sds, _ = np.linalg.svd(seen - loadings @ straight, full_matrices=False)
    count = min(shared, int(np.sum(sds > max(1e-4 * sds[0], 1e-6))))
    bends = rotation[:, :count].T @ (table - loadings @ line)
    bends /= max(np.linalg.norm(sds[:count]), 1e-6) / np.sqrt(len(sample))
    return Basis(knots, np.vstack([line[1], bends]), 1 + min(own, count), True)


def oscillating(usual: Basis, x: np.ndarray, count: int) -> Basis:
    """Return the covariate's basis with `count` cosines for its bends."""
    return _numeric(x, count, usual.own - 1, oscillates=True)._replace(
        crossed=usual.crossed, gap_share=usual.gap_share
    )


def _categorical(x: np.ndarray, count: int) -> Basis:
    shares = np.bincount(x.astype(int), minlength=count) / len(x)
    return Basis(np.arange(count, dtype=float), np.eye(count) - shares[:, None], count, False)


def _informative(table: Table) -> list[bool]:
    """Return the flags of the covariates that are neither constant nor a copy of an earlier one."""
    kept: list[tuple[bool, np.ndarray]] = []
    flags = []
    for covariate, x in zip(table.covariates, table.values.T, strict=True):
        numeric = covariate.categories is None
        known = x[~np.isnan(x)]
        if fresh := bool(np.ptp(known) > 0):
            if numeric:
                z = (x - known.min()) / np.ptp(known)
                z = (z - np.nanmean(z)) / np.nanstd(z)
                z = np.nan_to_num(z * np.sign(z[np.argmax(np.abs(z) > 0.5)]))
            else:
                _, firsts, which = np.unique(x, return_index=True, return_inverse=True)
                z = firsts[which]
            fresh = not any(kind == numeric and np.abs(z - old).max() < 1e-6 for kind, old in kept)
            kept += [(numeric, z)] * fresh
        flags.append(fresh)
    return flags


def choose(table: Table) -> tuple[Basis, ...]:
    flags = _informative(table)
    bends = next(sizes for most, sizes in _BENDS.items() if sum(flags) <= most)
    bases = []
    for (_, categories), x, informative in zip(
        table.covariates, table.values.T, flags, strict=True
    ):
        known, numeric = x[~np.isnan(x)], categories is None
        if not informative:
            found = Basis(known[:1], np.zeros((0, 1)), 0, numeric)
        else:
            found = (
                _numeric(known, *bends)
                if categories is None
                else _categorical(known, len(categories))
            )
        bases.append(found._replace(gap_share=1 - len(known) / len(x)))
    return _with_products(bases)


def _with_products(bases: list[Basis]) -> tuple[Basis, ...]:
    """Add products of lines and categories, or of lines alone, if they are not too many."""
    for most in (_MOST_CROSSED_CATEGORIES, 0):
        counts = [min(len(x.table), 1) if x.numeric else x.own * (x.own <= most) for x in bases]
        crossed = tuple(x._replace(crossed=count) for x, count in zip(bases, counts, strict=True))
        if 0 < len(_products(crossed)) <= _MOST_PRODUCTS:
            return crossed
    return tuple(bases)


def _firsts(bases: Sequence[Basis]) -> np.ndarray:
    """Return where each covariate's columns begin, and where the products do."""
    return np.cumsum([1, *(len(basis.table) for basis in bases)])


def _products(bases: Sequence[Basis]) -> np.ndarray:
    """Return the covariate and the column of each product's two factors; (M, 2, 2)."""
    firsts = _firsts(bases)
    factors = [(i, firsts[i] + j) for i, basis in enumerate(bases) for j in range(basis.crossed)]
    pairs = [(a, b) for a, b in combinations(factors, 2) if a[0] != b[0]]
    return np.array(pairs, int).reshape(-1, 2, 2)


def _gapped(bases: Sequence[Basis]) -> np.ndarray:
    """Return the covariates that have a column for their gaps."""
    return np.flatnonzero([basis.gap_share for basis in bases])


def columns(
    bases: Sequence[Basis], values: np.ndarray, gaps: np.ndarray | None = None
) -> np.ndarray:
    """Expand values (n, p) to (P, n): a 1, each covariate's columns, the products, and the gaps.

    `gaps` (n, p) flags the values that fill a missing cell.
    """
    parts = (basis.at(x) for basis, x in zip(bases, values.T, strict=True))
    main, pairs = np.vstack([np.ones(len(values)), *parts]), _products(bases)[..., 1]
    gaps = np.zeros(values.shape) if gaps is None else gaps
    flags = (gaps[:, j] - bases[j].gap_share for j in _gapped(bases))
    return np.vstack([main, main[pairs[:, 0]] * main[pairs[:, 1]], *flags])


def own_columns(bases: Sequence[Basis]) -> np.ndarray:
    """Return the flags of the columns that each kernel has to itself; (P,)."""
    main = (np.arange(len(basis.table)) < basis.own for basis in bases)
    products, gaps = np.zeros(len(_products(bases)), bool), np.ones(len(_gapped(bases)), bool)
    return np.concatenate([[True], *main, products, gaps])


def covariates_of_columns(bases: Sequence[Basis]) -> np.ndarray:
    """Return (P, p): 1 where a column is of a covariate's value. The level and the gaps are not."""
    main = np.repeat(np.eye(len(bases)), [len(basis.table) for basis in bases], 0)
    products = np.eye(len(bases))[_products(bases)[..., 0]].sum(1)
    return np.pad(np.vstack([main, products]), [(1, len(_gapped(bases))), (0, 0)])


def beyond(bases: Sequence[Basis], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each covariate's `excess` (p, n), and (P, p): 1 where a column is its line."""
    lined = [basis.numeric and len(basis.table) > 0 for basis in bases]
    lines = (np.arange(len(own_columns(bases)))[:, None] == _firsts(bases)[:-1]) & lined
    return np.array([basis.excess(x) for basis, x in zip(bases, values.T, strict=True)]), lines


def terms(bases: Sequence[Basis]) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's share of a term's variance (P, T), and its covariates (T, p).

    The products of a pair make a term or, with many pairs, those of a covariate with all others.
    """
    firsts, size, factors = _firsts(bases), len(own_columns(bases)), _products(bases)[..., 0]
    pairs, found = np.unique(factors, axis=0), []
    for number, basis in enumerate(bases):
        own = np.arange(firsts[number], firsts[number + 1])
        found += [(number, x, 1.0) for x in ([own[:1], own[1:]] if basis.numeric else [own])]
        if len(pairs) > _MOST_PAIRS and (shared := (factors == number).any(1)).any():
            found.append((number, firsts[-1] + np.flatnonzero(shared), 0.25 / shared.sum()))
    for pair in pairs if len(pairs) <= _MOST_PAIRS else ():
        found.append((pair, firsts[-1] + np.flatnonzero((factors == pair).all(1)), 0.25))
    for place, number in enumerate(_gapped(bases), firsts[-1] + len(factors)):
        found.append((number, np.array([place]), 1.0))
    found = [term for term in found if len(term[1])]
    members, owners = (np.zeros((rows, max(len(found), 1))) for rows in (size, len(bases)))
    for term, (owner, chosen, share) in enumerate(found):
        owners[owner, term], members[0, term], members[chosen, term] = 1, 1, share
    return members, owners[owners.any(1)].T if found else np.ones((1, 1))
