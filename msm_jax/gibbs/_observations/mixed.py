"""Exact values and intervals in one data set."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics import variates
from msm_jax.gibbs._observations.listed import Listed, Sums
from msm_jax.gibbs._observations.protocol import Components, Spans


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed(Listed):
    first: Listed
    second: Listed

    @property
    def capacity(self) -> int:
        return self.first.capacity + self.second.capacity

    def coarse(self) -> Spans:
        return jax.tree.map(jnp.append, self.first.coarse(), self.second.coarse())

    def coarse_counts(self, num_groups: int) -> Array:
        return jnp.hstack([x.coarse_counts(num_groups) for x in (self.first, self.second)])

    def add_to(self, seed: Array, sums: Sums, components: Components) -> Sums:
        seeds = variates.split(seed, 2)
        sums = self.first.add_to(seeds[0], sums, components)
        return self.second.add_to(seeds[1], sums, components)

    def log_ratio(self, pair: Components, skip: Array) -> Array:
        return self.first.log_ratio(pair, skip) + self.second.log_ratio(pair, skip)

    def log_likelihood_estimate(
        self, seed: Array, log_weights: Array, kernel_table: KernelTable
    ) -> Array:
        seeds = variates.split(seed, 2)
        first = self.first.log_likelihood_estimate(seeds[0], log_weights, kernel_table)
        return first + self.second.log_likelihood_estimate(seeds[1], log_weights, kernel_table)
