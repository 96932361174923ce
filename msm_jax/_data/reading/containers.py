"""Other libraries' arrays and tables are read here, and nowhere else.

They are known by their attributes, so none has to be installed. A library for data frames would
cover pandas, polars and Arrow, which take a few lines, but not xarray, astropy or pint.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax
import numpy as np

from msm_jax._data.reading import labels
from msm_jax._numerics.checks import listing

DIMENSIONLESS = "dimensionless"
"""The unit of a quantity that has none. Unlike a bare number, it converts to and from percent."""


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """The values of an array, with all that its library said about them."""

    values: np.ndarray
    """A masked array if any value is hidden."""
    name: Any = None
    index: Any = None
    """A pandas index of the rows, or None."""
    unit: str = ""
    quantity: Any = None
    """One of that unit, if its library can convert it."""
    categories: tuple[Any, ...] | None = None
    """None unless the type is categorical, and empty if the categories have no order."""

    def reordered(self, order: np.ndarray) -> Self:
        return replace(self, values=self.values[order], index=self.index[order])

    def in_unit(self, unit: str, argument: str) -> Self:
        """Convert the values. Bare numbers are taken to be in that unit already."""
        if self.unit in ("", unit) or (self.unit == DIMENSIONLESS and not unit):
            return self
        if not unit:
            warnings.warn(
                f"{argument} is in {self.unit}, but the data had no unit, so its numbers are taken "
                "as they stand. Pass bare numbers in the data's own unit.",
                stacklevel=2,
            )
            return self
        # Each library has its own errors, and a unit that is only a label has no `quantity`.
        try:
            quantity = np.ma.getdata(self.values) * self.quantity
            converted = _without_unit(quantity.to("" if unit == DIMENSIONLESS else unit))[0]
        except Exception as error:
            raise ValueError(
                f"{argument} is in {self.unit}, which cannot be converted to {unit}. Convert it "
                f"first, or pass bare numbers in {unit}."
            ) from error
        return replace(self, values=_masked(converted, self.values), unit=unit, quantity=None)


@dataclass(frozen=True, eq=False)
class LabelledTable:
    """The columns of a table, in one order of rows."""

    columns: dict[Any, LabelledArray]
    named: bool
    """If it is False, the keys are positions."""
    index: Any = None

    def reordered(self, order: np.ndarray) -> Self:
        size = len(order)
        columns = {
            name: replace(x, values=x.values[order]) if x.values.shape[:1] == (size,) else x
            for name, x in self.columns.items()
        }
        return replace(self, columns=columns, index=self.index[order])


def array(argument: str, given: Any) -> LabelledArray:
    """Read a number, a column or an array of any shape. A frame of one column is a column."""
    if isinstance(given, LabelledArray):
        return given
    _refuse_unreadable(argument, given)
    if names := _column_names(given):
        columns = list(table(argument, given).columns.values())
        if len(names) == 1:
            return columns[0]
        return LabelledArray(_side_by_side(argument, columns))
    if isinstance(given, list | tuple) and any(map(_has_unit_or_mask, set(map(type, given)))):
        entries = [array(argument, entry) for entry in given]
        leader = next((entry for entry in entries if entry.unit), entries[0])
        if len({entry.values.shape for entry in entries}) == 1:
            converted = np.ma.stack([x.in_unit(leader.unit, argument).values for x in entries])
            return LabelledArray(converted, unit=leader.unit, quantity=leader.quantity)
    name, index, attributes = _name_of(given), index_of(given), getattr(given, "attrs", None)
    if hasattr(given, "dims"):
        given = given.data
    elif hasattr(getattr(given, "array", None), "quantity"):
        given = given.array.quantity
    bare, unit = _without_unit(given)
    # By the conventions of netCDF, a unit may be a mere label.
    text = attributes.get("units", "") if isinstance(attributes, Mapping) else ""
    text = "" if text in ("1", DIMENSIONLESS) else str(text)
    text, quantity = (text, None) if unit is None else (str(unit) or DIMENSIONLESS, unit)
    values = _values(argument, bare)
    if len(fields := values.dtype.names or ()) == 1:
        name, values = fields[0], values[fields[0]]
    return LabelledArray(values, name, index, text, quantity, _categories(bare))


def table(argument: str, given: Any, width: int | None = None) -> LabelledTable:
    """Read a table. One that has to have a `width` over 1 may be a single 1-D row."""
    if isinstance(given, LabelledTable):
        return given
    _refuse_unreadable(argument, given)
    if (keys := _column_names(given)) is not None:
        repeated = [key for key in keys if keys.count(key) > 1]
        if repeated and width is None:
            raise ValueError(f"{argument} has two columns named {repeated[0]!r}. Rename one.")
        kept = (key for key in keys if key not in repeated)
        named = {labels.plain(key): replace(array(argument, given[key]), name=key) for key in kept}
        columns = aligned(named)
        indexes = (x.index for x in columns.values() if x.index is not None)
        return LabelledTable(columns, True, next(indexes, None))
    whole = array(argument, given)
    values, index = whole.values, whole.index
    if fields := values.dtype.names:
        return LabelledTable({name: LabelledArray(values[name]) for name in fields}, True)
    if values.ndim == 0 or (values.ndim == 1 and (width or 1) == 1):
        named_column = width is None and whole.name is not None
        return LabelledTable({whole.name if named_column else 0: whole}, named_column, index)
    if values.ndim > 2:
        raise ValueError(f"{argument} has shape {values.shape}, but must be (rows, columns).")
    header = index_of(given, -1)
    names = range(values.shape[-1]) if header is None else map(labels.plain, header)
    columns = {
        name: replace(whole, values=values[..., number], name=None)
        for number, name in enumerate(names)
    }
    return LabelledTable(columns, header is not None, index if values.ndim == 2 else None)


def is_table(given: Any) -> bool:
    """Return whether the object has named columns."""
    return _column_names(given) is not None


def is_annotated(given: Any) -> bool:
    """Return whether an array says more than its values do, which `numpy.asarray` would lose."""
    rows = given if isinstance(given, list | tuple) else ()
    return hasattr(given, "dims") or any(map(_has_unit_or_mask, {type(x) for x in (given, *rows)}))


def _has_unit_or_mask(kind: type) -> bool:
    subclass = issubclass(kind, np.ndarray) and kind is not np.ndarray
    return hasattr(kind, "magnitude") or (
        subclass and (hasattr(kind, "unit") or hasattr(kind, "mask"))
    )


def by_position(given: LabelledTable) -> LabelledTable:
    """Return the table without the labels of its rows, so that it is paired by position."""
    columns = {name: replace(x, index=None) for name, x in given.columns.items()}
    return LabelledTable(columns, given.named)


def index_of(given: Any, axis: int = 0) -> Any:
    """Return the pandas index along the first or last axis, or None if that has no labels."""
    if dims := getattr(given, "dims", None):
        return given.indexes.get(dims[axis])
    index = getattr(given, "index", None)
    return index if hasattr(index, "get_indexer") else None


Rows = TypeVar("Rows", bound=LabelledArray | LabelledTable)


def aligned(arguments: dict[Any, Rows]) -> dict[Any, Rows]:
    """Put all in the row order of the first. Any without labels are taken to be in it."""
    indexes = {name: x.index for name, x in arguments.items() if x.index is not None}
    if not indexes:
        return arguments
    (leader, index), first = next(iter(indexes.items())), next(iter(arguments))
    result: dict[Any, Any] = {}
    for name, other in indexes.items():
        if other.equals(index) or len(other) != len(index):
            continue
        if not (index.is_unique and other.is_unique):
            cause = "repeat labels, in different orders"
        elif ((order := other.get_indexer(index)) < 0).any():
            cause = f"differ: {name} lacks the label {index[order.argmin()]!r}"
        elif leader != first:
            cause = f"are in different orders, and {first} has none to decide by"
        else:
            result[name] = arguments[name].reordered(order)
            continue
        raise ValueError(
            f"The indexes of {leader} and {name} {cause}. Take them from one data frame, or pass "
            ".to_numpy() of each to pair them by position."
        )
    return arguments | result


def _refuse_unreadable(argument: str, given: Any) -> None:
    if isinstance(given, jax.core.Tracer):
        raise TypeError(
            f"{argument} is being traced by JAX, but fits and their summaries run outside jit, "
            "vmap and grad. For a fitted density there, use post.to_numpyro(); for a batch of "
            "fits, msm.fit_many; or else the pure msm.gibbs and msm.mixture."
        )
    if hasattr(type(given), "toarray"):
        raise TypeError(f"{argument} is a sparse matrix. Pass .toarray() of it.")
    if hasattr(type(given), "collect_schema") and not hasattr(given, "shape"):
        raise TypeError(f"{argument} is a lazy frame. Pass .collect() of it.")


def _column_names(given: Any) -> list[Any] | None:
    """Name a table's columns. It asks the type, as a Series has its labels as attributes."""
    if isinstance(given, Mapping):
        return list(given)
    found = (x for x in ("column_names", "colnames", "columns") if hasattr(type(given), x))
    return next((list(getattr(given, attribute)) for attribute in found), None)


