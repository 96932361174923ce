"""Lay a table out as the parts of a sweep, padded to one of a few shapes."""

from typing import Any

import numpy as np

from msm_jax._data.packing.padding import table_capacity
from msm_jax._multivariate.data.table import JointTable
from msm_jax._multivariate.moves.imputation import Gaps, LevelCells, RoundingCells
from msm_jax._multivariate.moves.observations import Vectors
from msm_jax._multivariate.moves.sweep import Joint

_FARTHEST_IN_FLOAT32 = 300
"""A kernel that reaches a row farther out is too long and thin to factor in float32."""

_MOST_ROWS_IN_FLOAT32 = 2**16
"""A split's evidence is a difference of terms in proportion to the rows."""


def needs_float64(table: JointTable) -> bool:
    z = table.frame.guess(table.encoded_rows())[0]
    return bool(len(z) > _MOST_ROWS_IN_FLOAT32 or np.abs(z).max() > _FARTHEST_IN_FLOAT32)


def _padded(rows_last: np.ndarray, dtype: Any, fill: int = 0) -> Any:
    size = rows_last.shape[-1]
    padding = [(0, 0)] * (rows_last.ndim - 1) + [(0, table_capacity(size) - size)]
    return np.ascontiguousarray(np.pad(rows_last, padding, constant_values=fill), dtype)


def pack(table: JointTable, dtype: Any) -> Joint:
    z, bases = table.frame.guess(table.encoded_rows())
    gaps = rounded = None
    if len(bases):
        rows = np.flatnonzero(np.isnan(table.values).any(1))
        gaps = Gaps(
            _padded(rows, np.int32, table_capacity(len(z))),
            _padded(np.moveaxis(bases, 0, -1), dtype),
        )
    width = table.encoded_widths(table.values, table.width)
    if (columns := width.any(0)).any():
        scales = table.frame.scales[columns, None]
        directions: Any = (table.frame.directions[columns] * scales).astype(dtype)
        rounded = RoundingCells(directions, _padded(width.T[columns] / scales, dtype))
    count: Any = np.int32(len(z))
    return Joint.of(Vectors(_padded(z.T, dtype), count, gaps, rounded, _level_cells(table, dtype)))


def _level_cells(table: JointTable, dtype: Any) -> LevelCells | None:
    if not len(columns := np.flatnonzero(table.discrete)):
        return None
    axes, ends = table.frame.axes, table.latent_cells(table.values)[..., columns].mT
    maps: Any = np.array([axes[columns], np.linalg.inv(axes).T[columns]], dtype)
    return LevelCells(*maps, *_padded(ends, dtype))
