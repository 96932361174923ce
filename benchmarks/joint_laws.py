"""Random laws of several variables. The defaults of `fit_joint` were chosen on these alone."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import logsumexp

Sample = tuple[np.ndarray, np.ndarray]
"""Rows, and their true log densities."""


def _mixture(rng: np.random.Generator, size: int, dim: int, count: int, alike: bool) -> Sample:
    def covariance() -> np.ndarray:
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        sds = np.exp(0.3 * rng.normal() + 0.35 * rng.normal(size=dim))
        return (turn * sds**2) @ turn.T

    shared, weights = covariance(), rng.dirichlet(np.full(count, 3.0))
    means = rng.uniform(1, 2.5) * rng.normal(size=(count, dim))
    laws = [stats.multivariate_normal(mean, shared if alike else covariance()) for mean in means]
    options = np.array([law.rvs(size, random_state=rng) for law in laws])
    rows = options[rng.choice(count, size, p=weights), np.arange(size)]
    return rows, logsumexp([law.logpdf(rows) for law in laws], 0, b=weights[:, None])


def normal(rng: np.random.Generator, size: int, dim: int) -> Sample:
    return _mixture(rng, size, dim, 1, True)


def alike(rng: np.random.Generator, size: int, dim: int) -> Sample:
    return _mixture(rng, size, dim, int(rng.integers(2, 5)), True)


def unlike(rng: np.random.Generator, size: int, dim: int) -> Sample:
    return _mixture(rng, size, dim, int(rng.integers(2, 5)), False)


def heavy(rng: np.random.Generator, size: int, dim: int) -> Sample:
    law = stats.multivariate_t(np.zeros(dim), df=rng.uniform(3, 8))
    rows = law.rvs(size, random_state=rng)
    return rows, law.logpdf(rows)


def skewed(rng: np.random.Generator, size: int, dim: int) -> Sample:
    law = stats.gamma(rng.uniform(2, 10, dim))
    rows = law.rvs((size, dim), random_state=rng)
    return rows @ np.tri(dim), law.logpdf(rows).sum(1)


def bent(rng: np.random.Generator, size: int, dim: int) -> Sample:
    rows = rng.normal(size=(size, dim))
    logs = stats.norm.logpdf(rows).sum(1)
    rows[:, 1] += rng.uniform(0.3, 1.5) * rows[:, 0] ** 2
    return rows, logs


LAWS: dict[str, Callable[[np.random.Generator, int, int], Sample]] = {
    law.__name__: law for law in (normal, alike, unlike, heavy, skewed, bent)
}
