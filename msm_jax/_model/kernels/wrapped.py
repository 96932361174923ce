"""Normal kernels wrapped round a circle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._model.kernels.protocol import Kernels, KernelTable

_WIDE = 0.25
"""In periods. A narrower kernel is the sum of three turns, and a wider one of three harmonics."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WrappedTable(KernelTable):
    """Its spans are finite, at most one period long, and may lie anywhere on the line."""

    centre: Float[Array, "*K"]
    sd: Float[Array, "*K"]
    period: Float[Array, "*K"]

    @property
    def mode(self) -> Float[Array, "*K"]:
        return self.centre

    @property
    def log_peak(self) -> Float[Array, "*K"]:
        return self.log_density(self.centre)

    def falloff(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        return self.log_peak - self.log_density(values)

    def log_density(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        turns = jnp.stack([x.log_density(values) for x in self._turns(values)])
        return self._or_wide(logsumexp(turns, 0), values, values, jnp.log)

    def log_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        turns = jnp.stack([x.log_span(lower, upper) for x in self._turns((lower + upper) / 2)])
        return self._or_wide(logsumexp(turns, 0), lower, upper, jnp.log)

    def mean_density(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        turns = (x.mean_density(lower, upper) for x in self._turns((lower + upper) / 2))
        return self._or_wide(sum(turns), lower, upper)

    def rough_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        turns = (x.rough_span(lower, upper) for x in self._turns((lower + upper) / 2))
        return self._or_wide(sum(turns), lower, upper)

    def _turns(self, near: Array) -> list[NormalTable]:
        nearest = self.centre + self.period * jnp.round((near - self.centre) / self.period)
        rate, none = math.sqrt(0.5) / self.sd, jnp.zeros_like(self.sd)
        return [
            NormalTable(nearest + turn * self.period, self.sd, rate, none) for turn in (-1, 0, 1)
        ]

    def _or_wide(
        self, narrow: Any, lower: Array, upper: Array, then: Callable = jnp.asarray
    ) -> Array:
        """Return `narrow` for the narrow kernels, and for the others `then` of the mean density."""
        width = jnp.maximum(self.sd / self.period, _WIDE)
        angle, share = (
            2 * math.pi * ((lower + upper) / 2 - self.centre) / self.period,
            (upper - lower) / self.period,
        )
        waves = (
            jnp.exp(-2 * (math.pi * k * width) ** 2) * jnp.sinc(k * share) * jnp.cos(k * angle)
            for k in (1, 2, 3)
        )
        return jnp.where(
            self.sd < _WIDE * self.period, narrow, then((1 + 2 * sum(waves)) / self.period)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wrapped(Kernels):
    bounds: Float[Array, " 2"]
    """One period."""

    has_statistics = False

    def kernel_table(
        self, locations: Float[Array, "*K"], variances: Float[Array, "*K"]
    ) -> WrappedTable:
        period = self.bounds[1] - self.bounds[0]
        return WrappedTable(*jnp.broadcast_arrays(locations, jnp.sqrt(variances), period))

    def sample(self, generator: np.random.Generator, kernel_table: WrappedTable) -> np.ndarray:
        start, (centre, sd, period) = float(self.bounds[0]), jax.tree.leaves(kernel_table)
        return start + (generator.normal(centre, np.minimum(sd, 3 * period)) - start) % period
