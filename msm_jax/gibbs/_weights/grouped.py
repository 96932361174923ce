"""A vector of weights for each group, over kernels that all the groups share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax.gibbs._weights.beta import BetaSticks

_FEW_GROUPS = 8
"""Up to here, choices that a CPU vectorises measure faster than a look-up."""


@dataclass(frozen=True)
class Grouped(BetaSticks):
    count: int
    allows_birth_death = False

    @property
    def num_groups(self) -> int:
        return self.count

    def by_row(
        self, table: Float[Array, "... G"], group: Int[Array, " n"]
    ) -> Float[Array, "... #n"]:
        if self.count > _FEW_GROUPS:
            return table[..., jnp.maximum(group, 0)]
        rows = jnp.broadcast_to(table[..., :1], table.shape[:-1] + group.shape)
        for number in range(1, self.count):
            rows = jnp.where(group == number, table[..., number, None], rows)
        return rows
