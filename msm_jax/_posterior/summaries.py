"""Numeric summaries of a density, in the data's units and shaped like their argument."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from msm_jax._data.reading import containers, inputs
from msm_jax._numerics import binary_tree, checks
from msm_jax._posterior.evaluate import Reducer, central_interval
from msm_jax._posterior.fit import Fit, Place
from msm_jax._posterior.law import Law
from msm_jax._posterior.record import Record

CURVES = {"pdf": Law.logpdf, "cdf": Law.logcdf, "sf": Law.logsf, "hazard": Law.log_hazard}
"""The log of each curve that has a band."""


def _shape_with(place: Place, shape: tuple[int, ...]) -> tuple[int, ...]:
    rows = np.shape(place)[:-1]
    try:
        return np.broadcast_shapes(shape, rows)
    except ValueError:
        raise ValueError(
            f"The first argument has shape {shape}, which does not broadcast against "
            f"{rows[-1]} rows of covariates. For every pair of the two, pass it as x[:, None]."
        ) from None


def _of_the_mean(fit: Fit, place: Place, points: np.ndarray, evaluate: Callable) -> np.ndarray:
    """Return `evaluate(law, points)` of the predictive law, in the points' own shape."""
    shape = _shape_with(place, points.shape)
    values = evaluate(fit.law(place, shape), np.broadcast_to(points, shape).flatten())
    return values.reshape(shape)[()]


def _of_each_draw(fit: Fit, place: Place, points: np.ndarray, evaluate: Callable) -> np.ndarray:
    """Return `evaluate(laws, points)`, whose last axis takes the points' own shape."""
    shape = _shape_with(place, points.shape)
    values = fit.each_draw(place, shape, evaluate, np.broadcast_to(points, shape).flatten())
    return values.reshape(values.shape[:-1] + shape)[()]


def as_points(fit: Fit, x: ArrayLike) -> np.ndarray:
    points = inputs.as_floats("x", x, fit.data.unit)
    inputs.refuse_where("x", np.isnan(points.ravel()), "missing", "Remove them first.")
    return points


def log_curve(fit: Fit, place: Place, x: ArrayLike, of: str) -> np.ndarray:
    """Return the log of one of the `CURVES` of the predictive law."""
    return _of_the_mean(fit, place, as_points(fit, x), CURVES[of])


def of_draws(fit: Fit, place: Place, x: ArrayLike, reduce: Reducer, of: str = "pdf") -> np.ndarray:
    """Return `reduce` of a curve's (draws, points) values, at a few points at a time."""
    checks.one_of("of", of, CURVES)
    return _of_each_draw(
        fit, place, as_points(fit, x), lambda laws, y: reduce(np.exp(CURVES[of](laws, y)))
    )


def curve_draws(fit: Fit, place: Place, x: ArrayLike, of: str) -> np.ndarray:
    size = math.prod(_shape_with(place, as_points(fit, x).shape))
    fit.check_size(f"{of}_draws", size, f"Pass fewer points, or use {of} and band.")
    return of_draws(fit, place, x, fit.by_chain, of)


def band(
    fit: Fit, place: Place, x: ArrayLike, prob: float, of: str
) -> tuple[np.ndarray, np.ndarray]:
    checks.probability(prob)
    lower, upper = of_draws(fit, place, x, partial(central_interval, prob=prob), of)
    return lower, upper


def quantile(fit: Fit, place: Place, q: ArrayLike) -> np.ndarray:
    return _of_the_mean(fit, place, as_levels(q), Law.quantiles)


def quantile_draws(fit: Fit, place: Place, q: ArrayLike) -> np.ndarray:
    levels = as_levels(q)
    fit.check_size("quantile_draws", math.prod(_shape_with(place, levels.shape)), "Pass fewer.")
    return fit.by_chain(_of_each_draw(fit, place, levels, Law.quantiles))


def moment(fit: Fit, place: Place, of: Callable[[Law], np.ndarray]) -> np.ndarray:
    return of(fit.law(place)).reshape(np.shape(place)[:-1])[()]


def generator_and_shape(
    seed: int | Array, shape: int | tuple[int, ...] | None
) -> tuple[np.random.Generator, tuple[int, ...]]:
    """Read the arguments of `sample`."""
    sizes = np.atleast_1d(required_shape(seed, shape))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(checks.as_key(seed))))
    return generator, tuple(checks.integer("shape", size, minimum=0) for size in sizes)


def required_shape(seed: int | Array, shape: int | tuple[int, ...] | None) -> int | tuple[int, ...]:
    """Return the shape of a sample. A lone integer is refused, as it may be meant for one."""
    if shape is None and isinstance(seed, Integral):
        raise TypeError(
            f"sample takes a seed and then a shape. For {seed} draws call sample(0, {seed}), and "
            f"for one draw with the seed {seed} call sample({seed}, ())."
        )
    return () if shape is None else shape


def sample(
    fit: Fit, place: Place, seed: int | Array, shape: int | tuple[int, ...] | None
) -> np.ndarray:
    generator, sizes = generator_and_shape(seed, shape)
    sizes += np.shape(place)[:-1]
    return fit.law(place, sizes).sample(generator, math.prod(sizes)).reshape(sizes)[()]


def hyperparameters(fit: Record) -> dict[str, np.ndarray]:
    return {name: x.astype(np.float64) for name, x in fit.draws.hyperparameters.items()}


def node_weights(fit: Record, index: int) -> np.ndarray:
    weights = np.exp(fit.draws.log_weights[:, :, index]).mean((0, 1), dtype=np.float64)
    return weights / weights.sum()


def scale_weights(fit: Record, index: int) -> np.ndarray:
    weights = node_weights(fit, index)
    return np.bincount(binary_tree.scales(binary_tree.depth_of(len(weights))), weights)


def mean_scale(fit: Record, index: int) -> float:
    weights = scale_weights(fit, index)
    return float(weights @ np.arange(len(weights)))


def as_levels(q: ArrayLike) -> np.ndarray:
    if (unit := containers.array("q", q).unit) not in ("", containers.DIMENSIONLESS):
        raise ValueError(f"q holds probabilities, but is in {unit}. Pass bare numbers from 0 to 1.")
    levels = inputs.as_floats("q", q)
    checks.require(levels, lambda x: (x >= 0) & (x <= 1), "q must lie in [0, 1]")
    return levels
