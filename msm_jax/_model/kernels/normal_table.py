"""Normal curves, each scaled up by the share of it that lies inside the support."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels.protocol import KernelTable
from msm_jax._numerics import variates
from msm_jax._numerics.special import LOG_SQRT_2PI, normal_log_span
from msm_jax._numerics.variates import Seed

_THINNEST = 0.004


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalTable(KernelTable):
    centre: Float[Array, "*K"]
    sd: Float[Array, "*K"]
    rate: Float[Array, "*K"]
    """1 / (sd sqrt 2), kept so that no value needs a division."""
    log_inside: Float[Array, "*K"]

    @classmethod
    def of(
        cls, modes: Float[Array, "..."], sds: Float[Array, "..."], log_inside: Float[Array, "..."]
    ) -> Self:
        return cls(*jnp.broadcast_arrays(modes, sds, math.sqrt(0.5) / sds, log_inside))

    @property
    def mode(self) -> Float[Array, "*K"]:
        return self.centre

    @property
    def log_peak(self) -> Float[Array, "*K"]:
        return -self.log_inside - jnp.log(self.sd) - LOG_SQRT_2PI

    def falloff(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        return (self.rate * (values - self.centre)) ** 2

    def log_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        return normal_log_span(lower, upper, self.centre, self.sd) - self.log_inside

    def draw_within(
        self, seed: Seed, lower: Float[Array, "*n"], upper: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        return variates.truncated_normal(seed, self.centre, self.sd, lower, upper)

    def statistics(self, seed: Seed, values: Float[Array, " n"]) -> Float[Array, "n S"]:
        """Return each value's offset from its kernel, and the square; raw ones would cancel."""
        offset = values - self.centre
        return jnp.stack([offset, offset**2], -1)

    def mean_density(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        """Take a difference of tails in float64, which alone has digits to spare for that."""
        if self.sd.dtype != jnp.float64:
            return jnp.exp(self.log_span(lower, upper))
        rate, height, centre = self._factors()
        length = upper - lower
        margin = jnp.maximum(1e-6 - length * rate, 0) / 2
        near = jnp.maximum(lower - centre, centre - upper) * rate - margin
        width = length * rate + 2 * margin
        far = jnp.where(jnp.isinf(length), jnp.inf, near + width)
        mass = lax.erfc(near) - lax.erfc(jnp.minimum(far, 30))
        return height * mass * jnp.where(jnp.isinf(length), 1, rate / width)

    def rough_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        """Return `mean_density`, but widen very narrow spans and miss wide ones far out."""
        rate, height, centre = self._factors()
        unbounded = jnp.isinf(upper - lower)
        lower, upper = jnp.clip(jnp.stack([lower, upper]), -1e6, 1e6)
        # An open span asks for its mass, and so is taken as 1 long.
        lengths = jnp.where(unbounded, 1, upper - lower)
        return height * rate * _mean_gaussian(centre, rate, lower, upper, lengths)

    def _factors(self) -> tuple[Float[Array, "*K"], Float[Array, "*K"], Float[Array, "*K"]]:
        return self.rate, 0.5 * jnp.exp(-self.log_inside), self.centre

    def tail(self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        distance = jnp.where(lower == -jnp.inf, self.centre - upper, lower - self.centre)
        return 0.5 * jnp.exp(-self.log_inside) * lax.erfc(distance * self.rate)

    def log_likelihood(self, clusters: ClusterStatistics) -> Float[Array, "... K"]:
        size = clusters.size()
        squares = clusters.detail + size * (clusters.mean - self.centre) ** 2
        return -size * (jnp.log(self.sd) + self.log_inside) - squares * self.rate**2


def _ends(
    centre: Float[Array, "*#n"],
    rate: Float[Array, "*#n"],
    lower: Float[Array, "*#n"],
    upper: Float[Array, "*#n"],
    length: Float[Array, "*#n"],
) -> tuple:
    """Return both ends in the kernel's units, one over the length, and their exp(-x^2)."""
    margin = jnp.maximum(_THINNEST - (upper - lower) * rate, 0) / 2
    low, high = (lower - centre) * rate - margin, (upper - centre) * rate + margin
    heights = (jnp.exp(-jnp.minimum(x * x, 80)) for x in (low, high))
    return low, high, 1 / (length * rate + 2 * margin), *heights


def _mean_from(
    low: Float[Array, "*#n"],
    high: Float[Array, "*#n"],
    inverse: Float[Array, "*#n"],
    first: Float[Array, "*#n"],
    last: Float[Array, "*#n"],
) -> Float[Array, "*n"]:
    """Return the trapezium rule with two corrections, for where a difference of `erf` cancels."""
    width = jnp.minimum(high - low, 1)

    def term(x: Array, sign: float) -> Array:
        x = jnp.clip(x, -9, 9)
        return 1 + sign * width * x * (1 / 3 - width**2 * (2 * x * x - 3) / 90)

    thin = (first * term(low, -1) + last * term(high, 1)) / math.sqrt(math.pi)
    return jnp.maximum(jnp.where(width < 0.3, thin, (lax.erf(high) - lax.erf(low)) * inverse), 0)


@jax.custom_jvp
def _mean_gaussian(
    centre: Float[Array, "*#n"],
    rate: Float[Array, "*#n"],
    lower: Float[Array, "*#n"],
    upper: Float[Array, "*#n"],
    length: Float[Array, "*#n"],
) -> Float[Array, "*n"]:
    """Return the integral of 2 exp(-x^2) / sqrt(pi) over a span, divided by its length."""
    return _mean_from(*_ends(centre, rate, lower, upper, length))


@_mean_gaussian.defjvp
def _mean_gaussian_jvp(
    primals: tuple, tangents: tuple
) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    # The slopes are written by hand to share their exponentials, which measures 3 times faster.
    rate, (low, high, inverse, first, last) = primals[1], _ends(*primals)
    mean = _mean_from(low, high, inverse, first, last)
    factor = 2 / math.sqrt(math.pi) * inverse
    along_centre = (first - last) * factor
    along_log_rate = (high * last - low * first) * factor - mean
    return mean, along_centre * (rate * tangents[0]) + along_log_rate * (tangents[1] / rate)


def clusters_of(
    counts: Int[Array, "G K"], modes: Float[Array, " K"], sums: Float[Array, "K S"]
) -> ClusterStatistics:
    """Summarise clusters. The detail is each one's sum of squares about its mean."""
    shift = sums[:, 0] / jnp.maximum(counts.sum(0), 1).astype(modes.dtype)
    return ClusterStatistics(counts, modes + shift, jnp.maximum(sums[:, 1] - shift * sums[:, 0], 0))
