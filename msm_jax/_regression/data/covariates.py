"""The covariates of one data set, with their columns and a pilot fit."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_jax._data.options import Options
from msm_jax._data.scaling import Scaling
from msm_jax._regression.data import basis, oscillation, pilot, tables
from msm_jax._regression.data.basis import Basis
from msm_jax._regression.data.pilot import Pilot
from msm_jax._regression.data.tables import Table

MAX_ROWS = 1_000_000
_MAX_ENTRIES = 2**27
_MOST_CYCLES = 40

_REFUSED = {
    "groups": "Add the labels to the covariates, as a column of text or a categorical.",
    "sampling_weights": "Add the variables that the weights were made from to the covariates.",
    "method": "Use method='gibbs'.",
    "allocation": "Leave it out.",
    "bins": "Rows that differ in their covariates cannot share a bin; leave it out.",
}


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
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

    def columns(self, rows: Any = slice(None)) -> np.ndarray:
        return basis.columns(self.bases, self.table.values[rows])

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
    bases = basis.choose(table._replace(values=table.values[rows]))
    terms = basis.terms(bases)[0]
    if len(terms) * total > _MAX_ENTRIES:
        raise ValueError(
            f"covariates expands to {len(terms):,} columns, too many for {total:,} values. Merge "
            "rare categories, or fit a random subsample."
        )
    return Covariates(table, bases, 1.0)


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
    for number, (usual, x) in enumerate(zip(bases, table.values.T, strict=True)):
        if not usual.numeric or len(usual.table) < 3:
            continue
        places = np.interp(sample.values[:, number], *basis.warp(x))
        if not (order := oscillation.half_cycles(places, residuals, len(usual.table) - 2)):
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
