"""The chances of point masses given covariates: a logistic regression for each, in turn.

Mass j takes the share expit(B(x) . coefficients_j) of what those before it leave. The terms' prior
variances are set by evidence (MacKay, 1992), and the posterior is Laplace's approximation.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

_LEVEL_SD = 3.0
_ROUNDS, _LONGEST_STEP = 40, 3.0
_GREATEST_VARIANCE = 25.0
"""It keeps the coefficients finite where a covariate parts a mass from the rest."""

_PRIOR_FREEDOM, _PRIOR_VARIANCE = 0.2, 0.01
"""They keep a term's variance off zero, where its interval would vanish."""


def chances(coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return (draws, rows, A) probabilities, from (draws, P, A) coefficients and (P, rows)."""
    taken = expit(columns.T @ coefficients)
    left = np.cumprod(1 - taken, -1)
    return taken * np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], -1)


def draw(
    generator: np.random.Generator,
    size: int,
    columns: np.ndarray,
    terms: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Return (size, P, A) coefficients, given each row's (n, A + 1) counts, the rest's last."""
    trials = np.cumsum(counts[:, ::-1], 1)[:, ::-1]
    fits = (_laplace(columns, terms, *pair) for pair in zip(counts.T[:-1], trials.T, strict=False))
    drawn = [
        mode + solve_triangular(root.T, generator.normal(size=(len(mode), size))).T
        for mode, root in fits
    ]
    return np.stack(drawn, -1)


def _laplace(
    columns: np.ndarray, terms: np.ndarray, successes: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mode, and the lower Cholesky factor of the precision there."""
    members, variances, mode = terms[1:], np.ones(terms.shape[1]), np.zeros(len(columns))
    for _ in range(_ROUNDS):
        prior = np.append(_LEVEL_SD**2, members @ variances)
        p = expit(mode @ columns)
        precision = (columns * (trials * p * (1 - p))) @ columns.T + np.diag(1 / prior)
        covariance = np.linalg.inv(precision)
        step = covariance @ (columns @ (successes - trials * p) - mode / prior)
        mode = mode + step * min(_LONGEST_STEP / (np.std(step @ columns) + abs(step[0]) + 1e-9), 1)
        shares = members * variances / prior[1:, None]
        freedom = (1 - np.diag(covariance) / prior)[1:] @ shares
        squares = variances * ((mode**2 / prior)[1:] @ shares)
        variances = (squares + _PRIOR_FREEDOM * _PRIOR_VARIANCE) / (freedom + _PRIOR_FREEDOM)
        variances = np.minimum(variances, _GREATEST_VARIANCE)
    return mode, np.linalg.cholesky(precision)
