"""Whether a fit agrees with its data, by each row's leave-one-out probability transform."""

import numpy as np
from scipy.special import ndtri

from msm_jax._posterior import scores
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law
from msm_jax._posterior.scores import Recorded

_EVALUATIONS, _DRAWS = 2e7, (40, 1000)
"""Rows x draws. Among many rows, leaving one out changes little, and a few draws are enough."""

_ERRORS = ndtri((np.arange(16) + 0.5) / 16)
_ERRORS /= _ERRORS.std()
"""Standardised errors, over which the cdf of a reading is averaged."""


def spans(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return the leave-one-out cdf just below each row's value or interval, and at its top; (2, n).

    The draws are weighted by the inverse of the row's likelihood, truncated as in Ionides (2008).
    """
    data, found = fit.data, np.empty((2, len(rows)))
    if not len(data.count):
        raise ValueError(scores.NO_ROWS)
    few = fit.for_scores().thinned(int(np.clip(_EVALUATIONS / max(len(rows), 1), *_DRAWS)))

    def evaluate(laws: Law, *columns: np.ndarray) -> np.ndarray:
        lower, upper, *_ = recorded = Recorded(*columns)
        logs = -recorded.log_likelihood(laws).clip(-1e300)
        weights = np.exp(logs - logs.max(0))
        weights = np.minimum(weights, weights.sum(0) / np.sqrt(len(weights)))
        starts = np.where(recorded.censored > 0, lower, np.nextafter(lower, -np.inf))
        ends = np.array([_cdf(laws, recorded, y) for y in (starts, upper)])
        if data.preparation.period:
            # A cell across the join starts before 0, or ends after 1.
            low, high = data.preparation.edges
            ends[0] -= np.exp(laws.logsf(np.where(lower < low, lower + high - low, high)))
            ends[1] += np.exp(laws.logcdf(np.where(upper > high, upper + low - high, low)))
        return (weights * ends).sum(1) / weights.sum(0)

    for index in np.unique(data.group[rows]):
        own = rows[chosen := data.group[rows] == index]
        found[:, chosen] = few.at_rows(index, own, evaluate, *Recorded.of(data, own))
    return found


def _cdf(laws: Law, recorded: Recorded, y: np.ndarray) -> np.ndarray:
    """Return the chance that each row records at most y, given its error or its window."""
    if recorded.noise.any():
        sds = recorded.noise * laws.preparation.scaling.scale
        return np.mean([np.exp(laws.logcdf(y + error * sds)) for error in _ERRORS], 0)
    if not recorded.is_truncated:
        return np.exp(laws.logcdf(y))
    start = recorded.window_lower
    below = np.exp(
        laws.log_likelihood(start, np.maximum(y, start), True) - recorded.log_window(laws)
    )
    return np.where(y > start, below, 0)


def pit(fit: Fit, indices: list[int], generator: np.random.Generator) -> np.ndarray:
    low, high = spans(fit, np.flatnonzero(np.isin(fit.data.group, indices)))
    # Simulated data may come from the very stream of this seed, so a child of it is used.
    levels = low + (high - low) * generator.spawn(1)[0].uniform(size=len(low))
    return levels % 1 if fit.data.preparation.period else np.clip(levels, 0, 1)


def shares_below(ends: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the share of the transforms below each level, with each spread over its span."""
    low, width = ends[0], np.maximum(ends[1] - ends[0], 1e-12)

    def below(level: float) -> float:
        return weights @ np.clip((level - low) / width, 0, 1) / weights.sum()

    # A span across the join of a circle has a part at each end.
    turns = (-1, 0, 1) if ends.min() < 0 or ends.max() > 1 + 1e-6 else (0,)
    return np.array([sum(below(x + turn) - below(turn - 1e-12) for turn in turns) for x in levels])


def band(size: float, levels: np.ndarray, prob: float) -> np.ndarray:
    """Return how far the shares of `size` uniform values stay from all these levels at once."""
    count, sds = max(round(size), 1), np.sqrt(levels * (1 - levels) / size)
    cells = np.random.default_rng(0).multinomial(count, np.diff([0, *levels, 1]), 2000)
    errors = np.abs(cells.cumsum(1)[:, :-1] / count - levels) / sds
    return np.quantile(errors.max(1), prob) * sds
