"""Laws of y given covariates, on which defaults were chosen. `LAWS` are over the unit cube."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize.elementwise import find_root
from scipy.special import expit


class Law(NamedTuple):
    num_covariates: int
    parts: Callable[[np.ndarray], list[tuple[Any, Any]]]
    """From (p, n) covariates: the weight and the SciPy law of each component."""

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return rows of y and its covariates."""
        x = rng.random((self.num_covariates, size))
        y, left = np.zeros(size), rng.random(size)
        for weight, law in self.parts(x):
            y, left = np.where(left >= 0, law.rvs(size, random_state=rng), y), left - weight
        return np.column_stack([y, *x])

    def logpdf(self, rows: np.ndarray) -> np.ndarray:
        terms = np.array([w * law.pdf(rows[:, 0]) for w, law in self.parts(rows[:, 1:].T)])
        return np.log(terms.sum(0))

    def quantile(self, level: float, x: np.ndarray) -> np.ndarray:
        def excess(y: np.ndarray, *columns: np.ndarray) -> Any:
            return sum(w * law.cdf(y) for w, law in self.parts(np.array(columns))) - level

        return find_root(excess, (-100, 100), args=tuple(x.T)).x


def _switch(x: np.ndarray) -> list[tuple[Any, Any]]:
    share = expit(8 * (x[0] - 0.5))
    return [(share, stats.norm(2 - x[0], 0.25)), (1 - share, stats.norm(0.3 * x[0], 0.4))]


def _plane(x: np.ndarray) -> list[tuple[Any, Any]]:
    share = expit(5 * (x[0] - x[1]))
    return [(share, stats.norm(1 + 0.5 * x[1], 0.15)), (1 - share, stats.norm(0, 0.45))]


LAWS = {
    "nothing": Law(3, lambda x: [(0.6, stats.norm(0, 0.5)), (0.4, stats.norm(2, 0.3))]),
    "funnel": Law(1, lambda x: [(1, stats.t(4, np.sqrt(x[0]), 0.05 * np.exp(2 * x[0])))]),
    "bump": Law(1, lambda x: [(1, stats.norm(np.exp(-80 * (x[0] - 0.4) ** 2), 0.05 + 0.2 * x[0]))]),
    "switch": Law(1, _switch),
    "cross": Law(
        1, lambda x: [(w, stats.norm(s * (x[0] - 0.5), 0.2)) for w, s in ((0.3, 3), (0.7, -2))]
    ),
    "lognormal": Law(1, lambda x: [(1, stats.lognorm(0.2 + 0.6 * x[0], 0, 1 + x[0]))]),
    "plane": Law(2, _plane),
    "product": Law(4, lambda x: [(1, stats.norm(4 * x[0] * x[1] + np.cos(4 * x[2]), 0.3))]),
    "sparse": Law(12, lambda x: [(1, stats.gumbel_r(np.sin(4 * x[0]) + x[1], 0.15 + 0.3 * x[2]))]),
}


def wavy_law(x: np.ndarray) -> Any:
    """Return skewed laws about a wavy trend, whose spread grows with the first covariate."""
    return stats.gamma(3, np.sin(2 * x[:, 0]) + x[:, 1], np.exp(x[:, 0] / 4))


def wavy_table(size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return five covariates, of which three are idle, and a value from `wavy_law` for each row."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 5))
    return x, wavy_law(x).rvs(random_state=rng)
