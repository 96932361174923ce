"""Group labels: the types we accept, their order, and a JSON form that keeps their types."""

import datetime
import itertools
from collections.abc import Callable, Sequence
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
    "Interval": lambda parts: _interval(decode(parts[0]), decode(parts[1]), parts[2]),
}


def _interval(left: Any, right: Any, closed: str) -> Any:
    """Return a label from `pandas.cut`. Where pandas is not installed, its text stands in."""
    try:
        import pandas as pd
    except ImportError:
        opening, closing = closed in ("left", "both"), closed in ("right", "both")
        return f"{'(['[opening]}{left}, {right}{')]'[closing]}"
    ends = (pd.Timestamp(x) if isinstance(x, datetime.datetime) else x for x in (left, right))
    return pd.Interval(*ends, closed)


def is_missing(item: Any) -> bool:
    if isinstance(item, tuple):
        return any(map(is_missing, item))
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating | np.datetime64) and bool(item != item)


def plain(label: Any) -> Any:
    """Return the built-in Python value of a NumPy, JAX or pandas scalar."""
    if type(label) in (str, int) or is_missing(label):
        return label
    if isinstance(label, np.datetime64):
        return label.item() if label.dtype == "M8[D]" else label.astype("M8[us]").item()
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if hasattr(label, "to_pydatetime"):
        label = label.to_pydatetime()
    if isinstance(label, datetime.datetime) and (offset := label.utcoffset()) is not None:
        # Within one zone Python compares clock times, and so joins the autumn's repeated hours.
        return label.replace(tzinfo=datetime.timezone(offset), fold=0)
    return label.item() if getattr(label, "shape", None) == () else label


def position(label: Any, known: Sequence[Any]) -> int | None:
    """Return a label's place, or None. A number also finds one that was stored in fewer digits."""
    if isinstance(label := plain(label), np.ndarray | list) or is_missing(label):
        return None
    return next((known.index(x) for x in _as_stored(label) if x in known), None)


def _as_stored(label: Any) -> list[Any]:
    if isinstance(label, tuple):
        return list(itertools.product(*map(_as_stored, label)))
    if not isinstance(label, float) or abs(label) > 1e38:
        return [label]
    single = np.float32(label)
    return [label, float(single), *([float(str(single))] if single.item() == label else [])]


def as_list(values: np.ndarray) -> list[Any]:
    """Return the entries of an array, as `plain` labels."""
    entries = values.ravel()
    return [plain(x) for x in (entries if entries.dtype.kind in "OM" else entries.tolist())]


def distinct(column: list[Any], order: tuple[Any, ...] | None) -> tuple[Any, ...]:
    """List labels in a categorical's own order, else sorted, else as they first appear."""
    try:
        seen = dict.fromkeys(column)
    except TypeError as error:
        raise TypeError("groups holds lists or arrays; use strings, numbers or tuples.") from error
    for label in seen:
        encode(label)
    if len(ordered := tuple(label for label in order or () if label in seen)) == len(seen):
        return ordered
    try:
        return tuple(sorted(seen))
    except TypeError:
        return tuple(seen)


def encode(label: Any) -> list[Any]:
    """Return a label as [type name, JSON value]."""
    kind = type(label).__name__
    if kind not in _DECODERS:
        raise TypeError(
            f"groups holds a {kind}, which a saved fit could not keep. Use strings, numbers, "
            "dates or tuples of them, for example with .astype(str)."
        )
    if kind == "tuple":
        return [kind, [encode(part) for part in label]]
    if kind == "Interval":
        return [kind, [encode(plain(label.left)), encode(plain(label.right)), label.closed]]
    if kind in ("date", "datetime"):
        return [kind, label.isoformat()]
    return [kind, label.hex() if kind == "bytes" else repr(label) if kind == "float" else label]


def decode(entry: list[Any]) -> Any:
    kind, value = entry
    return _DECODERS[kind](value)
