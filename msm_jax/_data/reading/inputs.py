"""Convert and check each argument, naming the cause and the remedy of every refusal."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from msm_jax._data.options import is_auto
from msm_jax._data.reading import containers, labels
from msm_jax._data.reading.containers import LabelledArray

MAX_GROUPS = 10_000
MAX_TOTAL_COUNT = 2**31 - 1

_ADVICE = {
    "US": "strings; convert them first, for example with pandas.to_numeric",
    "Mm": "dates or durations; convert them to numbers, such as days since the first",
    "c": "complex numbers; take .real or abs() first",
    "b": "booleans, which have no density; use .astype(float) if you mean 0 and 1",
}


def refuse_where(name: str, bad: np.ndarray, what: str, remedy: str) -> None:
    if bad.any():
        count, first = int(bad.sum()), int(np.argmax(bad))
        raise ValueError(
            f"{name} has {count} {what} value{'s' * (count > 1)}, the first at position {first}. "
            f"{remedy}"
        )


def refuse_missing(name: str, missing: np.ndarray) -> None:
    remedy = "Remove or fill them first; nothing is dropped for you."
    refuse_where(name, missing.ravel(), "missing (NaN, None, NA or masked)", remedy)


def as_floats(name: str, values: Any, unit: str | None = None) -> np.ndarray:
    """Return a float64 copy of any shape, with NaN for every kind of missing value.

    Values that have a unit are converted to `unit`, unless that is None.
    """
    given = containers.array(name, values)
    source = (given if unit is None else given.in_unit(unit, name)).values
    array = np.asarray(source)
    if array.dtype == object:
        array = np.array([_as_float(name, item) for item in array.ravel()]).reshape(array.shape)
    if array.dtype.kind not in "iuf" and array.dtype.name != "bfloat16":
        cause = next((text for kinds, text in _ADVICE.items() if array.dtype.kind in kinds), None)
        raise TypeError(f"{name} holds {cause or f'{array.dtype}; convert it to numbers'}.")
    floats = array.astype(np.float64)
    if np.ma.is_masked(source):
        floats[np.ma.getmaskarray(source)] = np.nan
    return floats


def _as_float(name: str, item: Any) -> float:
    if labels.is_missing(item):
        return np.nan
    if isinstance(item, Real | Decimal):
        return float(item)
    kind = "US" if isinstance(item, str | bytes) else "c" if isinstance(item, complex) else ""
    kind = "Mm" if hasattr(item, "isoformat") or hasattr(item, "total_seconds") else kind
    cause = _ADVICE.get(kind, f"a {type(item).__name__}; convert it to a list or array of numbers")
    raise TypeError(f"{name} holds {cause}.")


def _refuse_table(name: str, shape: tuple[int, ...]) -> None:
    if tuple(shape[1:]) not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but must be one column. Select a column, use "
            "msm.fit_joint for the columns' joint density, or use msm.fit_many to fit each row as "
            "its own data set."
        )


def labelled_column(name: str, values: Any) -> LabelledArray:
    """Read an argument that has an entry for each row, and refuse a table."""
    # A wide table is refused before it is taken apart.
    _refuse_table(name, getattr(values, "shape", ()))
    column = containers.array(name, values)
    _refuse_table(name, column.values.shape)
    return column


def as_column(
    name: str, values: Any, unit: str | None = None, *, allow_infinite: bool = False
) -> np.ndarray:
    array = as_floats(name, labelled_column(name, values), unit).ravel()
    refuse_missing(name, np.isnan(array))
    if not allow_infinite:
        remedy = "Remove them, or pass censored values as msm.Intervals."
        refuse_where(name, np.isinf(array), "infinite", remedy)
    return array


@dataclass(frozen=True, eq=False)
class Intervals:
    """Censored or binned data: value i is only known to lie in [lower[i], upper[i]].

    Use `-inf` or `inf` for an open end. Equal ends mean an exact value. Ends with labelled rows
    are paired by label, and the upper ends are converted to the unit of the lower.

    >>> Intervals([1, 2, 4], [1, 3, np.inf]).upper
    array([ 1.,  3., inf])
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        given = {"lower": self.lower, "upper": self.upper}
        ends = containers.aligned({name: labelled_column(name, x) for name, x in given.items()})
        first, second = ends.values()
        leader = first if first.unit or not second.unit else second
        lower, upper = (as_column(*end, leader.unit, allow_infinite=True) for end in ends.items())
        index = second.index if first.index is None else first.index
        name = first.name if first.name == second.name else None
        object.__setattr__(self, "_column", LabelledArray(lower, name, index, leader.unit))
        if len(lower) != len(upper):
            raise ValueError(
                f"lower has {len(lower)} values and upper has {len(upper)}; give one of each for "
                "every observation."
            )
        refuse_where("upper", upper < lower, "too small", "Each must be at least its lower end.")
        infinite = (lower == upper) & np.isinf(lower)
        refuse_where("Intervals", infinite, "infinite exact", "Give each a finite end.")
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)

    def __len__(self) -> int:
        return len(self.lower)


