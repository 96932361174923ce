"""Normal kernels on the whole line."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelPrior, variance_from_log
from msm_jax._model.kernels.normal_table import NormalTable, clusters_of
from msm_jax._model.kernels.protocol import Kernels
from msm_jax._numerics import variates
from msm_jax._numerics.variates import GammaDraw, Seed, stream


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Normal(Kernels):
    variances_first: Bool[Array, ""] | None = None
    """Whether the Gibbs step runs backwards. If a coin decides, the step is reversible."""

    is_normal = True

    def kernel_table(
        self, locations: Float[Array, "*K"], variances: Float[Array, "*K"]
    ) -> NormalTable:
        return NormalTable.of(locations, jnp.sqrt(variances), jnp.zeros_like(locations))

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
        return generator.normal(kernel_table.centre, kernel_table.sd, np.shape(kernel_table.sd))

    def conditional(
        self,
        seed: Seed,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Float[Array, " K"],
        variances: Float[Array, " K"],
    ) -> GammaDraw | None:
        """Return the Gibbs step, with the mixing variables of a Student G0 and of `spike`."""
        if not isinstance(law.base, str):
            return None
        size = clusters.size()
        occupied, shapes = size > 0, {"variance": law.k + size / 2}
        if law.spike is not None:
            shapes["rate"] = law.spike + jnp.where(occupied, law.k, 0)
        if law.base == "student":
            shapes["precision"] = jnp.full_like(size, 1.5)

        def finish(*logs: Array) -> tuple[Array, Array]:
            gammas, log_rate = dict(zip(shapes, logs, strict=True)), law.log_rate()
            if law.spike is not None:
                log_precision = jnp.where(occupied, -jnp.log(variances), -jnp.inf)
                log_rate = gammas["rate"] - jnp.logaddexp(
                    jnp.log(law.spike) - log_rate, log_precision
                )
            precision = 1 / law.spread**2
            if law.base == "student":
                rate = law.spread**2 + (locations - law.centre) ** 2 / 2
                precision = jnp.exp(gammas["precision"]) / rate

            def variances_given(locations: Array) -> Array:
                squares = clusters.detail + size * (clusters.mean - locations) ** 2
                total = jnp.logaddexp(log_rate, jnp.log(jnp.where(occupied, squares, 0) / 2))
                return variance_from_log(total - gammas["variance"])

            if self.variances_first is None:
                drawn = _draw_locations(seed, law, clusters, precision, variances)
                return drawn, variances_given(drawn)
            first = jnp.where(self.variances_first, variances_given(locations), variances)
            drawn = _draw_locations(seed, law, clusters, precision, first)
            return drawn, jnp.where(self.variances_first, first, variances_given(drawn))

        return GammaDraw(list(shapes.values()), finish)


def _draw_locations(
    seed: Seed,
    law: KernelPrior,
    clusters: ClusterStatistics,
    precision: Float[Array, "#K"],
    variances: Float[Array, " K"],
) -> Float[Array, " K"]:
    """Draw the locations under a normal G0 of this precision; an empty node's, from it."""
    size = clusters.size()
    u = variates.uniform(stream(seed, "empty"), size.shape, size.dtype)
    fresh = law.locations_at(u)
    variance = 1 / (precision + size / variances)
    mean = clusters.mean + (law.centre - clusters.mean) * precision * variance
    # An empty node's draw is not used. From inside its cell it is at least never rejected.
    mean = jnp.where(size > 0, mean, fresh)
    drawn = variates.truncated_normal(
        stream(seed, "occupied"), mean, jnp.sqrt(variance), *law.cells()
    )
    return jnp.where(size > 0, drawn, fresh)
