"""Quantiles and samples of the posterior predictive law, on the standardised scale."""

import jax
import numpy as np
from jax import Array

from msm_jax._posterior.evaluate import DensityDraws, by_tiles, log_mean

_REACH = 44.0
"""In asinh units: as far as a float32 can be squared."""


def quantiles(density: DensityDraws, levels: np.ndarray) -> np.ndarray:
    """Invert the mean cdf at 1-D `levels`, each from its nearer tail."""
    from scipy.optimize.elementwise import find_root

    def excess(position: np.ndarray, level: np.ndarray) -> np.ndarray:
        z, above = np.sinh(position), level > 0.5
        ends = np.where(above, z, -np.inf), np.where(above, np.inf, z)
        tail = np.exp(by_tiles(lambda *ends: log_mean(density.log_masses(*ends)), *ends))
        return np.where(above, 1 - level - tail, tail - level)

    result = np.where(levels < 0.5, *density.bounds)
    if (inner := (levels > 0) & (levels < 1)).any():
        bracket = tuple(
            np.clip(np.arcsinh(density.bounds) + np.array([-1e-3, 1e-3]), -_REACH, _REACH)
        )
        precision = float(np.finfo(density.dtype).eps)
        tolerances = {"xatol": precision, "xrtol": precision}
        root = find_root(excess, bracket, args=(levels[inner],), tolerances=tolerances)
        found = np.where(root.success, np.sinh(root.x), result[inner])
        result[inner] = np.clip(found, *density.bounds)
    return result


def sample(density: DensityDraws, key: Array, shape: tuple[int, ...]) -> np.ndarray:
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    weights = np.exp(density.log_weights, dtype=np.float64).ravel()
    chosen = generator.choice(len(weights), size=shape, p=weights / weights.sum())
    bank = jax.tree.map(lambda x: x.ravel()[chosen].astype(np.float64), density.bank())
    return density.kernels.sample(generator, bank)
