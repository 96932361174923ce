"""The density of one group less that of another. `pair` holds their indices."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from msm_jax._numerics import binary_tree, checks
from msm_jax._posterior.evaluate import by_tiles, central_interval
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.summaries import CURVES, as_points

Pair = tuple[int, int]


def _reduced(fit: Fit, pair: Pair, x: ArrayLike, reduce: Callable, of: str = "pdf") -> np.ndarray:
    points, laws = as_points(fit, x), [fit.laws(index) for index in pair]

    def evaluate(y: np.ndarray) -> np.ndarray:
        first, second = (np.exp(CURVES[of](each, y)) for each in laws)
        return reduce(first - second)

    values = by_tiles(evaluate, points.ravel())
    return values.reshape(values.shape[:-1] + points.shape)[()]


def mean(fit: Fit, pair: Pair, x: ArrayLike) -> np.ndarray:
    return _reduced(fit, pair, x, lambda values: values.mean(0))


def band(fit: Fit, pair: Pair, x: ArrayLike, prob: float) -> tuple[np.ndarray, np.ndarray]:
    checks.probability(prob)
    lower, upper = _reduced(fit, pair, x, lambda values: central_interval(values, prob))
    return lower, upper


def cells(fit: Fit, pair: Pair, prob: float) -> dict[str, np.ndarray]:
    """Return the difference in the probability of each node's cell; see `Comparison.cells`."""
    checks.probability(prob)
    law, chosen = fit.tree(), fit.data.preparation
    starts = np.asarray(law.cells()[0], np.float64)[2**law.depth :]
    edges = chosen.restore(np.concatenate([[-np.inf], starts, [np.inf]]))
    if chosen.period:
        edges = np.linspace(*chosen.edges, len(edges))
    cumulative = _reduced(fit, pair, edges, lambda x: x, "cdf")
    # A cell is closed on its right, and the outer ones take in all that lies beyond the mixture.
    cumulative[:, [0, -1]] = 0
    first, last = (ends[1:] for ends in binary_tree.leaf_ranges(law.depth))
    masses = cumulative[:, last] - cumulative[:, first]
    lower, upper = central_interval(masses, prob)
    return {
        "scale": binary_tree.scales(law.depth)[1:],
        "position": binary_tree.positions(law.depth)[1:] + 1,
        "start": edges[first],
        "end": edges[last],
        "difference": masses.mean(0),
        "lower": lower,
        "upper": upper,
        "prob_positive": (masses > 0).mean(0),
    }
