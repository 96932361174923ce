"""Refuse a table that has no density: one with a constant column, a copy or a linear relation."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._data.scaling import Scaling
from msm_jax._multivariate.data import whitening
from msm_jax._multivariate.data.table import title
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._numerics.checks import listing

_THIN = 0.01
"""Of the columns' own scales. A wider direction is never put down to the precision of floats."""

_CHECKED_DIGITS, _MOST_DIGITS = 1000, 12


def refuse(
    columns: dict[Any, LabelledArray],
    values: np.ndarray,
    scales: list[Scaling],
    data: list[Dataset],
    robust: bool,
) -> None:
    """Refuse a table that lies in a subspace, in all rows or nearly all."""
    names, (centres, spreads) = tuple(columns), np.array(scales).T
    start = Frame(centres, spreads, np.eye(len(names)))
    _refuse_copies(names, start.whiten(np.nan_to_num(values)), np.isnan(values))
    errors = np.array(list(map(_storage_error, columns.values(), values.T)))
    # Nearly all the rows may rightly lie at a point mass.
    trimmed = robust and not any(x.preparation.atoms for x in data)
    _refuse_dependence(names, whitening.estimate(values, start, trimmed), errors)


def column_scaling(name: Any, values: np.ndarray) -> Scaling:
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        found = f"is constant, at {known[0]:g}" if len(known) else "has no values"
        raise ValueError(f"{title(name)} {found}, so it has no density. Drop it.")
    return scaling.robust(known, np.ones(len(known), np.int64))


def _refuse_copies(names: tuple[Any, ...], standard: np.ndarray, missing: np.ndarray) -> None:
    """Refuse equal columns, which gaps would hide from `_refuse_dependence` for long."""
    for second in range(len(names)):
        for first in range(second):
            pair = standard[:, [first, second]][~(missing[:, first] | missing[:, second])]
            if len(pair) > 2 and np.ptp(pair, axis=0).all():
                a, b = ((pair - pair.mean(0)) / pair.std(0)).T
                if min(np.abs(a - b).max(), np.abs(a + b).max()) < whitening.THINNEST:
                    raise ValueError(
                        f"{title(names[second])} duplicates column {names[first]!r}, up to its "
                        "units, so the two have no joint density. Drop one."
                    )


def _storage_error(column: LabelledArray, values: np.ndarray) -> float:
    """Return the typical error of the column's floats or printed digits, even if widened since."""
    known, dtype = values[~np.isnan(values)], column.values.dtype
    with np.errstate(over="ignore"):
        single = np.all(known.astype(np.float32) == known) and np.any(known % 1)
    stored = dtype if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4 else np.float32
    binary = float(jnp.finfo(stored).eps) * float(np.abs(known).mean()) * bool(single)
    return max(binary, _printing_error(known[known != 0][:_CHECKED_DIGITS]))


def _printing_error(values: np.ndarray) -> float:
    """Return the sd of rounding to as many decimals, or significant digits, as the values have."""
    powers, errors = np.floor(np.log10(np.abs(values))), [0.0]
    for leading in (powers, np.full(len(values), powers.max())):
        steps = 10.0 ** (leading - np.arange(_MOST_DIGITS)[:, None])
        fits = (np.abs(values / steps - np.round(values / steps)) < 1e-3).all(1)
        errors.append(float(np.hypot.reduce(steps[fits.argmax()])) * fits.any())
    return max(errors) / np.sqrt(12 * len(values))


def _refuse_dependence(names: tuple[Any, ...], frame: Frame, errors: np.ndarray) -> None:
    # The thinnest axis must be wider than the (d,) `errors` of storage alone would make it.
    length = np.linalg.norm(frame.axes[:, -1])
    shares = frame.axes[:, -1] / length
    noise = min(2 * float(np.linalg.norm(shares * errors / frame.scales)), _THIN)
    if length < max(whitening.THINNEST, noise):
        least = max(1e-6, 10 * length)
        involved = [x for x, share in zip(names, shares, strict=True) if abs(share) > least]
        cause = f"a linear function of {listing(involved[:-1])}" if involved[:-1] else "constant"
        raise ValueError(
            f"{title(involved[-1])} is {cause} in all rows or nearly all, so the table has no "
            "density. Drop it."
        )
