"""What the sweep, SVI and the summaries ask of a family of kernels.

A family and its tables are pytrees. Methods with a body here are defaults, to override for speed.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._numerics.categorical import look_up
from msm_jax._numerics.variates import GammaDraw, Seed

_NO_STATISTICS = "These kernels have no statistics, so their values must be counted by span."


class KernelTable(Protocol):
    """Kernels at given parameters. Their arrays broadcast against values."""

    @property
    def mode(self) -> Float[Array, "*K"]: ...

    @property
    def log_peak(self) -> Float[Array, "*K"]:
        """The log density at the mode."""

    def falloff(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """Return `log_peak` less the log density. With `statistics`, it must grow from the mode."""

    def log_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        """Return the log of the mean density over a finite span, or of the mass of an open one."""

    def draw_within(
        self, seed: Seed, lower: Float[Array, "*n"], upper: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """Draw a value from each kernel, given that it lies in the span."""
        raise TypeError(_NO_STATISTICS)

    def statistics(self, seed: Seed, values: Float[Array, " n"]) -> Float[Array, "n S"]:
        """Return (n, S) terms of each value, whose sums go to `Kernels.clusters`.

        A scale mixture of normals draws its mixing variables here.
        """
        raise TypeError(_NO_STATISTICS)

    def mean_density(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        """Return exp(`log_span`). It may underflow."""
        return jnp.exp(self.log_span(lower, upper))

    def rough_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        """Return a quick stand-in for `mean_density`. Every use of it is corrected."""
        return jnp.exp(self.log_span(lower, upper))

    def tail(self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """Return `mean_density` where just one end is infinite."""
        return jnp.exp(self.log_span(lower, upper))

    def log_density(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        return self.log_peak - self.falloff(values)

    def column(self) -> Self:
        """Add a last axis, for a table of kernels by values."""
        return jax.tree.map(lambda x: x[..., None], self)

    def at(self, nodes: Int[Array, " n"]) -> Self:
        """Pick some of K kernels."""
        return jax.tree.map(lambda x: look_up(x, nodes), self)


class Kernels(Protocol):
    """The members of such a family have a location and a variance, under `KernelPrior`."""

    is_normal: ClassVar[bool] = False
    """Whether they are normal curves, which some summaries need."""
    has_statistics: ClassVar[bool] = True
    """Whether a few sums stand for a cluster. If not, the sweep must count its values by span, and
    needs neither `clusters` and `log_likelihood`, nor a table's `draw_within` and `statistics`."""

    def kernel_table(
        self, locations: Float[Array, "*K"], variances: Float[Array, "*K"]
    ) -> KernelTable: ...

    def clusters(
        self, counts: Int[Array, "G K"], modes: Float[Array, " K"], sums: Float[Array, "K S"]
    ) -> ClusterStatistics:
        """Take (G, K) counts, and (K, S) sums of the `statistics` under those modes."""
        raise TypeError(_NO_STATISTICS)

    def log_likelihood(
        self,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        """Return each cluster's log likelihood under its kernel, up to a constant."""
        raise TypeError(_NO_STATISTICS)

    def sample(self, generator: np.random.Generator, kernel_table: Any) -> np.ndarray:
        """Draw one value from each kernel of a table of NumPy arrays, in float64."""

    def in_units(self, convert: Callable[[Float[Array, "..."]], Float[Array, "..."]]) -> Self:
        """Return the family for values after an increasing affine map, which may differ by row."""
        return self

    def conditional(
        self,
        seed: Seed,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Float[Array, " K"],
        variances: Float[Array, " K"],
    ) -> GammaDraw | None:
        """Return a Gibbs step for all K kernels, or None for a random walk."""
        return None
