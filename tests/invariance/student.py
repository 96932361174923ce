"""Student kernels with 4 degrees of freedom: all that a new family needs, in one file.

A kernel is a normal whose precision is multiplied by a Gamma(2, 2) variate. Given those variates,
a cluster's detail is their sum and its weighted sum of squares.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Kernels, KernelTable
from msm_jax._numerics import variates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StudentTable(KernelTable):
    centre: jax.Array
    scale: jax.Array

    @property
    def mode(self):
        return self.centre

    @property
    def log_peak(self):
        return jnp.log(0.375 / self.scale)

    def falloff(self, values):
        return 2.5 * jnp.log1p(((values - self.centre) / self.scale) ** 2 / 4)

    def _cdf(self, values):
        sine = jnp.sin(jnp.arctan((values - self.centre) / (2 * self.scale)))
        return 0.5 + 0.25 * sine * (3 - sine**2)

    def log_span(self, lower, upper):
        length = jnp.where(jnp.isinf(upper - lower), 1, upper - lower)
        mass = jnp.maximum(self._cdf(upper) - self._cdf(lower), 1e-30)
        return jnp.where(length > 0, jnp.log(mass / length), self.log_density(lower))

    def draw_within(self, seed, lower, upper):
        u = variates.uniform(seed, self.centre.shape, self.centre.dtype)
        level = self._cdf(lower) + u * (self._cdf(upper) - self._cdf(lower))
        sine = 2 * jnp.sin(jnp.arcsin(jnp.clip(2 * level - 1, -0.999999, 0.999999)) / 3)
        return jnp.clip(self.centre + 2 * self.scale * jnp.tan(jnp.arcsin(sine)), lower, upper)

    def statistics(self, seed, values):
        offset = values - self.centre
        gamma = jnp.exp(variates.log_gamma(seed, jnp.full_like(values, 2.5)))
        precision = gamma / (2 + (offset / self.scale) ** 2 / 2)
        return jnp.stack([precision, precision * offset, precision * offset**2], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Student(Kernels):
    def kernel_table(self, locations, variances):
        return StudentTable(*jnp.broadcast_arrays(locations, jnp.sqrt(variances)))

    def clusters(self, counts, modes, sums):
        total, first, second = sums.T
        shift = first / jnp.maximum(total, 1e-30)
        return ClusterStatistics(counts, modes + shift, jnp.stack([total, second - shift * first]))

    def log_likelihood(self, clusters, locations, variances):
        total, scatter = clusters.detail
        squares = scatter + total * (clusters.mean - locations) ** 2
        return -(clusters.size() * jnp.log(variances) + squares / variances) / 2

    def sample(self, generator, kernel_table):
        return kernel_table.centre + kernel_table.scale * generator.standard_t(
            4, np.shape(kernel_table.scale)
        )
