"""Pair columns that belong together by their pandas index, never by position in silence."""

from typing import Any


def index_of(column: Any) -> Any:
    """None for a column that has no labels."""
    index = getattr(column, "index", getattr(column, "_labels", None))
    return index if hasattr(index, "get_indexer") else None


def aligned(columns: dict[str, Any]) -> dict[str, Any]:
    """In the row order of the first. Those without labels are taken to be in that order."""
    indexes = {name: x for name, column in columns.items() if (x := index_of(column)) is not None}
    if not indexes:
        return columns
    (leader, index), result = next(iter(indexes.items())), dict(columns)
    for name, other in indexes.items():
        if other.equals(index) or len(other) != len(index):
            continue
        if not (index.is_unique and other.is_unique):
            cause = "repeat labels, in different orders"
        elif ((order := other.get_indexer(index)) < 0).any():
            cause = f"differ: {name} lacks the label {index[order.argmin()]!r}"
        elif leader != next(iter(columns)):
            cause = f"are in different orders, and {next(iter(columns))} has none to decide by"
        else:
            result[name] = columns[name].iloc[order]
            continue
        raise ValueError(
            f"The indexes of {leader} and {name} {cause}. Take them from one data frame, or pass "
            ".to_numpy() of each to pair them by position."
        )
    return result
