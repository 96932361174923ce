"""The likelihood of the fitted rows under each draw, and the scores built on it."""

from typing import NamedTuple, Self

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._posterior import readings
from msm_jax._posterior.evaluate import Reducer, log_mean
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law

NO_ROWS = (
    "A conditional, or a density inside a NumPyro model, has no rows of its own. Use the joint "
    "fit, or score the whole model with arviz.loo(arviz.from_numpyro(mcmc))."
)


class Recorded(NamedTuple):
    """All that the likelihood of some rows depends on, as (rows,) floats."""

    lower: np.ndarray
    upper: np.ndarray
    censored: np.ndarray
    noise: np.ndarray
    """0 without errors."""
    window_lower: np.ndarray
    window_upper: np.ndarray

    @classmethod
    def of(cls, data: Dataset, rows: np.ndarray) -> Self:
        ends = np.where(data.at_atom[rows], data.lower[rows], data.ends(rows))
        noise = np.zeros(len(rows)) if data.errors is None else data.noise(rows)
        windows = np.zeros((2, len(rows))) if data.windows is None else data.windows[:, rows]
        return cls(ends[0], ends[1], ~data.exact[rows] * 1.0, noise, *windows)

    def log_likelihood(self, laws: Law) -> np.ndarray:
        if self.noise.any():
            return readings.log_likelihood(laws, self.lower, self.upper, self.noise)
        logs = laws.log_likelihood(self.lower, self.upper, self.censored > 0)
        return logs - self.log_window(laws) if self.is_truncated else logs

    @property
    def is_truncated(self) -> bool:
        return bool(np.any(self.window_lower < self.window_upper))

    def log_window(self, laws: Law) -> np.ndarray:
        return laws.log_likelihood(self.window_lower, self.window_upper, True)


def total(fit: Fit, indices: list[int], reduce: Reducer) -> float:
    """Return the sum of a score over the observations of these groups."""
    data, score = fit.data, 0.0
    if not len(data.count):
        raise ValueError(NO_ROWS)
    for index in indices:
        rows = np.flatnonzero((data.group == index) & (data.count > 0))
        score += by_row(fit.for_scores(), index, rows, reduce) @ data.weight[rows]
    return float(score)


def by_row(fit: Fit, index: int, rows: np.ndarray, reduce: Reducer = lambda x: x) -> np.ndarray:
    """Reduce the log likelihood (draws, rows) of one observation from each of the given rows.

    It is a probability for a censored row or a point mass, and otherwise a density.
    """

    def evaluate(laws: Law, *columns: np.ndarray) -> np.ndarray:
        return reduce(Recorded(*columns).log_likelihood(laws))

    return fit.at_rows(index, rows, evaluate, *Recorded.of(fit.data, rows))


def log_cpo(log_likelihood: np.ndarray) -> np.ndarray:
    """Return the leave-one-out log predictive, as the harmonic mean of the likelihood."""
    return -log_mean(-log_likelihood)


def waic_terms(log_likelihood: np.ndarray) -> np.ndarray:
    return log_mean(log_likelihood) - log_likelihood.var(0, ddof=min(1, len(log_likelihood) - 1))
