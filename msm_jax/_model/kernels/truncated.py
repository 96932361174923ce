"""Kernels on a bounded support: each is a normal truncated to the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels.normal_table import NormalTable, clusters_of
from msm_jax._model.kernels.protocol import Kernels
from msm_jax._numerics.special import normal_log_mass

_REACH = 3.0
"""How many sds beyond a bound a kernel's mode may lie. At 3 its visible part is nearly
exponential, so a density can slope at the edge; much further out it would be a spike there."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Truncated(Kernels):
    """Its tables hold only for values and spans within the bounds."""

    bounds: Float[Array, "ends ..."]
    """(2, ...), of which one may be infinite."""

    is_normal = True

    def in_units(
        self, convert: Callable[[Float[Array, "..."]], Float[Array, "..."]]
    ) -> "Truncated":
        return Truncated(jnp.stack([convert(end) for end in self.bounds]))

    def kernel_table(
        self, locations: Float[Array, "*K"], variances: Float[Array, "*K"]
    ) -> NormalTable:
        (lower, upper), sds = self.bounds, jnp.sqrt(variances)
        low, high = (jnp.where(jnp.isinf(end), 0, end) for end in (lower, upper))
        modes = jnp.where(jnp.isinf(lower), locations, jnp.maximum(locations, low - _REACH * sds))
        modes = jnp.where(jnp.isinf(upper), modes, jnp.minimum(modes, high + _REACH * sds))
        return NormalTable.of(modes, sds, normal_log_mass(lower, upper, modes, sds))

    def clusters(
        self, counts: Int[Array, "G K"], modes: Float[Array, " K"], sums: Float[Array, "K S"]
    ) -> ClusterStatistics:
        return clusters_of(counts, modes, sums)

    def log_likelihood(
        self,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        return self.kernel_table(locations, variances).log_likelihood(clusters)

    def sample(self, generator: np.random.Generator, kernel_table: NormalTable) -> np.ndarray:
        from scipy.stats import truncnorm

        low, high = (
            (bound - kernel_table.centre) / kernel_table.sd for bound in np.asarray(self.bounds)
        )
        level = generator.uniform(size=np.shape(kernel_table.sd))
        return kernel_table.centre + kernel_table.sd * truncnorm.ppf(level, low, high)
