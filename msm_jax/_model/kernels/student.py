"""Student kernels with 4 degrees of freedom, whose cdf and quantiles have closed forms.

Each is a normal whose precision is multiplied by a Gamma(2, 2) variate. Given those variates, three
sums stand for a cluster, so a sweep costs little more than with normal kernels.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels.location_scale import Kernel, LocationScale, LocationScaleTable, Shape
from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed


class _Student(Kernel):
    def log_density(self, z: Array) -> Array:
        return math.log(0.375) - 2.5 * jnp.log1p(z * z / 4)

    def cdf(self, z: Array) -> Array:
        return self.sf(-z)

    def sf(self, z: Array) -> Array:
        length = jnp.hypot(z, 2)
        # This is 1 - z / length, without its cancellation.
        gap = jnp.where(z > 0, 4 / (length * (length + jnp.abs(z))), 1 - z / length)
        return gap**2 * (3 - gap) / 4

    def quantile(self, level: Array) -> Array:
        root = 2 * jnp.sqrt(level * (1 - level))
        square = jnp.maximum(jnp.cos(jnp.arccos(jnp.minimum(root, 1)) / 3) / root - 1, 0)
        return 2 * jnp.sign(level - 0.5) * jnp.sqrt(square)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StudentTable(LocationScaleTable):
    def draw_within(
        self, seed: Seed, lower: Float[Array, "*n"], upper: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        # A span above the centre is mirrored, since only small levels keep their digits.
        u, above = variates.uniform(seed, self.centre.shape, self.centre.dtype), lower > self.centre
        ends = (
            jnp.where(above, 2 * self.centre - upper, lower),
            jnp.where(above, 2 * self.centre - lower, upper),
        )
        drawn = self.within(u, *ends)
        return jnp.clip(jnp.where(above, 2 * self.centre - drawn, drawn), lower, upper)

    def statistics(self, seed: Seed, values: Float[Array, " n"]) -> Float[Array, "n S"]:
        offset = values - self.centre
        gamma = jnp.exp(variates.log_gamma(seed, jnp.full_like(values, 2.5)))
        precision = gamma / (2 + (offset / self.scale) ** 2 / 2)
        return jnp.stack([precision, precision * offset, precision * offset**2], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Student(LocationScale):
    """A cluster's detail is its sum of precisions, and its weighted sum of squares."""

    shape: Shape = field(default=Shape(_Student(), "student"), metadata={"static": True})

    has_statistics = True
    table_type = StudentTable

    def clusters(
        self, counts: Int[Array, "G K"], modes: Float[Array, " K"], sums: Float[Array, "K S"]
    ) -> ClusterStatistics:
        total, first, second = sums.T
        shift = first / jnp.maximum(total, 1e-30)
        return ClusterStatistics(counts, modes + shift, jnp.stack([total, second - shift * first]))

    def log_likelihood(
        self,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        table, (total, scatter) = self.kernel_table(locations, variances), clusters.detail
        squares = scatter + total * (clusters.mean - table.centre) ** 2
        return (
            -clusters.size() * (jnp.log(table.scale) + table.log_inside) - squares / variances / 2
        )