def _side_by_side(argument: str, columns: list[LabelledArray]) -> np.ndarray:
    if len({x.values.shape for x in columns}) > 1 or any(x.unit for x in columns):
        raise ValueError(f"{argument} is a table, but must be one column. Select a column.")
    same = len({x.values.dtype for x in columns}) == 1
    return np.ma.stack([x.values if same else x.values.astype(object) for x in columns], -1)


def _name_of(given: Any) -> Any:
    name = getattr(given, "name", None) if hasattr(given, "__len__") else None
    return None if name in (None, "") else labels.plain(name)


def _without_unit(given: Any) -> tuple[Any, Any]:
    """Return the bare values and the unit, or None, of pint's and astropy's quantities."""
    if hasattr(type(given), "magnitude"):
        return given.magnitude, given.units
    if issubclass(type(given), np.ndarray) and getattr(given, "unit", None) is not None:
        return given.value, given.unit
    return given, None


def _values(argument: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given.unmasked if hasattr(type(given), "unmasked") else given)
    except ValueError as error:
        raise ValueError(
            f"{argument} has rows of unequal length. For several data sets use msm.fit_many."
        ) from error
    listed = isinstance(given, list | tuple)
    if values.dtype.kind == "T" or (listed and values.dtype.kind in "US"):
        # A list that mixes text and numbers keeps both.
        return np.asarray(given, object)
    if hasattr(type(given), "null_count") and hasattr(given, "to_pylist") and given.null_count:
        return np.array(given.to_pylist(), object)
    return _masked(values, given) if isinstance(given, np.ndarray) else values


