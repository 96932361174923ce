"""Read covariates from an array, a pandas or polars frame or column, or a dict of columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data import alignment, inputs, labels
from msm_jax._numerics.checks import listing

MAX_COVARIATES = 50
MAX_CATEGORIES = 200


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

    @property
    def names(self) -> list[Any]:
        return [covariate.name for covariate in self.covariates]


def columns_of(table: Any, argument: str, width: int | None = None) -> tuple[dict[Any, Any], bool]:
    """The columns, and whether their keys are names. If `width` is over 1, a 1-D table is a row."""
    if isinstance(table, Mapping):
        return alignment.aligned({labels.plain(name): x for name, x in table.items()}), True
    if hasattr(table, "columns"):
        names = [labels.plain(name) for name in table.columns]
        if len(set(names)) < len(names):
            if width is not None:
                names = [name for name in names if names.count(name) == 1]
            else:
                repeated = next(name for name in names if names.count(name) > 1)
                raise ValueError(f"{argument} has two columns named {repeated!r}. Rename one.")
        return {name: table[name] for name in names}, True
    if (index := alignment.index_of(table)) is not None and (width or 1) > 1:
        return dict(zip(map(labels.plain, index), table, strict=True)), True
    if hasattr(table, "name") and np.ndim(table) == 1:
        named = width is None and table.name not in (None, "")
        return {labels.plain(table.name) if named else 0: table}, named
    array = _as_array(table, argument)
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}, True
    if array.ndim == 0 or (array.ndim == 1 and (width or 1) == 1):
        return {0: array}, False
    if array.ndim > 2:
        raise ValueError(f"{argument} has shape {array.shape}, but must be (rows, columns).")
    return {number: array[..., number] for number in range(array.shape[-1])}, False


def as_one(table: Any) -> Any:
    """A dict that holds pandas columns as a frame, so that it has an index to be paired by."""
    if not isinstance(table, Mapping):
        return table
    columns = alignment.aligned(dict(table))
    leader = next((x for x in columns.values() if alignment.index_of(x) is not None), None)
    if leader is None or any(np.shape(x) != leader.shape for x in columns.values()):
        return table
    frame = leader.to_frame().iloc[:, :0]
    for name, column in columns.items():
        frame[name] = getattr(column, "array", column)
    return frame


def _as_array(values: Any, argument: str = "covariates") -> np.ndarray:
    """A list that mixes text and numbers keeps both."""
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise ValueError(f"{argument} has rows of unequal length.") from error
    mixed = array.dtype.kind in "US" and not isinstance(values, np.ndarray)
    return np.asarray(values, object) if mixed else array


def _title(name: Any) -> str:
    return f"Covariate {name!r}"


def _labels(name: Any, column: Any) -> list[Any]:
    entries = column.to_list() if hasattr(column, "to_list") else _as_array(column).ravel().tolist()
    entries = [labels.plain(entry) for entry in entries]
    inputs.refuse_missing(
        _title(name), np.array([labels.is_missing(entry) for entry in entries], bool)
    )
    return entries


def _numbers(name: Any, column: Any) -> np.ndarray:
    array = _as_array(column)
    if array.dtype == object:
        entries = [int(x) if isinstance(x, bool | np.bool_) else x for x in array.ravel()]
        array = np.array(entries, object).reshape(array.shape)
    values = inputs.as_floats(_title(name), array * 1 if array.dtype == bool else array)
    inputs.refuse_missing(_title(name), np.isnan(values))
    remedy = "Remove them, or transform the column."
    inputs.refuse_where(_title(name), ~(np.abs(values.ravel()) < 1e150), "infinite or huge", remedy)
    return values


def _describe(name: Any, column: Any) -> Covariate:
    dtype, array = getattr(column, "dtype", None), _as_array(column)
    text = array.dtype.kind in "US" or (
        array.dtype == object and any(isinstance(x, str | bytes) for x in array.ravel())
    )
    if not text and not str(dtype).lower().startswith(("categor", "enum")):
        return Covariate(name, None)
    entries = _labels(name, column)
    if len(distinct := set(entries)) > MAX_CATEGORIES:
        raise ValueError(
            f"{_title(name)} has {len(distinct):,} categories, past the limit of {MAX_CATEGORIES}. "
            "Drop it if it names the rows, convert it if it holds numbers, or merge the rare ones."
        )
    try:
        return Covariate(name, labels.distinct(entries, getattr(dtype, "categories", None)))
    except TypeError as error:
        raise TypeError(str(error).replace("groups", _title(name), 1)) from None


def _values(covariate: Covariate, column: Any) -> np.ndarray:
    name, categories = covariate
    if categories is None:
        return _numbers(name, column)
    entries, numbers = _labels(name, column), {x: i for i, x in enumerate(categories)}
    for entry in entries:
        if entry not in numbers:
            raise ValueError(
                f"{_title(name)} has the category {entry!r}, which the fit has not seen. It knows "
                f"{listing(categories)}."
            )
    return np.array([numbers[entry] for entry in entries], float).reshape(np.shape(column))


def read(table: Any, length: int) -> Table:
    """The covariates of a fit."""
    columns, named = columns_of(table, "covariates")
    if not 0 < len(columns) <= MAX_COVARIATES:
        raise ValueError(
            f"covariates has {len(columns)} columns, but must have from 1 to {MAX_COVARIATES}, "
            "with a row for each value of y."
        )
    for name, column in columns.items():
        labels.encode(name)
        if np.ndim(column) != 1:
            raise ValueError(f"{_title(name)} must be a column, with an entry for each value of y.")
        inputs.check_length(_title(name), len(column), length)
    covariates = tuple(_describe(*item) for item in columns.items())
    values = [_values(*pair) for pair in zip(covariates, columns.values(), strict=True)]
    return Table(covariates, named, np.stack(values, -1))


def match(fitted: Table, table: Any) -> np.ndarray:
    """The values (..., p) of new rows: by name if both tables have names, or else by position."""
    names = fitted.names
    columns, named = columns_of(table, "covariates", len(names))
    if named and (fitted.named or isinstance(table, Mapping)):
        if absent := [name for name in names if name not in columns]:
            raise ValueError(f"covariates lacks {listing(absent)}; the fit needs {listing(names)}.")
        columns = {name: columns[name] for name in names}
    if len(columns) != len(names):
        raise ValueError(
            f"covariates has {len(columns)} column(s), but the fit has {len(names)}: "
            f"{listing(names)}."
        )
    values = [_values(*pair) for pair in zip(fitted.covariates, columns.values(), strict=True)]
    try:
        return np.stack(np.broadcast_arrays(*values), -1)
    except ValueError:
        shapes = {name: x.shape for name, x in zip(names, values, strict=True)}
        raise ValueError(f"The columns of covariates differ in length: {shapes}.") from None
