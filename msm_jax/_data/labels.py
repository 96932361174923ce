"""Group labels: the types we accept, their order, and a JSON form that keeps their types."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

_DECODERS: dict[str, Callable[[Any], Any]] = {
    "bool": bool,
    "int": int,
    "float": float,
    "str": str,
    "bytes": bytes.fromhex,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "tuple": lambda parts: tuple(decode(part) for part in parts),
}


def is_missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating | np.datetime64) and bool(item != item)


def plain(label: Any) -> Any:
    """The built-in Python value of a NumPy, JAX or pandas scalar."""
    if type(label) in (str, int) or is_missing(label):
        return label
    if isinstance(label, np.datetime64):
        return label.item() if label.dtype == "M8[D]" else label.astype("M8[us]").item()
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if hasattr(label, "to_pydatetime"):
        return label.to_pydatetime()
    return label.item() if getattr(label, "shape", None) == () else label


def as_list(groups: Any) -> list[Any]:
    if isinstance(groups, str | bytes | set | dict) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must be a column with one label for each value, not {groups!r}.")
    shape = getattr(groups, "shape", (len(groups),))
    if shape[1:] not in ((), (1,)):
        raise ValueError(f"groups has shape {shape}; combine its columns into one of tuples.")
    if len(shape) == 2 or hasattr(groups, "block_until_ready"):
        groups = np.asanyarray(groups).ravel()
    return [plain(label) for label in groups]


def distinct(column: list[Any], order: Any = None) -> tuple[Any, ...]:
    """The labels in a categorical's own order, else sorted, else as they first appear."""
    try:
        seen = dict.fromkeys(column)
    except TypeError as error:
        raise TypeError("groups holds lists or arrays; use strings, numbers or tuples.") from error
    for label in seen:
        encode(label)
    if order is not None and hasattr(order, "__len__"):
        ordered = tuple(label for label in map(plain, order) if label in seen)
        if len(ordered) == len(seen):
            return ordered
    try:
        return tuple(sorted(seen))
    except TypeError:
        return tuple(seen)


def encode(label: Any) -> list[Any]:
    """[type name, JSON value]."""
    kind = type(label).__name__
    if kind not in _DECODERS:
        raise TypeError(
            f"groups holds a {kind}, which a saved fit could not keep. Use strings, numbers, "
            "dates or tuples of them, for example with .astype(str)."
        )
    if kind == "tuple":
        return [kind, [encode(part) for part in label]]
    if kind in ("date", "datetime"):
        return [kind, label.isoformat()]
    return [kind, label.hex() if kind == "bytes" else repr(label) if kind == "float" else label]


def decode(entry: list[Any]) -> Any:
    kind, value = entry
    return _DECODERS[kind](value)
