"""The table that a user wants first: moments and quantiles, with their intervals."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from msm_jax._numerics.pytrees import take
from msm_jax._posterior import estimates, facts, follow_up
from msm_jax._posterior.estimates import Estimate
from msm_jax._posterior.fit import Fit, Place
from msm_jax._posterior.follow_up import Reach
from msm_jax._posterior.grid_law import Law

_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_COLUMNS = ("mean", "sd", *(f"{level:.0%}" for level in _LEVELS))

_DRAWS, _FEWEST_DRAWS = 4000, 500
"""For all the rows together, and for each."""


class Description(Mapping[str, Estimate]):
    """The mean, sd and five quantiles of each row's law. Get one from `Posterior.describe`.

    It maps "mean", "sd", "5%", "25%", "50%", "75%" and "95%" to an `Estimate` over the `rows`.
    """

    def __init__(self, rows: tuple[Any, ...], table: Estimate) -> None:
        self.rows, self._table = rows, table

    def __getitem__(self, column: str) -> Estimate:
        if column not in _COLUMNS:
            raise KeyError(column)
        return take((..., _COLUMNS.index(column)), self._table)

    def __iter__(self) -> Iterator[str]:
        return iter(_COLUMNS)

    def __len__(self) -> int:
        return len(_COLUMNS)

    def _cells(self, row: int) -> list[str]:
        return [self._table._in_words((row, column)) for column in range(len(self))]

    @property
    def _title(self) -> str:
        return f"Posterior medians, with {100 * self._table.prob:g}% intervals"

    def __repr__(self) -> str:
        # A row of seven intervals would not fit a terminal, so each is a block.
        lines = [self._title]
        for row, label in enumerate(self.rows):
            lines += [str(label)] * (label is not None)
            lines += [
                f"  {name:<6}{text}" for name, text in zip(self, self._cells(row), strict=True)
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = ["<tr><th></th>" + "".join(f"<th>{name}</th>" for name in self) + "</tr>"]
        for row, label in enumerate(self.rows):
            cells = (
                f"<td>{text.replace(' (', '<br><small>(')}</small></td>"
                for text in self._cells(row)
            )
            name = "" if label is None else html.escape(str(label))
            rows.append(f"<tr><th>{name}</th>{''.join(cells)}</tr>")
        return facts.html_table(self._title, rows)


def _summaries(law: Law) -> list[float]:
    return [law.mean(), law.std(), *law.quantile(_LEVELS)]


def of(
    fit: Fit, places: list[Place], rows: tuple[Any, ...], prob: float
) -> tuple[Description, Reach]:
    few = fit.thinned(max(_DRAWS // len(places), _FEWEST_DRAWS))
    each, reaches = zip(*(estimates.of(few, [x], _summaries, prob) for x in places), strict=True)
    table = jax.tree.map(lambda *x: np.stack(x, -2), *each)
    return Description(rows, table), follow_up.least(reaches)
