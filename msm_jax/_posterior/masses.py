"""Each draw's probability of some narrow cells."""

import numpy as np
from scipy.special import expit, logit

from msm_jax._posterior.evaluate import DensityDraws, by_tiles
from msm_jax._posterior.predictive import Predictive


def edges_for(density: DensityDraws, count: int, tail: float) -> np.ndarray:
    """Cut about `count` cells, narrow in mass and length, leaving out `tail` at each end."""
    levels = expit(np.linspace(logit(tail), -logit(tail), count // 4))
    levels = np.union1d(levels, np.linspace(tail, 1 - tail, count // 2))
    edges = Predictive(density).quantiles(levels)
    low, high = np.interp([0.005, 0.995], levels, edges)
    # The draws are evaluated in their own precision, in which near edges may coincide.
    edges = np.append(edges, np.linspace(low, high, count // 4)).astype(density.dtype)
    edges = np.unique(np.clip(edges.astype(np.float64), *density.bounds))
    return edges[np.diff(edges, prepend=-np.inf) > 1e-5 * np.abs(edges)]


def between(density: DensityDraws, edges: np.ndarray) -> np.ndarray:
    """Return each draw's probability of each cell; (draws, cells)."""
    return np.exp(by_tiles(density.log_masses, edges[:-1], edges[1:]))
