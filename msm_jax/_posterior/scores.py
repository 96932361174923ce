"""The likelihood of the fitted rows under each draw, and the scores built on it."""

import numpy as np

from msm_jax._posterior.evaluate import Reducer, log_mean
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law

NO_ROWS = (
    "A conditional, or a density inside a NumPyro model, has no rows of its own. Use the joint "
    "fit, or score the whole model with arviz.loo(arviz.from_numpyro(mcmc))."
)


def total(fit: Fit, indices: list[int], reduce: Reducer) -> float:
    """Return the sum of a score over the observations of these groups."""
    data, score = fit.data, 0.0
    if not len(data.count):
        raise ValueError(NO_ROWS)
    for index in indices:
        rows = np.flatnonzero((data.group == index) & (data.count > 0))
        score += by_row(fit, index, rows, reduce) @ data.weight[rows]
    return float(score)


def by_row(fit: Fit, index: int, rows: np.ndarray, reduce: Reducer = lambda x: x) -> np.ndarray:
    """Reduce the log likelihood (draws, rows) of one observation from each of the given rows.

    It is a probability for a censored row or a point mass, and otherwise a density.
    """
    data = fit.data
    lower, upper = np.where(data.at_atom[rows], data.lower[rows], data.ends(rows))

    def evaluate(laws: Law, *ends: np.ndarray) -> np.ndarray:
        return reduce(laws.log_likelihood(ends[0], ends[1], ends[2] > 0))

    return fit.at_rows(index, rows, evaluate, lower, upper, ~data.exact[rows])


def log_cpo(log_likelihood: np.ndarray) -> np.ndarray:
    """Return the leave-one-out log predictive, as the harmonic mean of the likelihood."""
    return -log_mean(-log_likelihood)


def waic_terms(log_likelihood: np.ndarray) -> np.ndarray:
    return log_mean(log_likelihood) - log_likelihood.var(0, ddof=min(1, len(log_likelihood) - 1))
