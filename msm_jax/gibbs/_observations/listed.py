"""What the kinds that visit each observation share: running sums at the nodes."""

from abc import abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Kernels, KernelTable
from msm_jax._numerics.devices import sum_by
from msm_jax._numerics.variates import GammaDraw, Seed, stream
from msm_jax.gibbs._observations.protocol import ABSENT, Components, Observations


class Sums(NamedTuple):
    """Integer counts (G K,), and sums (K, S) of `KernelTable.statistics`."""

    counts: Int[Array, " G*K"]
    statistics: Float[Array, "K S"]

    @classmethod
    def none(cls, num_groups: int, kernel_table: KernelTable) -> Self:
        like = jax.eval_shape(kernel_table.statistics, jnp.zeros(2, jnp.uint32), kernel_table.mode)
        return cls(jnp.zeros(num_groups * len(kernel_table.mode), jnp.int32), jnp.zeros_like(like))

    def add(
        self,
        seed: Seed,
        kernel_table: KernelTable,
        nodes: Int[Array, " n"],
        value: Float[Array, " n"],
        group: Int[Array, " n"],
    ) -> "Sums":
        size, present = len(kernel_table.mode), group != ABSENT
        cell = jnp.where(present, group * size + nodes, len(self.counts))
        count = jax.ops.segment_sum(jnp.ones_like(nodes), cell, len(self.counts))
        terms = kernel_table.at(nodes).statistics(seed, value)
        totals = sum_by(terms, jnp.where(present, nodes, size), size)
        return Sums(self.counts + count, self.statistics + totals)

    def clusters(self, kernels: Kernels, kernel_table: KernelTable) -> ClusterStatistics:
        return kernels.clusters(
            self.counts.reshape(-1, len(kernel_table.mode)), kernel_table.mode, self.statistics
        )


class Listed(Observations):
    """Each observation gets a node and a value, and the kernels summarise those."""

    @abstractmethod
    def add_to(self, seed: Seed, sums: Sums, components: Components) -> Sums: ...

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, Int[Array, " N"] | None]:
        sums = Sums.none(components.weights.num_groups, components.kernel_table)
        sums = self.add_to(stream(seed, "sums"), sums, components)
        return sums.clusters(kernels, components.kernel_table), nodes

    def cluster_log_likelihood(
        self,
        kernels: Kernels,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        return kernels.log_likelihood(clusters, locations, variances)

    def kernel_conditional(
        self,
        seed: Seed,
        kernels: Kernels,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Float[Array, " K"],
        variances: Float[Array, " K"],
    ) -> GammaDraw | None:
        return kernels.conditional(seed, law, clusters, locations, variances)
