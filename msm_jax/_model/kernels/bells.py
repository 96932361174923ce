"""Normal curves, each scaled up by the share of it that lies inside the support."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import Clusters
from msm_jax._model.kernels.protocol import Bank
from msm_jax._numerics import variates
from msm_jax._numerics.special import LOG_SQRT_2PI, normal_log_span
from msm_jax._numerics.xla import materialise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bells(Bank):
    centre: Array
    sd: Array
    rate: Array
    """1 / (sd sqrt 2), kept so that no value needs a division."""
    log_inside: Array

    @classmethod
    def of(cls, modes: Array, sds: Array, log_inside: Array) -> Self:
        return cls(*jnp.broadcast_arrays(modes, sds, math.sqrt(0.5) / sds, log_inside))

    @property
    def mode(self) -> Array:
        return self.centre

    @property
    def log_peak(self) -> Array:
        return -self.log_inside - jnp.log(self.sd) - LOG_SQRT_2PI

    def falloff(self, values: Array) -> Array:
        return (self.rate * (values - self.centre)) ** 2

    def log_span(self, lower: Array, upper: Array) -> Array:
        return normal_log_span(lower, upper, self.centre, self.sd) - self.log_inside

    def draw_within(self, seed: Array, lower: Array, upper: Array) -> Array:
        return variates.truncated_normal(seed, self.centre, self.sd, lower, upper)

    def statistics(self, seed: Array, values: Array) -> Array:
        """Centring keeps the squares from cancelling in float32."""
        offset = values - self.centre
        return jnp.stack([offset, offset**2], -1)

    def rough_span(self, lower: Array, upper: Array) -> Array:
        """It widens very narrow spans, and is blind in the far tails."""
        factors = jnp.stack([self.rate, 0.5 * jnp.exp(-self.log_inside), self.centre])
        rate, height, centre = materialise(factors)
        least = 0.03 if rate.dtype == jnp.float32 else 1e-4
        length = upper - lower
        margin = jnp.maximum(least - length * rate, 0) / 2
        mass = lax.erf((upper - centre) * rate + margin) - lax.erf((lower - centre) * rate - margin)
        width = jnp.where(jnp.isinf(length), 1, length) * rate + 2 * margin
        return height * jnp.maximum(mass, 0) * rate / width

    def tail(self, lower: Array, upper: Array) -> Array:
        distance = jnp.where(lower == -jnp.inf, self.centre - upper, lower - self.centre)
        return 0.5 * jnp.exp(-self.log_inside) * lax.erfc(distance * self.rate)

    def log_likelihood(self, clusters: Clusters) -> Array:
        size = clusters.size()
        squares = clusters.detail + size * (clusters.mean - self.centre) ** 2
        return -size * (jnp.log(self.sd) + self.log_inside) - squares * self.rate**2


def clusters_of(counts: Array, modes: Array, sums: Array) -> Clusters:
    """The detail is each cluster's sum of squares about its mean."""
    shift = sums[:, 0] / jnp.maximum(counts.sum(0), 1).astype(modes.dtype)
    return Clusters(counts, modes + shift, jnp.maximum(sums[:, 1] - shift * sums[:, 0], 0))
