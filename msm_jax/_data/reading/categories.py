"""Read a column of a table that holds numbers or categories, and may have gaps, as floats."""

from typing import Any

import numpy as np

from msm_jax._data.reading import inputs, labels
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._numerics.checks import listing

MAX_CATEGORIES = 200
_FEW_CATEGORIES = 30


def find(title: str, column: LabelledArray) -> tuple[Any, ...] | None:
    """Return the column's categories, or None if it holds numbers or booleans."""
    array = column.values
    text = array.dtype.kind in "US" or (
        array.dtype == object and any(isinstance(x, str | bytes) for x in array.ravel())
    )
    if not text and column.categories is None:
        return None
    entries = [entry for entry in labels.as_list(array) if not labels.is_missing(entry)]
    if len(distinct := set(entries)) > MAX_CATEGORIES:
        raise ValueError(
            f"{title} has {len(distinct):,} categories, past the limit of {MAX_CATEGORIES}. "
            "Drop it if it names the rows, convert it if it holds numbers, or merge the rare ones."
        )
    if len(distinct) > max(_FEW_CATEGORIES, len(entries) / 2):
        raise ValueError(
            f"{title} has {len(distinct):,} categories in {len(entries):,} rows, too few to "
            "learn from. Drop it if it names the rows, or merge the rare ones."
        )
    try:
        return labels.distinct(entries, column.categories)
    except TypeError as error:
        raise TypeError(str(error).replace("groups", title, 1)) from None


def as_floats(
    title: str, column: LabelledArray, categories: tuple[Any, ...] | None, unit: str | None
) -> np.ndarray:
    """Return the numbers in `unit`, or each entry's place among the `categories`. A gap is NaN."""
    if categories is None:
        array = (column if unit is None else column.in_unit(unit, title)).values
        if array.dtype == object:
            entries = [int(x) if isinstance(x, bool | np.bool_) else x for x in array.ravel()]
            array = np.array(entries, object).reshape(array.shape)
        return inputs.as_floats(title, array * 1 if array.dtype == bool else array)
    entries = [None if labels.is_missing(x) else x for x in labels.as_list(column.values)]
    numbers = {entry: labels.position(entry, categories) for entry in dict.fromkeys(entries)}
    for entry, number in numbers.items():
        if number is None and entry is not None:
            raise ValueError(
                f"{title} has the category {entry!r}, which the fit has not seen. It knows "
                f"{listing(categories)}."
            )
    return np.array([numbers[entry] for entry in entries], float).reshape(column.values.shape)


def refuse_huge(title: str, values: np.ndarray) -> None:
    remedy = "Remove them, or transform the column."
    inputs.refuse_where(title, np.abs(values.ravel()) > 1e150, "infinite or huge", remedy)
