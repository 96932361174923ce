"""Read `truncation`: the window through which each row was seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.reading import inputs
from msm_jax._data.transform import WHOLE_LINE

ENDS = "truncation[0]", "truncation[1]"


def as_pair(truncation: Any) -> tuple[Any, Any]:
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise TypeError(
            "truncation must be a pair (low, high), each None, a number or one for each row. For "
            "delayed entry, pass (entry, None)."
        )
    return truncation[0], truncation[1]


def within(data: Dataset, given: list[Any]) -> Dataset:
    """Return the data with their windows, and with bounds at the outermost ends of those.

    The rows say nothing of what lies outside every window, not even how much does.
    """
    size, present = len(data.count), data.count > 0
    low, high = (
        inputs.for_each_row(name, side if x is None else x, size, data.unit, allow_infinite=True)
        for name, x, side in zip(ENDS, given, WHOLE_LINE, strict=True)
    )
    inputs.refuse_where(ENDS[1], high <= low, "too small", "Each must be above its lower end.")
    for name, side, edge, near, far in (
        (ENDS[0], 1, low, data.lower, data.upper),
        (ENDS[1], -1, high, data.upper, data.lower),
    ):
        # A row that was censored before it entered was never watched.
        exits, ends = side * np.where(np.isinf(far) & np.isfinite(near), near, far), side * edge
        outside = (exits < ends) | ((side * far == ends) & ~data.exact)
        what = "too large" if side > 0 else "too small"
        remedy = "y lies outside that row's range, as when an entry comes after its exit."
        inputs.refuse_where(name, outside & present, what, remedy)
    lower, upper = (np.where(present, np.clip(x, low, high), x) for x in (data.lower, data.upper))
    data = replace(data, lower=lower, upper=upper, window_lower=low, window_upper=high)
    hull = np.clip([low[present].min(), high[present].max()], *data.preparation.edges).tolist()
    return data if np.isinf(hull).all() else data.prepared(bounds=tuple(hull))
