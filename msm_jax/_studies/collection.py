"""Read the data sets of `fit_many`, naming a bad one by its index."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.options import COLUMNS, Options
from msm_jax._data.reading import containers, windows
from msm_jax._data.reading.inputs import Intervals


class Collection(Sequence[Dataset]):
    """Data sets that are read whenever asked for, so that a study holds only the user's arrays.

    With `allow_one`, `ys` may be a bare data set.
    """

    def __init__(
        self,
        ys: Any,
        options: Options,
        read: Callable[[Any, Options], Dataset],
        allow_one: bool = False,
    ) -> None:
        self._columns, self._options, self._reader = _columns(ys, allow_one), options, read
        self._others = {
            name: _one_each(name, getattr(options, name), len(self)) for name in COLUMNS
        }
        self._others["covariates"] = _table_each(options.covariates, len(self))
        self._others["truncation"] = _pair_each(options.truncation, len(self))
        self._first = self._read(0)

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, index: Any) -> Any:
        data = self._read(index) if index else self._first
        if data.labels != self._first.labels:
            raise ValueError(
                f"Data set {index}: its group labels differ from those of data set 0. Fit it apart."
            )
        return data

    def _read(self, index: int) -> Dataset:
        own = replace(self._options, **{name: each[index] for name, each in self._others.items()})
        try:
            return self._reader(self._columns[index], own)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Data set {index}: {error}") from None


def _columns(ys: Any, allow_one: bool) -> list[Any]:
    if hasattr(ys, "get_group"):
        raise TypeError("ys is a groupby. Pass [values for _, values in ys].")
    if isinstance(ys, dict):
        raise TypeError("ys is a dict. Pass list(ys.values()); results follow that order.")
    if containers.is_table(ys):
        raise TypeError(
            "ys is a data frame. Pass a list of its columns, or .to_numpy() for its rows."
        )
    if isinstance(ys, Intervals) and allow_one:
        return [ys]
    if isinstance(ys, Intervals | str | set) or not np.iterable(ys):
        raise TypeError("ys must be a 2-D array or a list of data sets. For one, use msm.fit.")
    columns = _entries(ys)
    if columns and not _is_single(columns[0]):
        return columns
    if columns and allow_one:
        return [ys if hasattr(ys, "__len__") else columns]
    raise ValueError(
        "ys must hold at least one data set, as a row or a list. For one, use msm.fit."
    )


def _entries(values: Any) -> list[Any]:
    # Iterating over a JAX array would dispatch a slice for every row.
    return list(np.asarray(values) if hasattr(values, "block_until_ready") else values)


def _is_single(entry: Any) -> bool:
    scalar = isinstance(entry, str | bytes) or getattr(entry, "shape", None) == ()
    return scalar or not hasattr(entry, "__len__")


def _one_each(name: str, values: Any, count: int) -> list[Any]:
    """Return each data set a column, from a list of them or from one that they all share."""
    if values is None or _is_single(values) or containers.is_table(values):
        return [values] * count
    entries = _entries(values)
    if all(entry is not None and _is_single(entry) for entry in entries[:1]):
        return [values] * count
    if len(entries) != count:
        raise ValueError(
            f"{name} has {len(entries)} entries for {count} data sets; give one column for each, "
            "or one for all."
        )
    return entries


def _pair_each(truncation: Any, count: int) -> list[Any]:
    if truncation is None:
        return [None] * count
    ends = (_one_each("truncation", end, count) for end in windows.as_pair(truncation))
    return list(zip(*ends, strict=True))


def _table_each(tables: Any, count: int) -> list[Any]:
    # A list of tables, or a 3-D array, has one for each data set. Any other table is shared.
    if isinstance(tables, list | tuple):
        # A list of rows of numbers is one table, unless it has a row for each data set.
        nested = len(tables) > 0 and not _is_single(tables[0])
        several = nested and (len(tables) == count or not isinstance(tables[0], list | tuple))
    else:
        several = len(getattr(tables, "shape", ())) == 3
    if not several:
        return [tables] * count
    if len(tables) != count or any(table is None for table in tables):
        raise ValueError(
            f"covariates has {sum(table is not None for table in tables)} tables for {count} data "
            "sets; give a list with one for each, or one table for all."
        )
    return _entries(tables)
