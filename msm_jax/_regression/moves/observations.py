"""Rows that each have kernels of their own, because covariates shift and stretch them."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Kernels
from msm_jax._numerics.variates import GammaDraw, Seed, stream
from msm_jax._regression.model.effects import Placement
from msm_jax.gibbs._observations.listed import Sums
from msm_jax.gibbs._observations.protocol import ABSENT, Clustered

_WALKERS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rowwise(Clustered):
    """Rows as (n,) arrays. The state keeps a value for each, imputed for an interval."""

    lower: Array
    upper: Array
    present: Array
    exact: bool = field(metadata={"static": True})
    """Whether no row is an interval."""
    placed: tuple[Array, Placement] | None = None
    """Once the rows have nodes: their values, and where their own kernels lie."""

    @property
    def capacity(self) -> int:
        return len(self.lower)

    def impute(
        self, seed: Seed, kernels: Kernels, locations: Array, variances: Array, values: Array
    ) -> Array:
        """Return new values, given each row's own kernel."""
        if self.exact:
            return values
        drawn = kernels.kernel_table(locations, variances).draw_within(seed, self.lower, self.upper)
        return jnp.where(self.lower < self.upper, drawn, values)

    def clustered(
        self,
        seed: Seed,
        kernels: Kernels,
        kernels_at: tuple[Array, Array],
        nodes: Array,
        placed: tuple[Array, Placement],
    ) -> tuple[Self, ClusterStatistics]:
        """Sum the residuals by node. Where they have bounds, the detail lists the members."""
        rows, kernel_table = replace(self, placed=placed), kernels.kernel_table(*kernels_at)
        group, residuals = jnp.where(self.present, 0, ABSENT), placed[1].undo(placed[0])
        sums = Sums.none(1, kernel_table).add(
            stream(seed, "statistics"), kernel_table, nodes, residuals, group
        )
        clusters = sums.clusters(kernels, kernel_table)
        if rows._share_a_family(kernels):
            return rows, clusters
        members = (nodes[:, None] == lax.iota(nodes.dtype, len(kernel_table.mode))) & self.present[
            :, None
        ]
        # The walk needs a mean that does not depend on the kernel that it starts from.
        totals = jnp.where(members, residuals[:, None], 0).sum(0)
        return rows, ClusterStatistics(
            clusters.counts, totals / jnp.maximum(clusters.size(), 1), members
        )

    def _share_a_family(self, kernels: Kernels) -> bool:
        assert self.placed is not None
        return kernels.in_units(self.placed[1].undo) is kernels

    def cluster_log_likelihood(
        self, kernels: Kernels, clusters: ClusterStatistics, locations: Array, variances: Array
    ) -> Array:
        if self._share_a_family(kernels):
            return kernels.log_likelihood(clusters, locations, variances)
        assert self.placed is not None
        values, placement = self.placed
        terms = placement.log_density(kernels, locations[..., None], variances[..., None], values)
        return jnp.where(clusters.detail.T, terms, 0).sum(-1)

    def walkers(self, clusters: ClusterStatistics) -> Array | None:
        return lax.top_k(clusters.size(), min(_WALKERS, len(clusters.mean)))[1]

    def kernel_conditional(
        self,
        seed: Seed,
        kernels: Kernels,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Array,
        variances: Array,
    ) -> GammaDraw | None:
        if self._share_a_family(kernels):
            return kernels.conditional(seed, law, clusters, locations, variances)
        return None
