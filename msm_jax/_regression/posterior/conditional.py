"""The posterior of a density at given covariates, on the standardised scale."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import ndtr, ndtri

from msm_jax._model import kernels
from msm_jax._model.mixture import Mixture
from msm_jax._numerics.pytrees import take
from msm_jax._posterior.evaluate import TILE_POINTS, DensityDraws, Evaluator, by_tiles, log_mean
from msm_jax._posterior.predictive import Predictive
from msm_jax._posterior.record import Record
from msm_jax._regression.data import basis
from msm_jax._regression.posterior import rowwise
from msm_jax._regression.posterior.rowwise import Draw, RowColumns

_DRIFT = 0.5
"""Sds of y by which the trend may go astray, for each sd of a covariate beyond its range."""

_FULL_DRIFT = 0.2
"""Sds of y. A covariate whose effect is smaller has less drift, by the square."""

_MANY_POINTS = 64
"""For each row. With more, it pays to work out the row's kernels once."""

_DRAWS_FOR_A_START, _DRAWS_FOR_MEANS = 128, 1000
_LEAST_WEIGHT = 1e-6
_SAMPLED_AT_ONCE = 1024

COMPLETIONS = 128
"""Of a row with missing covariates. Each draw takes one of them."""


def turns(size: int) -> np.ndarray:
    """Return a number for each draw, in an order that no thinning can follow."""
    return np.random.default_rng(0).permutation(size).astype(np.int32)


def _relevance(fit: Record) -> np.ndarray:
    """Return (chains, draws, p) shares of the drift. A covariate that moves nothing has none."""
    bases, effects = fit.data.covariates.bases, fit.draws.effects
    shared = basis.covariates_of_columns(bases)
    weights = np.exp(fit.draws.log_weights[:, :, 0, :, None])
    squares = effects.trend**2 @ shared
    squares += (weights * effects.slopes**2).sum(2) @ shared[basis.own_columns(bases)]
    return np.minimum(squares / (_FULL_DRIFT * fit.data.covariates.amplitude) ** 2, 1)


