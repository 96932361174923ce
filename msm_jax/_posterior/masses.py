"""Each draw's probability of some narrow cells, and the means of functions that follow from it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from msm_jax._data.reading import inputs
from msm_jax._numerics import checks
from msm_jax._posterior.evaluate import DensityDraws, by_tiles
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.predictive import Predictive

_CELLS, _POINTS_IN_CELL = 512, 32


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


def default_tail(size: float) -> float:
    return min(0.1 / size, 0.005)


def expectation_draws(
    fit: Fit, index: int, fn: Callable[[np.ndarray], ArrayLike], tail: float | None
) -> np.ndarray:
    # Within a narrow cell, every draw is taken to have the shape of the mean density.
    if not callable(fn):
        raise TypeError(f"fn must be a function of a NumPy array, such as np.square, not {fn!r}.")
    density, (values, counts) = fit.density(index), fit.data.representatives(index)
    chosen, masses = fit.data.preparation, fit.chances(index)
    if tail is None:
        tail = default_tail(counts.sum()) if len(values) else 1e-4
    checks.require(tail, lambda x: (x >= 0) & (x <= 0.005), "tail must lie between 0 and 0.005")
    edges = edges_for(density, _CELLS, max(float(tail), 1e-12))
    if len(values):
        least, most = chosen.standardise(
            chosen.transform.interior(np.array([values.min(), values.max()]))
        )
        edges = np.union1d(edges, [min(least, edges[0]), max(most, edges[-1])])
    steps = (np.arange(_POINTS_IN_CELL) + 0.5) / _POINTS_IN_CELL
    points = edges[:-1, None] + np.diff(edges)[:, None] * steps
    shares = np.exp(Predictive(density).logpdf(points.ravel())).reshape(points.shape) + 1e-300
    y = np.concatenate([chosen.restore(np.append(points, edges[[0, -1]])), chosen.atoms])
    results = _apply(fn, y)
    # Sums about a typical result keep the digits of values that lie far from zero.
    typical = results[points.size // 2].ravel()
    within, ends, at_atoms = np.split(
        results.reshape(len(y), -1) - typical, points.size + np.array([0, 2])
    )
    means = (within.reshape(*points.shape, -1) * shares[..., None]).sum(1) / shares.sum(1)[:, None]
    outside = density.log_masses([-np.inf, edges[-1]], [edges[0], np.inf])
    chances = np.hstack([between(density, edges), np.exp(outside)])
    chances *= (1 - masses.sum(1, keepdims=True)) / chances.sum(1, keepdims=True)
    draws = typical + np.hstack([chances, masses]) @ np.vstack([means, ends, at_atoms])
    return fit.by_chain(draws.reshape(len(draws), *results.shape[1:]))


def _apply(fn: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        results = np.asarray(fn(x.copy()))
    results = inputs.as_floats(
        "The result of fn", results * 1 if results.dtype == bool else results
    )
    if results.shape[:1] != x.shape:
        raise ValueError(
            f"fn must give one result for each value, but gave {results.shape} for {x.shape}. "
            "For the mean itself, pass lambda y: y."
        )
    if (bad := ~np.isfinite(results.reshape(len(x), -1)).all(1)).any():
        raise ValueError(
            f"fn is not finite at {x[bad][0]:g}, where the density has mass. If no such value can "
            "occur, fit with bounds=."
        )
    return results
