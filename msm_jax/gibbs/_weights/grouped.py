"""A vector of weights for each group, over kernels that all the groups share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from msm_jax.gibbs._weights.beta import BetaSticks


@dataclass(frozen=True)
class Grouped(BetaSticks):
    count: int
    tradeable = False

    @property
    def num_groups(self) -> int:
        return self.count

    def by_row(self, table: Array, group: Array) -> Array:
        return table[..., jnp.maximum(group, 0)]
