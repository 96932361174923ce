"""The draws of a density at readings with known errors: their likelihood, and their true values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._model.errors import Errors
from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._numerics import variates
from msm_jax._numerics.programs import Program
from msm_jax._numerics.variates import Seed, stream
from msm_jax._posterior.evaluate import TILE_POINTS, DensityDraws, Tile
from msm_jax._posterior.law import Law

_LEAST_LOG = -60
"""Below this a sum of densities may have underflowed."""


def log_likelihood(
    laws: Law[DensityDraws], lower: np.ndarray, upper: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the log density of each reading, or its interval's log chance; (draws, points)."""
    scale, length = laws.preparation.scaling.scale, upper - lower
    factor = np.where(length == 0, 1, np.where(np.isinf(length), scale, length)) / scale
    logs = None if length.any() else _by_tile(_log_densities, laws, lower, upper, noise)
    if logs is None or not logs.min() > _LEAST_LOG:
        logs = _by_tile(_log_spans, laws, lower, upper, noise)
    return logs + np.log(factor)


def draw_true(
    laws: Law[DensityDraws], lower: np.ndarray, upper: np.ndarray, noise: np.ndarray, seed: int
) -> np.ndarray:
    """Draw each reading's true value under each draw; (draws, points)."""
    return laws.preparation.restore(_by_tile(_true_values, laws, lower, upper, noise, seed=seed))


def _by_tile(
    program: Program,
    laws: Law[DensityDraws],
    lower: np.ndarray,
    upper: np.ndarray,
    noise: np.ndarray,
    seed: int = 0,
) -> np.ndarray:
    density, standardise = laws.mixture, laws.preparation.scaling.standardise
    width = max(TILE_POINTS, density.tile_points(10**6) * (len(noise) > TILE_POINTS))
    *ends, sd = (
        np.resize(x, width).astype(density.dtype)
        for x in (standardise(lower), standardise(upper), noise)
    )
    bounds = None if np.isinf(density.bounds).all() else np.array(density.bounds, density.dtype)
    errors = Errors(sd[:, None], bounds)  # type: ignore[arg-type]
    with density.precision():
        parts = [
            program(np.array([seed, turn], np.uint32), tile, errors, *(x[:, None] for x in ends))
            for turn, tile in enumerate(density.tiles)
        ]
        return np.concatenate(parts, dtype=np.float64)[: len(density), : len(noise)]


def _terms(node: Tile, errors: Errors, lower: Array, upper: Array) -> Array:
    """Return log(weight x kernel) of one node; (points, draws)."""
    log_weight, true = node
    assert isinstance(true, NormalTable)
    return log_weight + errors.of_readings(true, lower).log_span(lower, upper)


@Program
def _log_densities(seed: Seed, tile: Tile, errors: Errors, readings: Array, _: Array) -> Array:
    def add(total: Array, node: tuple[Array, NormalTable]) -> tuple[Array, None]:
        table = errors.of_readings(node[1], readings)
        logs = node[0] - table.log_inside - table.falloff(readings)
        return total + table.rate * jnp.exp(logs), None

    nothing = jnp.zeros((len(readings), len(tile[0])), readings.dtype)
    return jnp.log(lax.scan(add, nothing, jax.tree.map(jnp.transpose, tile))[0].T / np.pi**0.5)


@Program
def _log_spans(seed: Seed, tile: Tile, errors: Errors, lower: Array, upper: Array) -> Array:
    def add(total: Array, node: Tile) -> tuple[Array, None]:
        return jnp.logaddexp(total, _terms(node, errors, lower, upper)), None

    nothing = jnp.full((len(lower), len(tile[0])), -jnp.inf, lower.dtype)
    return lax.scan(add, nothing, jax.tree.map(jnp.transpose, tile))[0].T


@Program
def _true_values(seed: Seed, tile: Tile, errors: Errors, lower: Array, upper: Array) -> Array:
    """Draw a node, then the reading within its span, and then the true value."""
    nodes, shape = jax.tree.map(jnp.transpose, tile), (len(lower), len(tile[0]))
    logs = lax.map(lambda node: _terms(node, errors, lower, upper), nodes)
    sums = jnp.cumsum(jnp.exp(logs - logs.max(0)), 0)
    chosen = (sums < variates.uniform(stream(seed, "nodes"), shape, lower.dtype) * sums[-1]).sum(0)
    true = jax.tree.map(lambda x: jnp.take_along_axis(x, chosen, 0), nodes[1])
    ends = (jnp.broadcast_to(end, shape) for end in (lower, upper))
    readings = errors.of_readings(true, lower).draw_within(stream(seed, "readings"), *ends)
    return errors.draw_true(stream(seed, "values"), true, readings).T
