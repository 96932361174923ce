"""Readings that differ from their true values by normal errors of known size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._numerics import variates
from msm_jax._numerics.special import normal_log_mass
from msm_jax._numerics.variates import Seed


class Errors(NamedTuple):
    """The errors of n readings, whose true values come from normal kernels within any `bounds`."""

    sd: Float[Array, " n"]
    bounds: Float[Array, " 2"] | None = None

    def of_readings(self, true: NormalTable, readings: Float[Array, " n"]) -> NormalTable:
        """Return the kernels of the readings. Under bounds they hold at these readings alone.

        A reading's density is N(centre, sd^2 + error^2), times the chance that its true value
        lies within the bounds.
        """
        log_inside = true.log_inside
        if self.bounds is not None:
            (low, high), given = self.bounds, self._given(true, readings)
            log_inside = log_inside - normal_log_mass(low, high, *given)
        return NormalTable.of(true.centre, jnp.sqrt(true.sd**2 + self.sd**2), log_inside)

    def draw_true(
        self, seed: Seed, true: NormalTable, readings: Float[Array, " n"]
    ) -> Float[Array, "*n"]:
        """Draw each true value, given its reading and its kernel."""
        mean, sd = self._given(true, readings)
        if self.bounds is None:
            return mean + sd * variates.normal(seed, mean.shape, mean.dtype)
        ends = (jnp.full_like(mean, end) for end in self.bounds)
        return variates.truncated_normal(seed, mean, sd, *ends)

    def _given(self, true: NormalTable, readings: Float[Array, " n"]) -> tuple[Array, Array]:
        trust = true.sd**2 / (true.sd**2 + self.sd**2)
        return true.centre + trust * (readings - true.centre), self.sd * jnp.sqrt(trust)
