"""The covariates of one data set, with their columns and a pilot fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_jax._data import basis, pilot, tables
from msm_jax._data.basis import Basis
from msm_jax._data.options import Options
from msm_jax._data.pilot import Pilot
from msm_jax._data.scaling import Scaling
from msm_jax._data.tables import Table

MAX_ROWS = 1_000_000
_MAX_ENTRIES = 2**27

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
        """How many columns the kernels share, and how many each has."""
        own = basis.own_columns(self.bases)
        return len(own), int(own.sum())


def check_options(options: Options) -> None:
    """Refuse what does not combine with covariates."""
    for name, remedy in _REFUSED.items():
        given, usual = getattr(options, name), getattr(Options(), name)
        if given is not None and not (isinstance(given, str) and given == usual):
            raise ValueError(f"{name}= does not combine with covariates=. {remedy}")


def read(given: Any, y: np.ndarray, count: np.ndarray, overall: Scaling) -> Covariates:
    """`y` has a value to stand for each row, or NaN if the row should not guide the pilot."""
    table = tables.read(given, len(y))
    if (total := int(count.sum())) > MAX_ROWS:
        raise ValueError(
            f"A fit with covariates takes up to {MAX_ROWS:,} values, counting weights, but got "
            f"{total:,}. Fit a random subsample."
        )
    rows = np.repeat(np.arange(len(y)), count)
    bases = basis.choose(table._replace(values=table.values[rows]))
    terms = basis.terms(bases)[0]
    if len(terms) * total > _MAX_ENTRIES:
        raise ValueError(
            f"covariates expands to {len(terms):,} columns, too many for {total:,} values. Merge "
            "rare categories, or fit a random subsample."
        )
    rows = rows[~np.isnan(y[rows])]
    if len(rows) > pilot.MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, pilot.MOST_ROWS, replace=False)
    start = pilot.fit(y[rows], basis.columns(bases, table.values[rows]), terms, overall)
    return Covariates(table, bases, overall.scale / start.scaling.scale, start)
