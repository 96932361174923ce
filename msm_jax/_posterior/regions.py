"""The highest-density region of a predictive law."""

import numpy as np
from scipy.special import expit, logit

from msm_jax._data.preparation import Preparation
from msm_jax._numerics import checks
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.predictive import Predictive

_QUANTILES, _STEPS_BETWEEN = 1024, 8


def highest_density(fit: Fit, index: int, prob: float) -> np.ndarray:
    """Return the point masses and {x: f(x) >= c} as (k, 2) intervals that hold `prob`.

    A mass takes no length, so the largest ones come first.
    """
    checks.probability(prob)
    law, chosen = fit.predictive(index), fit.data.preparation
    chances, order = law.chances[0], np.argsort(-law.chances[0])
    needed = order[: np.searchsorted(np.cumsum(chances[order]), prob) + 1]
    points, pieces = np.array(chosen.atoms, float)[needed], np.zeros((0, 2))
    if (left := prob - chances[needed].sum()) > 0:
        share = (1 - chances.sum()) * np.exp(chosen.log_inside)
        pieces = _of_mixture(law.mixture, chosen, min(left / share, 1 - 1e-9))
    apart = ~((points[:, None] >= pieces[:, 0]) & (points[:, None] <= pieces[:, 1])).any(1)
    pieces = np.vstack([pieces, np.repeat(points[apart, None], 2, 1)])
    return pieces[np.argsort(pieces[:, 0])]


def _of_mixture(mixture: Predictive, chosen: Preparation, prob: float) -> np.ndarray:
    z = _grid(mixture, min(1e-6, (1 - prob) / 100))
    logs = mixture.logpdf(z) + chosen.log_slope(chosen.transform.interior(chosen.restore(z)))
    logs, below = np.clip(np.nan_to_num(logs), -1e3, 1e3), np.exp(mixture.logcdf(z))
    low, high = logs.min() - 1, logs.max()
    for _ in range(60):
        level = (low + high) / 2
        mass = np.diff(np.interp(_above(z, logs, level), z, below)).sum()
        low, high = (level, high) if mass >= prob else (low, level)
    return chosen.restore(_above(z, logs, low))


def _grid(law: Predictive, tail: float) -> np.ndarray:
    """Return points so close in probability that no peak and no valley lies between two."""
    levels = expit(np.linspace(logit(tail), -logit(tail), _QUANTILES // 4))
    ends = law.quantiles(np.union1d(levels, np.linspace(0, 1, _QUANTILES)))
    ends = ends[np.isfinite(ends)]
    steps = np.arange((len(ends) - 1) * _STEPS_BETWEEN + 1) / _STEPS_BETWEEN
    return np.unique(np.interp(steps, np.arange(len(ends)), ends))


def _above(z: np.ndarray, logs: np.ndarray, level: float) -> np.ndarray:
    """Return the (k, 2) stretches on which the line through `logs` is at `level` or above."""
    inside = logs >= level
    left = np.flatnonzero(np.diff(inside))
    crossings = z[left] + np.diff(z)[left] * (level - logs[left]) / np.diff(logs)[left]
    return np.concatenate([z[:1][inside[:1]], crossings, z[-1:][inside[-1:]]]).reshape(-1, 2)
