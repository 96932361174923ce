"""Check a table of covariates, and turn its numbers and categories into floats."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data.reading import categories, containers, inputs, labels
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._numerics.checks import listing

MAX_COVARIATES = 50


class Covariate(NamedTuple):
    name: Any
    """Its position, if the table had no names."""
    categories: tuple[Any, ...] | None
    """None for numbers."""


class Table(NamedTuple):
    covariates: tuple[Covariate, ...]
    named: bool
    values: np.ndarray
    """(..., p) floats. A category is its number, and a missing cell is NaN."""
    units: tuple[str, ...]

    @property
    def names(self) -> list[Any]:
        return [covariate.name for covariate in self.covariates]


def _title(name: Any) -> str:
    return f"Covariate {name!r}"


def _values(covariate: Covariate, column: LabelledArray, unit: str) -> np.ndarray:
    values = categories.as_floats(_title(covariate.name), column, covariate.categories, unit)
    categories.refuse_huge(_title(covariate.name), values)
    return values


def read(given: Any, length: int) -> Table:
    """Check the covariates of a fit, which have `length` rows."""
    columns = (table := containers.table("covariates", given)).columns
    if not 0 < len(columns) <= MAX_COVARIATES:
        raise ValueError(
            f"covariates has {len(columns)} columns, but must have from 1 to {MAX_COVARIATES}, "
            "with a row for each value of y."
        )
    for name, column in columns.items():
        labels.encode(name)
        if column.values.ndim != 1:
            raise ValueError(f"{_title(name)} must be a column, with an entry for each value of y.")
        inputs.check_length(_title(name), len(column.values), length)
    covariates = tuple(
        Covariate(name, categories.find(_title(name), x)) for name, x in columns.items()
    )
    units = tuple(column.unit for column in columns.values())
    values = list(map(_values, covariates, columns.values(), units))
    return Table(covariates, table.named, np.stack(values, -1), units)


def match(fitted: Table, given: Any, paired: Any = None) -> np.ndarray:
    """Return the values (..., p) of new rows, in the order of the points `paired` with them.

    Columns are matched by name if both tables have names, and otherwise by position.
    """
    names = fitted.names
    table = containers.table("covariates", given, len(names))
    if paired is not None:
        both: dict[str, Any] = {"the points": containers.array("x", paired), "covariates": table}
        table = containers.aligned(both)["covariates"]
    columns = containers.by_name(
        table, names, fitted.named or isinstance(given, Mapping), "covariates"
    )
    if len(columns) != len(names):
        raise ValueError(
            f"covariates has {len(columns)} column(s), but the fit has {len(names)}: "
            f"{listing(names)}."
        )
    values = list(map(_values, fitted.covariates, columns, fitted.units))
    try:
        return np.stack(np.broadcast_arrays(*values), -1)
    except ValueError:
        shapes = {name: x.shape for name, x in zip(names, values, strict=True)}
        raise ValueError(f"The columns of covariates differ in length: {shapes}.") from None
