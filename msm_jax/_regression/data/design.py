"""Lay a data set with covariates out as the parts of a sweep."""

from typing import Any

import numpy as np

from msm_jax._data.packing import pseudo_sample
from msm_jax._data.packing.padding import table_capacity
from msm_jax._data.packing.rows import Packed
from msm_jax._model import kernels
from msm_jax._regression.data import basis
from msm_jax._regression.data.covariates import Covariates
from msm_jax._regression.data.dataset import covariates_of
from msm_jax._regression.model.spike_and_slab import Columns, Design
from msm_jax._regression.moves.gaps import Completions
from msm_jax._regression.moves.observations import Rowwise
from msm_jax._regression.moves.sweep import Regression
from msm_jax.gibbs._weights import Single

_MOST_SINGLE_AMPLITUDE, _MOST_SINGLE_INFORMATION = 50, 1e7
_MOST_TRANSPOSED, _ROWS_AT_ONCE = 2**21, 4096
_COMPLETIONS, _MOST_COMPLETED = (4, 64), 2**25
"""The fewest and the most for a row, and the entries that all rows' may have between those."""


def needs_float64(packed: Packed) -> bool:
    """Return whether the trend would be pinned too sharply for float32."""
    amplitude, size = covariates_of(packed).amplitude, len(packed.rows.counts)
    return amplitude > _MOST_SINGLE_AMPLITUDE or size * amplitude**2 > _MOST_SINGLE_INFORMATION


def widths(found: Covariates) -> tuple[int, int]:
    """Return the shared and own columns that a sweep sees, with their padding."""
    shared, own = found.widths
    return _up_to_multiple(shared, 8), _up_to_multiple(own, 8)


def _up_to_multiple(size: int, step: int) -> int:
    return -(-size // step) * step


def _widened(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)])


def both_ways(columns: np.ndarray) -> Columns:
    return Columns(columns, columns.T.copy() if columns.size <= _MOST_TRANSPOSED else None)


def pack(packed: Packed, dtype: Any) -> Regression:
    data, (lower, upper, _, counts) = packed[:2]
    found, bounds = covariates_of(packed), data.preparation.standard_bounds()
    assert found.start is not None
    padding = 0, table_capacity(max(len(counts), 1)) - len(counts)
    width, own_width = widths(found)
    columns = np.zeros((width, len(counts) + padding[1]), dtype)
    rows = np.repeat(np.arange(len(data.count)), pseudo_sample.recounted(data).count)
    for block in np.array_split(np.arange(len(rows)), 1 + len(rows) // _ROWS_AT_ONCE):
        columns[: found.widths[0], block] = found.columns(rows[block])
    own, (terms, covariate) = basis.own_columns(found.bases), basis.terms(found.bases)
    own_terms = terms[own] * terms[own][1:].any(0)
    count = _up_to_multiple(terms.shape[1], 8)
    arrays = {
        "shared_terms": _widened(terms, width, count),
        "own_terms": _widened(own_terms, own_width, count),
        "covariate": _widened(covariate, count, _up_to_multiple(covariate.shape[1], 4)),
        "log_amplitude": np.log(found.amplitude),
        "pilot": _widened(found.start.trend, width),
        "pilot_sizes": _widened(found.start.sizes, count),
        "log_own_scale": 0,
    }
    typed = {name: np.asarray(x, dtype) for name, x in arrays.items()}
    own_columns = _widened(columns[np.flatnonzero(own)], own_width, columns.shape[1])
    inside = 0.0 if bounds is None else np.clip(0.0, *bounds)
    ends: Any = [np.pad(x, padding, constant_values=inside).astype(dtype) for x in (lower, upper)]
    present: Any = np.pad(counts > 0, padding)
    return Regression(
        Single(),
        Rowwise(ends[0], ends[1], present, bool(np.all(lower == upper))),
        kernels.choose(None if bounds is None else bounds.astype(dtype)),
        Design(both_ways(columns), both_ways(own_columns), **typed),
        _completions(found, rows, columns, own_width),
    )


def num_completions(found: Covariates, size: int) -> int:
    """Return how many each of `size` rows gets, or 0 if no covariate is missing."""
    if not any(x.gap_share for x in found.bases):
        return 0
    affordable = _MOST_COMPLETED // (table_capacity(max(size, 1)) * widths(found)[0])
    return int(np.clip(affordable, *_COMPLETIONS))


def _completions(
    found: Covariates, rows: np.ndarray, columns: np.ndarray, own_width: int
) -> Completions | None:
    if not (count := num_completions(found, len(rows))):
        return None
    each = np.zeros((columns.shape[1], count, len(columns)), columns.dtype)
    for block in np.array_split(np.arange(len(rows)), 1 + count * len(rows) // (8 * _ROWS_AT_ONCE)):
        values = found.table.values[rows[block]]
        own = found.columns_of(values, found.completed(values, count))
        each[block, :, : own.shape[1]] = own.transpose(2, 0, 1)
    places = np.flatnonzero(basis.own_columns(found.bases)).astype(np.int32)
    return Completions(
        each, np.pad(places, (0, own_width - len(places)), constant_values=len(columns))
    )
