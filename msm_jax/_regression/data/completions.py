"""The values that a row's missing covariates may have, given its others.

The covariates get a Gaussian copula, fitted by EM, with a column of indicators for each category.
A row's law is then a set of equally likely *completions*, stratified in every missing cell.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from msm_jax._regression.data.tables import Table

_MOST_ROWS, _ROUNDS = 2000, 12
_LEAST_CHANCE = 0.1
"""Of a category's share in the table. A linear guess of its chance may be negative."""


class Scores(NamedTuple):
    """How one covariate becomes standardised columns."""

    values: np.ndarray
    """Its distinct values."""
    shares: np.ndarray
    numeric: bool

    def of(self, x: np.ndarray) -> np.ndarray:
        """Return (n, J) normal scores or indicators, with NaN where x is."""
        if self.numeric:
            scores = ndtri(np.cumsum(self.shares) - self.shares / 2)
            scores -= self.shares @ scores
            scores /= np.sqrt(self.shares @ scores**2) or 1
            return np.interp(x, self.values, scores)[:, None] + 0 * x[:, None]
        return ((x[:, None] == self.values) - self.shares) / self.shares**0.5 + 0 * x[:, None]

    def draw(self, mean: np.ndarray, offsets: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return (C, n) values, from the (n, J) mean of the scores and (C,) offsets or levels."""
        if self.numeric:
            below = np.cumsum(self.shares)[:-1]
            return self.values[np.searchsorted(below, ndtr(mean[:, 0] + offsets[:, None]))]
        chances = np.maximum(self.shares + mean * self.shares**0.5, _LEAST_CHANCE * self.shares)
        below = np.cumsum(chances / chances.sum(1, keepdims=True), 1)[:, :-1]
        return self.values[(below < levels[:, None, None]).sum(-1)]


class Copula(NamedTuple):
    margins: tuple[Scores, ...]
    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, table: Table, count: np.ndarray) -> Self:
        """Return the copula of rows with these counts. Every column must have a value."""
        listed, margins = np.repeat(np.arange(len(count)), count), []
        for covariate, x in zip(table.covariates, table.values[listed].T, strict=True):
            values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
            margins.append(Scores(values, counts / counts.sum(), covariate.categories is None))
        rows = listed[np.linspace(0, len(listed) - 1, min(len(listed), _MOST_ROWS)).astype(int)]
        z = np.hstack([own.of(x) for own, x in zip(margins, table.values[rows].T, strict=True)])
        dim = z.shape[1]
        found = cls(tuple(margins), np.zeros(dim), np.eye(dim))
        for _ in range(_ROUNDS):
            # The prior is worth a row for each column, and has them independent.
            filled, scatter = z.copy(), dim * np.eye(dim)
            for own, gaps, mean, covariance in found._given(z):
                filled[np.ix_(own, gaps)] = mean
                scatter[np.ix_(gaps, gaps)] += len(own) * covariance
            scatter += np.cov(filled.T, ddof=0) * len(z)
            found = cls(found.margins, filled.mean(0), np.linalg.inv(scatter / (len(z) + dim)))
        return found

    def _given(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the rows that share their gaps, those gaps, and the gaps' means and covariance."""
        patterns, which = np.unique(np.isnan(z), axis=0, return_inverse=True)
        order = np.argsort(which.ravel(), kind="stable")
        members = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
        for pattern, rows in zip(patterns, members, strict=True):
            if len(gaps := np.flatnonzero(pattern)):
                covariance = np.linalg.inv(self.precision[np.ix_(gaps, gaps)])
                pulls = np.nan_to_num(z[rows] - self.mean) @ self.precision[:, gaps]
                yield rows, gaps, self.mean[gaps] - pulls @ covariance, covariance

    def complete(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return (count, n, p) completions of (n, p) values. No row's depend on another's."""
        parts = [own.of(x) for own, x in zip(self.margins, values.T, strict=True)]
        owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        ranks = np.tile(np.arange(count), (len(owners), 1))
        levels = (np.random.default_rng(0).permuted(ranks, axis=1) + 0.5) / count
        filled = np.tile(values, (count, 1, 1))
        for rows, gaps, mean, covariance in self._given(np.hstack(parts)):
            offsets = np.linalg.cholesky(covariance) @ ndtri(levels[gaps])
            for j, first in zip(*np.unique(owners[gaps], return_index=True), strict=True):
                own = mean[:, owners[gaps] == j], offsets[first], levels[gaps[first]]
                filled[:, rows, j] = self.margins[j].draw(*own)
        return filled
