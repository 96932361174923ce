"""Functions of a law, for `Posterior.estimate` and `Comparison.estimate`.

Each also takes any object with a `cdf` and a `quantile` or `ppf`: a frozen SciPy law, or a
`Posterior`, for its predictive law. `p` and `t` may be arrays.

Examples:
    >>> from scipy import stats
    >>> income, other = stats.expon(), stats.expon(scale=3)

    The examples of the functions go on from this one.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msm_jax._posterior.grid_law import Law, as_law, as_levels, shared_grid

__all__ = [
    "Law",
    "entropy",
    "gini",
    "lorenz",
    "overlap",
    "restricted_mean",
    "shortfall",
    "skewness",
    "superiority",
]


def gini(law: Any) -> float:
    """Return the Gini index, E|X - Y| / (2 E X) for two independent draws.

    Raises:
        ValueError: If the mean is not positive.

    Examples:
        >>> round(float(gini(income)), 3)
        0.5
    """
    own = as_law(law)
    # This is the integral of F (1 - F), which is exact for a linear F in each cell.
    below, above = ((x[1:] + x[:-1]) / 2 for x in (own._below, own._above))
    return own._grid.widths @ (below * above - own._masses**2 / 12) / _positive_mean(own, "gini")


def lorenz(law: Any, p: ArrayLike) -> Any:
    """Return the share of the total that the lowest share `p` of the values holds.

    Raises:
        ValueError: If the mean is not positive.

    Examples:
        >>> round(float(lorenz(income, 0.5)), 3)
        0.153
    """
    own = as_law(law)
    return own._partial_means(as_levels("p", p)) / _positive_mean(own, "lorenz")


def shortfall(law: Any, p: ArrayLike) -> Any:
    """Return the expected shortfall: the mean of the values above the quantile at level `p`.

    For losses that are negative returns, fit the returns with their sign changed.

    Raises:
        ValueError: If `p` is not in [0, 1).

    Examples:
        >>> round(float(shortfall(income, 0.95)), 2)
        4.0
    """
    own, levels = as_law(law), as_levels("p", p)
    if (levels == 1).any():
        raise ValueError("p must be below 1, or no values lie above its quantile.")
    return (own._masses @ own._grid.middles - own._partial_means(levels)) / (1 - levels)


def restricted_mean(law: Any, t: ArrayLike) -> Any:
    """Return E min(Y, t). Of survival times, that is the area under their curve up to `t`.

    Examples:
        >>> round(float(restricted_mean(income, 1.0)), 3)
        0.632
    """
    own = as_law(law)
    limits = np.minimum(np.asarray(t, float), own._grid.nodes[-1])
    level = own.cdf(limits)
    return own._partial_means(level) + limits * (1 - level)


def skewness(law: Any) -> float:
    """Return E (Y - mean)^3 / sd^3.

    Examples:
        >>> round(float(skewness(income)), 2)
        2.0
    """
    own = as_law(law)
    offsets, spread = own._grid.middles - own._masses @ own._grid.middles, own._grid.widths**2 / 12
    squares = offsets**2
    return (
        own._masses @ (offsets * (squares + 3 * spread)) / (own._masses @ (squares + spread)) ** 1.5
    )


def entropy(law: Any) -> float:
    """Return -E log pdf(Y) in nats, where `pdf` at a point mass is its probability.

    Examples:
        >>> round(float(entropy(income)), 3)
        1.0
    """
    own = as_law(law)
    return -own._masses @ np.log(own._masses / own._grid.units + 1e-300)


def superiority(a: Any, b: Any) -> float:
    """Return P(A > B) + P(A = B) / 2, for independent draws from the two laws.

    Examples:
        >>> round(float(superiority(other, income)), 3)
        0.75
    """
    first, second = _on_one_grid(a, b)
    return (first[1:] - first[:-1]) @ (second[1:] + second[:-1]) / 2


def overlap(a: Any, b: Any) -> float:
    """Return the probability that two laws share: one less their distance in total variation.

    Examples:
        >>> round(float(overlap(income, other)), 3)
        0.615
    """
    first, second = _on_one_grid(a, b)
    return np.minimum(first[1:] - first[:-1], second[1:] - second[:-1]).sum()


def _on_one_grid(a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = as_law(a), as_law(b)
    grid = shared_grid(first, second)
    return first._on(grid), second._on(grid)


def _positive_mean(law: Law, name: str) -> float:
    if not (mean := law._masses @ law._grid.middles) > 0:
        raise ValueError(
            f"{name} is for amounts with a positive mean, but this law's is {mean:.3g}."
        )
    return mean
