"""Exact values and intervals in one data set."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics.variates import Seed, stream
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

    def coarse_counts(self, num_groups: int) -> Int[Array, "G U"]:
        return jnp.hstack([x.coarse_counts(num_groups) for x in (self.first, self.second)])

    def add_to(self, seed: Seed, sums: Sums, components: Components) -> Sums:
        sums = self.first.add_to(stream(seed, "first"), sums, components)
        return self.second.add_to(stream(seed, "second"), sums, components)

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        return self.first.log_ratio(pair, skip) + self.second.log_ratio(pair, skip)

    def log_likelihood_estimate(
        self, seed: Seed, log_weights: Float[Array, " K"], kernel_table: KernelTable
    ) -> Float[Array, ""]:
        first = self.first.log_likelihood_estimate(stream(seed, "first"), log_weights, kernel_table)
        return first + self.second.log_likelihood_estimate(
            stream(seed, "second"), log_weights, kernel_table
        )
