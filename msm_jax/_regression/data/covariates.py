"""The covariates of one data set, with their columns and a pilot fit."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msm_jax._data.options import Options
from msm_jax._data.scaling import Scaling
from msm_jax._regression.data import basis, oscillation, pilot, tables
from msm_jax._regression.data.basis import Basis
from msm_jax._regression.data.completions import Copula
from msm_jax._regression.data.pilot import Pilot
from msm_jax._regression.data.tables import Table

MAX_ROWS = 1_000_000
_MAX_ENTRIES = 2**27
_MOST_CYCLES = 40
_AVERAGED = 8

_REFUSED = {
    "groups": "Add the labels to the covariates, as a column of text or a categorical.",
    "method": "Use method='gibbs'.",
    "allocation": "Leave it out.",
    "bins": "Rows that differ in their covariates cannot share a bin; leave it out.",
}


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
    count: np.ndarray
    """Of each row."""
    bases: tuple[Basis, ...]
    amplitude: float
    """The spread of y, in units of that of its residuals."""
    start: Pilot | None = None
    """A saved fit does not keep it."""

    @property
    def widths(self) -> tuple[int, int]:
        """The number of columns that the kernels share, and of those that each has."""
        own = basis.own_columns(self.bases)
        return len(own), int(own.sum())

    @cached_property
    def _copula(self) -> Copula:
        return Copula.of(self.table, self.count)

    def completed(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return (C, n, p) completions of (n, p) values. C is `count`, or 1 if they have no gap."""
        return self._copula.complete(values, count) if np.isnan(values).any() else values[None]

    def columns_of(self, values: np.ndarray, completed: np.ndarray) -> np.ndarray:
        """Return the (C, P, n) columns of the completions of these values."""
        gaps = np.tile(np.isnan(values), (len(completed), 1))
        flat = basis.columns(self.bases, completed.reshape(gaps.shape), gaps)
        return flat.reshape(len(flat), *completed.shape[:2]).swapaxes(0, 1)

    def columns(self, rows: Any = slice(None)) -> np.ndarray:
        """Return the (P, n) columns of fitted rows, at their mean over any completions."""
        values = self.table.values[rows]
        each = self.completed(values, _AVERAGED)
        return sum(self.columns_of(values, one[None])[0] for one in each) / len(each)  # type: ignore[return-value]

    def residuals(self, rows: np.ndarray, y: Any) -> np.ndarray:
        """Return how far y lies from the pilot's trend at those rows, in the pilot's units."""
        assert self.start is not None
        return self.start.scaling.standardise(y) - self.start.trend @ self.columns(rows)


def check_options(options: Options) -> None:
    """Refuse what does not combine with covariates."""
    for name, remedy in _REFUSED.items():
        given, usual = getattr(options, name), getattr(Options(), name)
        if given is not None and not (isinstance(given, str) and given == usual):
            raise ValueError(f"{name}= does not combine with covariates=. {remedy}")


def read(given: Any, count: np.ndarray) -> Covariates:
    """Return the covariates of rows with these counts, before any pilot."""
    table = tables.read(given, len(count))
    if (total := int(count.sum())) > MAX_ROWS:
        raise ValueError(
            f"A fit with covariates takes up to {MAX_ROWS:,} values, counting weights, but got "
            f"{total:,}. Fit a random subsample."
        )
    rows = np.repeat(np.arange(len(count)), count)
    for name, x in zip(table.names, table.values[rows].T, strict=True):
        if np.isnan(x).all():
            raise ValueError(f"Covariate {name!r} has only missing values. Drop it.")
    bases = basis.choose(table._replace(values=table.values[rows]))
    terms = basis.terms(bases)[0]
    if len(terms) * total > _MAX_ENTRIES:
        raise ValueError(
            f"covariates expands to {len(terms):,} columns, too many for {total:,} values. Merge "
            "rare categories, or fit a random subsample."
        )
    return Covariates(table, count, bases, 1.0)


def pilot_rows(count: np.ndarray) -> np.ndarray:
    """Return a row for each observation, or for some of very many."""
    rows = np.repeat(np.arange(len(count)), count)
    if len(rows) > pilot.MOST_ROWS:
        return np.random.default_rng(0).choice(rows, pilot.MOST_ROWS, replace=False)
    return rows


def piloted(found: Covariates, rows: np.ndarray, y: np.ndarray, overall: Scaling) -> Covariates:
    """Return the covariates with a pilot fit of `y`, the values of those rows."""
    columns, terms = found.columns(rows), basis.terms(found.bases)[0]
    start = pilot.fit(y, columns, terms, overall)
    return replace(found, amplitude=overall.scale / start.scaling.scale, start=start)


def stabilised(found: Covariates, weights: np.ndarray) -> np.ndarray:
    """Return sampling weights over the part of them that the covariates explain.

    Any function of the covariates may divide them, as it leaves the law given those as it is.
    """
    rows, logs = pilot_rows(found.count), np.log(weights)
    if not np.ptp(logs[rows]):
        return weights
    overall = Scaling(float(logs[rows].mean()), float(logs[rows].std()))
    trial = piloted(found, rows, logs[rows], overall)
    assert trial.start is not None
    left = trial.residuals(np.arange(len(logs)), logs) * trial.start.scaling.scale
    return np.exp(left - left.max())


def refined(
    found: Covariates, rows: np.ndarray, y: np.ndarray, overall: Scaling, total: int
) -> Covariates:
    """Return piloted covariates, with finer bases wherever their residuals oscillate."""
    residuals, table = np.clip(found.residuals(rows, y), -3, 3), found.table
    sample = table._replace(values=table.values[rows])
    room = _MAX_ENTRIES // total - found.widths[0]
    if not (finer := _finer_bases(table, sample, found.bases, residuals, room)):
        return found
    bases = tuple(finer.get(number, usual) for number, usual in enumerate(found.bases))
    return piloted(replace(found, bases=bases), rows, y, overall)


def _finer_bases(
    table: Table, sample: Table, bases: tuple[Basis, ...], residuals: np.ndarray, room: int
) -> dict[int, Basis]:
    """Return new bases for the covariates along which the pilot's residuals oscillate.

    The residuals are of the rows in `sample`, and there is `room` for so many more columns.
    """
    finer = {}
    for number, (usual, column) in enumerate(zip(bases, table.values.T, strict=True)):
        if not usual.numeric or len(usual.table) < 3:
            continue
        x, known = column[~np.isnan(column)], ~np.isnan(sample.values[:, number])
        places = np.interp(sample.values[known, number], *basis.warp(x))
        if not (order := oscillation.half_cycles(places, residuals[known], len(usual.table) - 2)):
            continue
        count = order + 8 + order // 6
        if order <= 2 * _MOST_CYCLES and count <= room:
            finer[number], room = basis.oscillating(usual, x, count), room - count
        else:
            warnings.warn(
                f"y goes up and down about {order // 2} times along the covariate "
                f"{table.names[number]!r}, faster than its curves can bend, so the fit takes that "
                "for noise. Add its phase as a covariate (x % period), or fit a shorter range.",
                stacklevel=2,
            )
    return finer
