"""One vector of weights for all the observations."""

from dataclasses import dataclass

from jax import Array
from jaxtyping import Float, Int

from msm_jax.gibbs._weights.beta import BetaSticks


@dataclass(frozen=True)
class Single(BetaSticks):
    num_groups = 1
    allows_birth_death = True

    def by_row(
        self, table: Float[Array, "... G"], group: Int[Array, " n"]
    ) -> Float[Array, "... #n"]:
        return table
