"""Readings with known errors, each of which gets a true value in every sweep.

Those values hold a kernel still if it is narrow beside the errors. So after its Gibbs step it moves
again, and takes its values along: the interweaving of a centred and a non-centred step.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.errors import Errors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Kernels
from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._numerics import variates
from msm_jax._numerics.blocks import extent, fold_blocks
from msm_jax._numerics.categorical import draw_by_mass, scaled_exp
from msm_jax._numerics.devices import sum_by
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import GammaDraw, Seed, stream
from msm_jax._workarounds import materialise
from msm_jax.gibbs._observations.protocol import Components
from msm_jax.gibbs._observations.spanned import Spanned

_BLOCK = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noisy(Spanned):
    """Each span is one exact reading, or has no count.

    A cluster's detail is the kernels' own, and then the weighted regression of `_line`.
    """

    @property
    def capacity(self) -> int:
        return len(self.group)

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, None]:
        """Draw each node with the true value integrated out, and then that value."""
        (readings, _, present, errors), true = self.spans, components.kernel_table
        assert errors is not None and isinstance(true, NormalTable)
        drawn, size = self._draw_nodes(stream(seed, "nodes"), components), len(true.mode)
        own = true.at(drawn)
        values = materialise(errors.draw_true(stream(seed, "values"), own, readings))
        x, error, precision = values - own.centre, readings - values, errors.sd**-2
        terms = [x, x * x, *(precision * term for term in (1, x, x * x, error, x * error))]
        sums = sum_by(jnp.stack(terms, -1), jnp.where(present > 0, drawn, size), size)
        counts = jnp.zeros((components.weights.num_groups, size), jnp.int32)
        clusters = kernels.clusters(
            counts.at[self.group, drawn].add(present), true.mode, sums[:, :2]
        )
        line = _line(true.mode, clusters.size(), *sums.T[2:])
        detail = jnp.vstack([clusters.detail, line])
        return clusters._replace(detail=detail), None

    def _draw_nodes(self, seed: Seed, components: Components) -> Int[Array, " n"]:
        (readings, _, present, errors), true = self.spans, components.kernel_table.column()
        assert errors is not None and isinstance(true, NormalTable)

        def draw(nodes: Array, number: Array, block: tuple[Array, ...]) -> Array:
            reading, sd, group, u = block
            table = Errors(sd, errors.bounds).of_readings(true, reading)
            # The rates stay out of the exponent, since their logs would cost more than all else.
            rates = materialise(table.rate)
            logs = components.weights.by_row(components.log_weights, group) - table.log_inside
            masses = rates * scaled_exp(logs - (rates * (reading - table.centre)) ** 2)
            drawn = draw_by_mass(masses, u)
            return jax.lax.dynamic_update_slice_in_dim(nodes, drawn, number * len(u), 0)

        rows = (
            readings,
            errors.sd,
            self.group,
            variates.uniform(seed, present.shape, readings.dtype),
        )
        size = min(self.capacity, _BLOCK)
        return fold_blocks(draw, jnp.zeros_like(present), rows, size, extent(present > 0))

    def cluster_log_likelihood(
        self,
        kernels: Kernels,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        own = clusters._replace(detail=clusters.detail[0])
        return kernels.log_likelihood(own, locations, variances)

    def kernel_conditional(
        self,
        seed: Seed,
        kernels: Kernels,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Float[Array, " K"],
        variances: Float[Array, " K"],
    ) -> GammaDraw | None:
        own, line = clusters._replace(detail=clusters.detail[0]), clusters.detail[1:]
        if (centred := kernels.conditional(seed, law, own, locations, variances)) is None:
            return None

        def finish(*logs: Array) -> tuple[Array, Array]:
            return carry_values(stream(seed, "carry"), law, line, *centred.finish(*logs))

        return centred._replace(finish=finish)


def _line(
    origin: Array, size: Array, total: Array, x: Array, xx: Array, error: Array, cross: Array
) -> Array:
    """Return the centre of the true values, and the errors' level and slope with their sds.

    The arguments are sums weighted by precision, of values that are taken from `origin`.
    """
    mean, level = x / total, error / total
    scatter = jnp.where(size > 1, xx - mean * x, jnp.nan)
    slope = (cross - mean * error) / scatter
    return jnp.stack([origin + mean, level, total**-0.5, slope, scatter**-0.5])


def carry_values(
    seed: Seed,
    law: KernelPrior,
    line: Float[Array, "5 K"],
    locations: Float[Array, " K"],
    variances: Float[Array, " K"],
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Stretch each kernel with its true values, and then shift it with them.

    Each is proposed from the likelihood of the readings, which leaves the prior to the test.
    """
    (centre, level, level_sd, slope, slope_sd), (lower, upper) = line, law.cells()
    u = variates.uniform(seed, (4, len(locations)), locations.dtype)

    def log_prior(location: Array, variance: Array) -> Array:
        logs = jnp.log(variance)
        density = law.location_log_density(location) + law.variance_log_kernel(logs) - logs / 2
        return jnp.where((location >= lower) & (location <= upper), density, -jnp.inf)

    def tested(u: Array, new: tuple[Array, Array], old: tuple[Array, Array]) -> tuple[Array, Array]:
        return either(jnp.log(u) < log_prior(*new) - log_prior(*old), new, old)

    # One value has no slope, and none has no level. Their proposals are NaN, and so are rejected.
    stretch = 1 + slope + slope_sd * variates.to_normal(u[0])
    stretched = centre + stretch * (locations - centre), variances * stretch * jnp.abs(stretch)
    locations, variances = tested(u[1], stretched, (locations, variances))
    shifted = locations + level + level_sd * variates.to_normal(u[2]), variances
    return tested(u[3], shifted, (locations, variances))
