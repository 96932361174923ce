"""What the kinds that visit each observation share: running sums at the nodes."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.clusters import Clusters
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Bank, Kernels
from msm_jax._numerics import variates
from msm_jax._numerics.variates import Recipe
from msm_jax._numerics.xla import sum_by
from msm_jax.gibbs._observations.protocol import ABSENT, Components, Observations


class Sums(NamedTuple):
    """Counts (G K,), which as integers are exact, and sums (K, S) of `Bank.statistics`."""

    counts: Array
    statistics: Array

    @classmethod
    def none(cls, num_groups: int, bank: Bank) -> Self:
        like = jax.eval_shape(bank.statistics, jnp.zeros(2, jnp.uint32), bank.mode)
        return cls(jnp.zeros(num_groups * len(bank.mode), jnp.int32), jnp.zeros_like(like))

    def add(self, seed: Array, bank: Bank, nodes: Array, value: Array, group: Array) -> "Sums":
        size, present = len(bank.mode), group != ABSENT
        cell = jnp.where(present, group * size + nodes, len(self.counts))
        count = jax.ops.segment_sum(jnp.ones_like(nodes), cell, len(self.counts))
        terms = bank.at(nodes).statistics(seed, value)
        totals = sum_by(terms, jnp.where(present, nodes, size), size)
        return Sums(self.counts + count, self.statistics + totals)

    def clusters(self, kernels: Kernels, bank: Bank) -> Clusters:
        return kernels.clusters(self.counts.reshape(-1, len(bank.mode)), bank.mode, self.statistics)


class Listed(Observations):
    """Each observation gets a node and a value, and the kernels summarise those."""

    @abstractmethod
    def add_to(self, seed: Array, sums: Sums, components: Components) -> Sums: ...

    def allocate(
        self, seed: Array, kernels: Kernels, components: Components, nodes: Array | None
    ) -> tuple[Clusters, Array | None]:
        sums = Sums.none(components.weights.num_groups, components.bank)
        sums = self.add_to(variates.split(seed, 1)[0], sums, components)
        return sums.clusters(kernels, components.bank), nodes

    def cluster_log_likelihood(
        self, kernels: Kernels, clusters: Clusters, locations: Array, variances: Array
    ) -> Array:
        return kernels.log_likelihood(clusters, locations, variances)

    def kernel_conditional(
        self,
        seeds: Sequence[Array],
        kernels: Kernels,
        law: KernelPrior,
        clusters: Clusters,
        locations: Array,
        variances: Array,
    ) -> Recipe | None:
        return kernels.conditional(seeds, law, clusters, locations, variances)
