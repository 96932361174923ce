"""Check a table of covariates, and turn its numbers and categories into floats."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data.reading import containers, inputs, labels
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._numerics.checks import listing

MAX_COVARIATES = 50
MAX_CATEGORIES = 200
_FEW_CATEGORIES = 30


class Covariate(NamedTuple):
    name: Any
    """Its position, if the table had no names."""
    categories: tuple[Any, ...] | None
    """None for numbers."""


class Table(NamedTuple):
    covariates: tuple[Covariate, ...]
    named: bool
    values: np.ndarray
    """(..., p) floats. A category is its number."""
    units: tuple[str, ...]

    @property
    def names(self) -> list[Any]:
        return [covariate.name for covariate in self.covariates]


def _title(name: Any) -> str:
    return f"Covariate {name!r}"


def _labels(name: Any, column: LabelledArray) -> list[Any]:
    entries = labels.as_list(column.values)
    inputs.refuse_missing(
        _title(name), np.array([labels.is_missing(entry) for entry in entries], bool)
    )
    return entries


def _numbers(name: Any, column: LabelledArray, unit: str) -> np.ndarray:
    array = column.in_unit(unit, _title(name)).values
    if array.dtype == object:
        entries = [int(x) if isinstance(x, bool | np.bool_) else x for x in array.ravel()]
        array = np.array(entries, object).reshape(array.shape)
    values = inputs.as_floats(_title(name), array * 1 if array.dtype == bool else array)
    inputs.refuse_missing(_title(name), np.isnan(values))
    remedy = "Remove them, or transform the column."
    inputs.refuse_where(_title(name), ~(np.abs(values.ravel()) < 1e150), "infinite or huge", remedy)
    return values


def _describe(name: Any, column: LabelledArray) -> Covariate:
    array = column.values
    text = array.dtype.kind in "US" or (
        array.dtype == object and any(isinstance(x, str | bytes) for x in array.ravel())
    )
    if not text and column.categories is None:
        return Covariate(name, None)
    entries = _labels(name, column)
    if len(distinct := set(entries)) > MAX_CATEGORIES:
        raise ValueError(
            f"{_title(name)} has {len(distinct):,} categories, past the limit of {MAX_CATEGORIES}. "
            "Drop it if it names the rows, convert it if it holds numbers, or merge the rare ones."
        )
    if len(distinct) > max(_FEW_CATEGORIES, len(entries) / 2):
        raise ValueError(
            f"{_title(name)} has {len(distinct):,} categories in {len(entries):,} rows, too few to "
            "learn from. Drop it if it names the rows, or merge the rare ones."
        )
    try:
        return Covariate(name, labels.distinct(entries, column.categories))
    except TypeError as error:
        raise TypeError(str(error).replace("groups", _title(name), 1)) from None


def _values(covariate: Covariate, column: LabelledArray, unit: str) -> np.ndarray:
    name, categories = covariate
    if categories is None:
        return _numbers(name, column, unit)
    entries = _labels(name, column)
    numbers = {entry: labels.position(entry, categories) for entry in dict.fromkeys(entries)}
    for entry, number in numbers.items():
        if number is None:
            raise ValueError(
                f"{_title(name)} has the category {entry!r}, which the fit has not seen. It knows "
                f"{listing(categories)}."
            )
    return np.array([numbers[entry] for entry in entries], float).reshape(column.values.shape)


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
    covariates = tuple(_describe(*item) for item in columns.items())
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
