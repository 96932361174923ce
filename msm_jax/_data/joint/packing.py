"""Lay a table out as the parts of a sweep, padded to one of a few shapes."""

from typing import Any

import numpy as np

from msm_jax._data.joint.table import JointTable
from msm_jax.gibbs._joint import Gaps, Joint, Rounded, Vectors
from msm_jax.gibbs._joint.vectors import BLOCK

_FARTHEST_IN_FLOAT32 = 300
"""A kernel that reaches a row farther out is too long and thin to factor in float32."""


def capacity(size: int) -> int:
    """Padding costs time here, so there are four sizes to each doubling."""
    step = max(32, 1 << max(size.bit_length() - 3, 0), BLOCK * (size > 2 * BLOCK))
    return -(-size // step) * step


def needs_float64(table: JointTable) -> bool:
    return bool(np.abs(table.frame.guess(table.middles)[0]).max() > _FARTHEST_IN_FLOAT32)


def _padded(rows_last: np.ndarray, dtype: Any, fill: int = 0) -> Any:
    size = rows_last.shape[-1]
    padding = [(0, 0)] * (rows_last.ndim - 1) + [(0, capacity(size) - size)]
    return np.ascontiguousarray(np.pad(rows_last, padding, constant_values=fill), dtype)


def pack(table: JointTable, dtype: Any) -> Joint:
    z, bases = table.frame.guess(table.middles)
    gaps = rounded = None
    if len(bases):
        rows = np.flatnonzero(np.isnan(table.values).any(1))
        gaps = Gaps(
            _padded(rows, np.int32, capacity(len(z))), _padded(np.moveaxis(bases, 0, -1), dtype)
        )
    if (columns := table.width.any(0)).any():
        scales = table.frame.scales[columns, None]
        directions: Any = (table.frame.directions[columns] * scales).astype(dtype)
        rounded = Rounded(directions, _padded(table.width.T[columns] / scales, dtype))
    count: Any = np.int32(len(z))
    return Joint.of(Vectors(_padded(z.T, dtype), count, gaps, rounded))
