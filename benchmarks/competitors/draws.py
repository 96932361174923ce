"""Posterior draws of a Gaussian mixture, and the scores that the benchmarks take from them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class MixtureDraws:
    """Draws f_t(x) = sum_k weights[t, k] N(x; locations[t, k], variances[t, k]), in data units.

    Each field has shape (draws, components).
    """

    weights: Floats
    locations: Floats
    variances: Floats

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the posterior mean density, the mean over t of f_t(x), with the shape of `x`.

        The sum runs in single precision, after a change of units that makes that safe.
        """
        x = np.asarray(x, dtype=float)
        centre = np.average(self.locations, weights=self.weights)
        unit = np.sqrt(np.median(self.variances))
        density = _mean_density(
            (x.ravel() - centre) / unit,
            self.weights,
            (self.locations - centre) / unit,
            unit / np.sqrt(self.variances),
        )
        return np.asarray(density, dtype=float).reshape(x.shape) / unit

    def lpml(self, y: ArrayLike) -> float:
        """Return the log pseudo-marginal likelihood of the fitted data `y`, of shape (n,).

        It is the sum over i of log CPO_i, where CPO_i is the harmonic mean over t of f_t(y_i).
        """
        with np.errstate(divide="ignore"):  # A weight may round to zero.
            log_peaks = np.log(self.weights) - np.log(2 * np.pi * self.variances) / 2
        total = 0.0
        for value in np.asarray(y, dtype=float):
            exponents = (value - self.locations) ** 2 / (2 * self.variances)
            log_densities = logsumexp(log_peaks - exponents, axis=1)
            total += np.log(len(log_densities)) - logsumexp(-log_densities)
        return float(total)


@jax.jit
def _mean_density(x: Floats, weights: Floats, locations: Floats, inverse_sds: Floats) -> jax.Array:
    def as_single(values: Floats) -> jax.Array:
        return jnp.asarray(values, dtype=jnp.float32)

    def density_of_draw(draw: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        weight, location, inverse_sd = draw
        scores = (as_single(x) - location[:, None]) * inverse_sd[:, None]
        return (weight * inverse_sd) @ jnp.exp(-0.5 * scores**2)

    draws = as_single(weights), as_single(locations), as_single(inverse_sds)
    return jax.lax.map(density_of_draw, draws).mean(axis=0) / (2 * np.pi) ** 0.5
