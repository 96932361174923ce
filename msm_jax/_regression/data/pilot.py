"""A quick, robust additive fit. Its residuals set the scale, and chains start at its trend."""

from typing import NamedTuple

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.scaling import Scaling

MOST_ROWS = 20_000
_ROUNDS = 40
_CLIP = 3.0
_LEAST_UNIT = 1e-6
"""Of the spread of y. Below it, y is taken to have that much noise."""


class Pilot(NamedTuple):
    scaling: Scaling
    """The level of y, and the spread of the residuals."""
    trend: np.ndarray
    """(P,), in those units."""
    sizes: np.ndarray
    """(T,): the sd of each term's coefficients, or 0 if the term adds nothing."""


def fit(y: np.ndarray, columns: np.ndarray, terms: np.ndarray, overall: Scaling) -> Pilot:
    """Return a ridge regression on clipped residuals, with MacKay's update of the variances."""
    z, design, members = overall.standardise(y), columns[1:], terms[1:]
    means = design.mean(1)
    design = design - means[:, None]
    gram, variances, unit = design @ design.T, np.ones(terms.shape[1]), 1.0
    fitted, limit, ones = np.zeros_like(z), 10.0, np.ones(len(z), int)
    for _ in range(_ROUNDS):
        working = fitted + np.clip(z - fitted, -limit, limit)
        sds = np.sqrt(members @ variances)
        inverse = np.linalg.inv(np.eye(len(sds)) + sds[:, None] * gram * sds / unit**2)
        trend = sds * (inverse @ (sds * (design @ working))) / unit**2
        shares = members * variances / np.maximum(sds**2, 1e-300)[:, None]
        fitted, freedom = working.mean() + trend @ design, (1 - np.diag(inverse)) @ shares
        variances *= (trend**2 / np.maximum(sds**2, 1e-300)) @ shares / np.maximum(freedom, 1e-9)
        residuals = z - fitted
        centre, spread = scaling.robust(residuals, ones) if np.ptp(residuals) > 0 else (0.0, 0.0)
        # Residuals are smaller than errors by the degrees of freedom that the fit has used.
        left = max(1 - freedom.sum() / len(z), 0.1)
        unit = float(np.clip(max(spread / np.sqrt(left), unit / 3), _LEAST_UNIT, 1))
        limit = max(_CLIP * unit, limit / 2)
    sizes = np.where(freedom > 0.5, np.sqrt(variances), 0)
    level = overall.restore(working.mean() + centre - trend @ means)
    trend = np.append(0, trend * (members @ sizes > 0))
    return Pilot(Scaling(float(level), unit * overall.scale), trend / unit, sizes / unit)