class Conditional:
    """The mixture at rows `values` (..., p), which broadcast to the points' `shape`."""

    def __init__(
        self,
        fit: Record,
        values: np.ndarray,
        shape: tuple[int, ...] = (),
        completions: int = COMPLETIONS,
    ) -> None:
        self._covariates, self._completions = fit.data.covariates, completions
        numbers = np.arange(values[..., 0].size).reshape(values.shape[:-1])
        self.rows = np.broadcast_to(numbers, np.broadcast_shapes(shape, numbers.shape)).ravel()
        # No rows still need one, to find the shape of an empty result.
        values = (
            values.reshape(-1, values.shape[-1])
            if numbers.size
            else np.zeros((1, values.shape[-1]))
        )
        self.values = values
        self.size, self.dtype = fit.size, fit.draws.locations.dtype
        self.precision = partial(jax.enable_x64, self.dtype == np.float64)
        bounds = self._truncation = fit.data.preparation.standard_bounds()
        self.bounds = (-np.inf, np.inf) if bounds is None else (bounds[0], bounds[1])
        self.kernels = kernels.choose(bounds)
        # The data say nothing of the drift, so its draws are the prior's, and need not be stored.
        drift = np.random.default_rng(0).standard_normal((*fit.shape, values.shape[1]), self.dtype)
        drift *= _relevance(fit).astype(self.dtype)
        mixtures, turn = (fit.draws.log_weights[:, :, 0], *fit.draws[1:3]), turns(fit.size)
        draws = Draw(*mixtures, fit.draws.effects, drift, fit.by_chain(turn))
        self._stored = jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), draws)
        with self.precision():
            self.draws = jax.device_put(self._stored)

    def columns(self, rows: np.ndarray, size: int = TILE_POINTS) -> RowColumns:
        """Expand some rows of covariates, repeated up to `size` rows."""
        bases, values = self._covariates.bases, self.values[np.resize(rows, size).astype(int)]
        completed = self._covariates.completed(values, self._completions)
        shared = self._covariates.columns_of(values, completed)
        # What fills a gap lies within the data.
        excess, lines = basis.beyond(bases, completed[0])
        means, own = shared + lines @ excess, basis.own_columns(bases)
        doubt = _DRIFT * self._covariates.amplitude * excess * np.minimum(np.abs(excess), 1)
        parts = shared, shared[:, own], means, means[:, own], np.tile(doubt, (len(shared), 1, 1))
        return RowColumns(*(part.astype(self.dtype) for part in parts))

    def mixtures(self, row: int) -> Mixture:
        """Return the draws at one row of `values`, as (draws, K) arrays."""
        with self.precision():
            parts = rowwise.mixtures(self.draws, self.columns(np.array([row]), 1))
        return Mixture(*(np.asarray(x)[..., 0] for x in parts))  # type: ignore[arg-type]

    def each_draw(self, evaluate: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
        """Return `evaluate(draws, *columns)`, a few points at a time."""
        return by_tiles(lambda rows, *own: evaluate(Tile(self, rows), *own), self.rows, *columns)

    def _mean(self, z: np.ndarray, of_one_row: Callable, of_draws: Callable) -> np.ndarray:
        if len(z) < _MANY_POINTS * max(len(self.values), 1):
            return self.each_draw(lambda draws, z: log_mean(of_draws(draws, z)), z)
        logs = np.empty(len(z))
        for row, own in enumerate(np.argsort(self.rows).reshape(len(self.values), -1)):
            logs[own] = of_one_row(
                Predictive(DensityDraws(self.mixtures(row), self.kernels)), z[own]
            )
        return logs

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self._mean(z, Predictive.logpdf, Evaluator.logpdf)

    def logcdf(self, z: np.ndarray) -> np.ndarray:
        return self._mean(z, Predictive.logcdf, Evaluator.logcdf)

    def logsf(self, z: np.ndarray) -> np.ndarray:
        return self._mean(z, Predictive.logsf, Evaluator.logsf)

    def expect(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the mean of a function at each row, by Gauss-Hermite quadrature of each kernel."""
        few, (nodes, weights) = self._thinned(_DRAWS_FOR_MEANS), hermite_e.hermegauss(11)

        def at_rows(rows: np.ndarray) -> np.ndarray:
            with self.precision():
                tables = rowwise.kernels_at(self.kernels, few, self.columns(rows))
            logs, modes, variances = (np.asarray(x, float)[..., : len(rows)] for x in tables)
            kept = logs > np.log(_LEAST_WEIGHT)
            shares, modes, sds = np.exp(logs[kept]), modes[kept, None], variances[kept, None] ** 0.5
            offsets = nodes
            if self._truncation is not None:
                low, high = (ndtr((end - modes) / sds) for end in self.bounds)
                offsets = ndtri(low + ndtr(nodes) * (high - low))
            means = function(modes + sds * offsets) @ weights / weights.sum()
            row = kept.nonzero()[2]
            return np.bincount(row, shares * means) / np.bincount(row, shares)

        return by_tiles(at_rows, self.rows)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        def solve(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
            z = self.tail_points(self.columns(rows), np.minimum(levels, 1 - levels), levels > 0.5)
            return np.where(levels == 0, self.bounds[0], np.where(levels == 1, self.bounds[1], z))

        return by_tiles(solve, self.rows, levels)

    def tail_points(self, columns: RowColumns, tails: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Return the places that cut off (points,) tails of the mean, or (draws, points) tails."""
        size, few = tails.shape[-1], self._thinned(_DRAWS_FOR_A_START)
        padded = np.arange(TILE_POINTS) % size
        tails, above = np.maximum(tails, 1e-30).astype(self.dtype)[..., padded], above[..., padded]
        given = columns, np.asarray(self.bounds, self.dtype)
        first = [x.reshape(-1, TILE_POINTS)[0] for x in (tails, above)]
        with self.precision():
            start = rowwise.quantiles(self.kernels, few, *given, *first, 0 * first[0], pooled=True)
            z = rowwise.quantiles(
                self.kernels, self.draws, *given, tails, above, start, pooled=tails.ndim == 1
            )
        return np.asarray(z, np.float64)[..., :size]

    def turned(self, steps: int) -> Draw:
        """Return the draws, each with a later completion than its own."""
        return self.draws._replace(turn=self._stored.turn + np.int32(steps))

    def _thinned(self, count: int) -> Draw:
        return take(slice(None, None, -(-self.size // count)), self._stored)

    def sample(self, generator: np.random.Generator, size: int) -> np.ndarray:
        values = np.empty(size)
        for first in range(0, size, _SAMPLED_AT_ONCE):
            rows = self.rows[first : first + _SAMPLED_AT_ONCE]
            draws = take(generator.integers(self.size, size=_SAMPLED_AT_ONCE), self._stored)
            with self.precision():
                parts = rowwise.paired_mixtures(draws, self.columns(rows, _SAMPLED_AT_ONCE))
                log_weights, locations, variances = map(np.asarray, parts)
                nodes = np.argmax(log_weights + generator.gumbel(size=log_weights.shape), 1)
                chosen = np.arange(_SAMPLED_AT_ONCE), nodes
                kernel_table = self.kernels.kernel_table(
                    *jax.device_put((locations[chosen], variances[chosen]))
                )
            kernel_table = jax.tree.map(lambda x: np.asarray(x, np.float64), kernel_table)
            values[first : first + len(rows)] = self.kernels.sample(generator, kernel_table)[
                : len(rows)
            ]
        return values


class Tile(Evaluator):
    """An evaluation of the draws at a few rows, each with its own point.

    Each draw's density is averaged over up to `averaged` completions of a row.
    """

    def __init__(self, law: Conditional, rows: np.ndarray, averaged: int = 1) -> None:
        self._law, self._columns, self.bounds = law, law.columns(rows), law.bounds
        self._averaged = min(averaged, len(self._columns.own))

    def __len__(self) -> int:
        return self._law.size

    def _log_values(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        law, exact = self._law, bool(np.all(lower == upper))
        with np.errstate(over="ignore"), law.precision():
            ends = [np.resize(end, TILE_POINTS).astype(law.dtype) for end in (lower, upper)]
            each = [
                rowwise.log_spans(law.kernels, draws, self._columns, *ends, exact=exact)
                for draws in map(law.turned, range(self._averaged))
            ]
        logs = np.asarray(each, np.float64)[..., : len(lower)]
        return logs[0] if len(logs) == 1 else log_mean(logs)

    def _tail_points(self, tails: np.ndarray, from_above: np.ndarray) -> np.ndarray:
        return self._law.tail_points(self._columns, tails, from_above)