def _masked(values: Any, source: np.ndarray) -> np.ndarray:
    mask = getattr(source, "mask", False)
    hidden = np.frombuffer(np.asarray(mask).tobytes(), bool).any()  # It may have fields.
    return np.ma.array(values, mask=mask) if hidden else np.asanyarray(values)


def _categories(given: Any) -> tuple[Any, ...] | None:
    kind: Any = getattr(given, "dtype", None) if not hasattr(given, "to_pylist") else given.type
    if not str(kind).lower().startswith(("categor", "enum", "dictionary")):
        return None
    if hasattr(kind, "index_type"):
        whole = given.combine_chunks() if hasattr(given, "chunks") else given
        return tuple(whole.dictionary.to_pylist()) if kind.ordered else ()
    order = getattr(kind, "categories", ())
    return tuple(map(labels.plain, order)) if hasattr(order, "__len__") else ()


def by_name(
    table: LabelledTable, names: Sequence[Any], named: bool, argument: str
) -> list[LabelledArray]:
    """Return the columns with a fit's `names` if both sides are `named`, or else all of them."""
    if not (table.named and named):
        return list(table.columns.values())
    if absent := [name for name in names if name not in table.columns]:
        raise ValueError(f"{argument} lacks {listing(absent)}; the fit needs {listing(names)}.")
    return [table.columns[name] for name in names]