def response(y: Any) -> LabelledArray:
    """Return the labels and the unit of `y`, with its values or their lower ends."""
    return vars(y)["_column"] if isinstance(y, Intervals) else labelled_column("y", y)


def check_length(name: str, length: int, expected: int, other: str = "y") -> None:
    if length != expected:
        raise ValueError(
            f"{name} has {length} entries but {other} has {expected}, so row "
            f"{min(length, expected)} has no partner; give one for each."
        )


def for_each_row(
    name: str, given: Any, length: int, unit: str, *, allow_infinite: bool = False
) -> np.ndarray:
    """Return a column in the data's unit, from one number or from one for each row."""
    column = as_column(name, given, unit, allow_infinite=allow_infinite)
    if is_number(given):
        return np.full(length, column.item())
    check_length(name, len(column), length)
    return column


def is_number(given: Any) -> bool:
    return np.isscalar(given) or getattr(given, "shape", None) == ()


def as_counts(weights: Any, length: int) -> np.ndarray:
    if weights is None:
        return np.ones(length, np.int64)
    counts = as_column("weights", weights)
    check_length("weights", len(counts), length)
    remedy = (
        "Weights are counts of repeated rows, so they must be whole numbers from 0 up. For survey "
        "or importance weights, use sampling_weights=."
    )
    refuse_where("weights", counts < 0, "negative", remedy)
    refuse_where("weights", counts != np.round(counts), "fractional", remedy)
    if counts.sum() > MAX_TOTAL_COUNT:
        raise ValueError(
            f"weights sum to {counts.sum():.4g}, past the limit of {MAX_TOTAL_COUNT:,}. "
            "Fit a random subsample of the counts, or pass survey weights as sampling_weights=."
        )
    return counts.astype(np.int64)


def as_sampling_weights(sampling_weights: Any, length: int) -> np.ndarray:
    weights = as_column("sampling_weights", sampling_weights)
    check_length("sampling_weights", len(weights), length)
    remedy = "Each must be positive; remove the rows that do not belong to the sample."
    refuse_where("sampling_weights", weights <= 0, "zero or negative", remedy)
    return weights


def group_column(groups: Any) -> LabelledArray:
    """Read labels, which may be tuples and so cannot go through an array of their own."""
    if isinstance(groups, str | bytes | set | dict) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must be a column with one label for each value, not {groups!r}.")
    if (shape := getattr(groups, "shape", (len(groups),)))[1:] not in ((), (1,)):
        raise ValueError(f"groups has shape {shape}; combine its columns into one of tuples.")
    if isinstance(groups, list | tuple):
        return LabelledArray(np.fromiter(groups, object))
    return containers.array("groups", groups)


def as_groups(
    groups: LabelledArray | None, length: int
) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Return the number of each row's group, and the labels in that numbering."""
    if groups is None:
        return np.zeros(length, np.int32), None
    column = labels.as_list(groups.values)
    check_length("groups", len(column), length)
    missing = np.array([labels.is_missing(label) for label in column], bool)
    refuse_where("groups", missing, "missing", "Label those rows, or remove them.")
    names = labels.distinct(column, groups.categories)
    if len(names) > MAX_GROUPS:
        raise ValueError(
            f"groups has {len(names):,} distinct labels, past the limit of {MAX_GROUPS:,}. "
            "Merge some, or use msm.fit_many for separate fits."
        )
    number = {label: index for index, label in enumerate(names)}
    return np.array([number[label] for label in column], np.int32), names


def as_bounds(bounds: Any, unit: str) -> tuple[float, float] | None:
    if bounds is None or is_auto(bounds):
        return None
    try:
        low, high = bounds
        given = -np.inf if low is None else low, np.inf if high is None else high
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"bounds must be 'auto', None or a pair such as (0, None), but got {bounds!r}."
        ) from error
    # Text such as "inf" serves too.
    low, high = (
        float(end) if isinstance(end, str) else as_floats("bounds", end, unit).item()
        for end in given
    )
    ends = low, high
    if not ends[0] < ends[1]:
        raise ValueError(f"bounds must have its lower end below its upper end, but got {bounds!r}.")
    return None if np.isinf(ends).all() else ends
