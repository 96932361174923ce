"""Remember the kind of frame that a table came in, and make one of that kind."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np

from msm_jax._data.reading import containers, labels

LIBRARIES = "pandas", "polars", "pyarrow"


class ColumnType(NamedTuple):
    kind: str = "float"
    """Or "int", "bool", "text", "category" or "ordered"."""
    declared: tuple[Any, ...] = ()
    """All of a categorical's categories, whether or not they occur."""

    @classmethod
    def of(cls, table: Any, name: Any, column: containers.LabelledArray, text: bool) -> Self:
        if column.categories is not None:
            own = table[name]
            dtype = own.type if hasattr(own, "to_pylist") else own.dtype
            ordered = getattr(dtype, "ordered", str(dtype).startswith("Enum"))
            fixed = ordered or hasattr(dtype, "ordered")
            return cls("ordered" if ordered else "category", column.categories * bool(fixed))
        values = column.values
        if values.dtype == object and not text:
            values = np.array([x for x in labels.as_list(values) if not labels.is_missing(x)])
        kinds = {"b": "bool", "i": "int", "u": "int"}
        return cls("text" if text else kinds.get(values.dtype.kind, "float"))


def library_of(table: Any) -> str:
    """Return one of the `LIBRARIES`, "dict" for any other named columns, or else nothing."""
    package = type(table).__module__.partition(".")[0]
    return package if package in LIBRARIES else "dict" * containers.is_table(table)


def make(library: str, columns: Mapping[Any, np.ndarray], types: list[ColumnType]) -> Any:
    """Return a frame of that library."""
    if library not in LIBRARIES:
        return dict(columns)
    module = import_module(library)
    pairs = zip(columns.items(), types, strict=True)
    typed = {name: _column(module, values, own) for (name, values), own in pairs}
    return module.table(typed) if library == "pyarrow" else module.DataFrame(typed)


def _column(module: Any, values: np.ndarray, own: ColumnType) -> Any:
    entries = values.tolist() if values.dtype == object else values
    if own.kind not in ("category", "ordered"):
        return entries
    ordered, declared = own.kind == "ordered", list(own.declared)
    if module.__name__ == "pandas":
        return module.Categorical(entries, declared, ordered)
    if module.__name__ == "polars":
        return module.Series(
            entries, dtype=module.Enum(declared) if ordered else module.Categorical
        )
    if not ordered:
        return module.array(entries).dictionary_encode()
    return module.DictionaryArray.from_arrays(
        list(map(declared.index, entries)), declared, ordered=True
    )


def with_columns(table: Any, columns: Mapping[Any, np.ndarray]) -> Any:
    """Return a copy of a table, in which these columns replace its own and keep their types."""
    library = library_of(table)
    if library not in LIBRARIES:
        return {name: table[name] for name in containers.table("table", table).columns} | dict(
            columns
        )
    module, result = import_module(library), table.copy() if library == "pandas" else table
    for name, values in columns.items():
        entries = values.tolist()
        if library == "pandas":
            result[name] = module.Series(entries, table.index).astype(table[name].dtype)
        elif library == "polars":
            result = result.with_columns(module.Series(name, entries).cast(table[name].dtype))
        else:
            place = table.column_names.index(name)
            result = result.set_column(place, name, module.array(entries).cast(table[name].type))
    return result
