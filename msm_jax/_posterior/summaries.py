"""Numeric summaries of one group's density, in the data's units and shaped like their argument."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from msm_jax._data import inputs
from msm_jax._numerics import checks, heap
from msm_jax._posterior import predictive
from msm_jax._posterior.evaluate import DensityDraws, by_tiles, central_interval
from msm_jax._posterior.predictive import Predictive
from msm_jax._posterior.record import Fit

CURVES = ("pdf", "cdf", "sf", "hazard")


def _shaped(fit: Fit, x: ArrayLike, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`evaluate` takes 1-D standardised points, and returns them on its last axis."""
    points = inputs.as_floats("x", x)
    inputs.refuse_where("x", np.isnan(points.ravel()), "missing", "Remove them first.")
    values = evaluate(fit.data.scaling.standardise(points.ravel()))
    return values.reshape(values.shape[:-1] + points.shape)[()]


def at_points(fit: Fit, x: ArrayLike, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Call `evaluate` on a few standardised points at a time."""
    return _shaped(fit, x, partial(by_tiles, evaluate))


def logpdf(fit: Fit, index: int, x: ArrayLike) -> np.ndarray:
    values = _shaped(fit, x, Predictive(DensityDraws(fit, index)).logpdf)
    return values - np.log(fit.data.scaling.scale)


def logcdf(fit: Fit, index: int, x: ArrayLike) -> np.ndarray:
    return _shaped(fit, x, Predictive(DensityDraws(fit, index)).logcdf)


def logsf(fit: Fit, index: int, x: ArrayLike) -> np.ndarray:
    return _shaped(fit, x, Predictive(DensityDraws(fit, index)).logsf)


def hazard(fit: Fit, index: int, x: ArrayLike) -> np.ndarray:
    law = Predictive(DensityDraws(fit, index))
    logs = _shaped(fit, x, lambda z: _log_hazard(law.logpdf(z), law.logsf(z)))
    return np.exp(logs) / fit.data.scaling.scale


def _log_hazard(log_density: np.ndarray, log_survival: np.ndarray) -> np.ndarray:
    """It is infinite where none survive."""
    with np.errstate(invalid="ignore"):
        return np.where(log_survival > -np.inf, log_density - log_survival, np.inf)


def of_draws(
    fit: Fit, index: int, x: ArrayLike, reduce: Callable[[np.ndarray], np.ndarray], of: str = "pdf"
) -> np.ndarray:
    """`reduce` takes the (draws, points) values of a curve, at a few points at a time."""
    checks.one_of("of", of, CURVES)
    density, log_scale = DensityDraws(fit, index), np.log(fit.data.scaling.scale)
    logs: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "pdf": lambda z: density.log_densities(z) - log_scale,
        "cdf": lambda z: density.log_masses(-np.inf, z),
        "sf": lambda z: density.log_masses(z, np.inf),
        "hazard": lambda z: _log_hazard(logs["pdf"](z), logs["sf"](z)),
    }
    return at_points(fit, x, lambda z: reduce(np.exp(logs[of](z))))


def pdf_draws(fit: Fit, index: int, x: ArrayLike) -> np.ndarray:
    fit.check_size("pdf_draws", np.size(x), "Pass fewer points, or use pdf and band.")
    return of_draws(fit, index, x, fit.by_chain)


def band(fit: Fit, index: int, x: ArrayLike, prob: float, of: str) -> tuple[np.ndarray, np.ndarray]:
    checks.probability(prob)
    lower, upper = of_draws(fit, index, x, partial(central_interval, prob=prob), of)
    return lower, upper


def quantile(fit: Fit, index: int, q: ArrayLike) -> np.ndarray:
    levels = _as_levels(q)
    z = Predictive(DensityDraws(fit, index)).quantiles(levels.ravel())
    return fit.data.restore(z.reshape(levels.shape))


def quantile_draws(fit: Fit, index: int, q: ArrayLike) -> np.ndarray:
    levels, density = _as_levels(q), DensityDraws(fit, index)
    z = np.array([density.quantiles(float(level)) for level in levels.ravel()])
    return fit.data.restore(fit.by_chain(z.T.reshape(len(density), *levels.shape)))


def sample(fit: Fit, index: int, seed: int | Array, shape: int | tuple[int, ...]) -> np.ndarray:
    sizes = tuple(checks.integer("shape", size, minimum=0) for size in np.atleast_1d(shape))
    return fit.data.restore(predictive.sample(DensityDraws(fit, index), checks.as_key(seed), sizes))


def hyperparameters(fit: Fit) -> dict[str, np.ndarray]:
    return {name: x.astype(np.float64) for name, x in fit.draws.hyperparameters.items()}


def node_weights(fit: Fit, index: int) -> np.ndarray:
    weights = np.exp(fit.draws.log_weights[:, :, index]).mean((0, 1), dtype=np.float64)
    return weights / weights.sum()


def scale_weights(fit: Fit, index: int) -> np.ndarray:
    weights = node_weights(fit, index)
    return np.bincount(heap.scales(heap.depth_of(len(weights))), weights)


def mean_scale(fit: Fit, index: int) -> float:
    weights = scale_weights(fit, index)
    return float(weights @ np.arange(len(weights)))


def _as_levels(q: ArrayLike) -> np.ndarray:
    levels = inputs.as_floats("q", q)
    checks.require(levels, lambda x: (x >= 0) & (x <= 1), "q must lie in [0, 1]")
    return levels
