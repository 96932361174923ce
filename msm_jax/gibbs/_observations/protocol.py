"""What the sweep and SVI ask of the data. A kind is a pytree of standardised, padded arrays."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.errors import Errors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Kernels, KernelTable
from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._numerics.variates import GammaDraw, Seed
from msm_jax.gibbs._weights import Weights

ABSENT = -1
"""The group of a padding entry."""


class Spans(NamedTuple):
    """Distinct intervals with their counts; (U,) each. Equal ends mean an exact value."""

    lower: Float[Array, " U"]
    upper: Float[Array, " U"]
    counts: Int[Array, " U"]
    """One that is negative divides the likelihood by the span's chance, as truncation does."""
    errors: Errors | None = None
    """With these, the spans hold readings and not true values."""

    def size(self) -> Int[Array, ""]:
        """Return the number of observations."""
        return jnp.maximum(self.counts, 0).sum(dtype=self.counts.dtype)

    def against(self, kernel_table: KernelTable) -> KernelTable:
        """Return the kernels of what the spans hold, with a last axis for the spans."""
        column = kernel_table.column()
        if self.errors is None:
            return column
        assert isinstance(column, NormalTable)
        return self.errors.of_readings(column, (self.lower + self.upper) / 2)


class Components(NamedTuple):
    """The mixture from which the observations draw their nodes."""

    weights: Weights
    log_weights: Float[Array, "... K G"]
    kernel_table: KernelTable

    def log_heights(self) -> Float[Array, "... K G"]:
        """Return the logs of the weighted kernels at their modes."""
        return self.log_weights + self.kernel_table.log_peak[..., None]

    def of_values(
        self, value: Float[Array, " n"], group: Int[Array, " n"]
    ) -> Float[Array, "... K n"]:
        """Return log(weight x kernel) at exact values."""
        return self.weights.by_row(self.log_heights(), group) - self.kernel_table.column().falloff(
            value
        )

    def of_spans(self, spans: Spans, group: Int[Array, " U"]) -> Float[Array, "K U"]:
        """Return log(weight x kernel) over spans."""
        log_kernels = spans.against(self.kernel_table).log_span(spans.lower, spans.upper)
        return self.weights.by_row(self.log_weights, group) + log_kernels


class Padded(Protocol):
    """The runner asks this of any data."""

    @property
    def capacity(self) -> int:
        """An upper bound on the number of observations, known before they are."""

    def grown(self, progress: Float[Array, ""]) -> Self:
        """Return what the warm-up sees when it has come so far. From 1 on, it is all the data."""
        return self

    def first_nodes(self) -> Int[Array, " N"] | None:
        """Return what `allocate` needs to remember, at the start of a chain."""
        return None


class Clustered(Padded, Protocol):
    """The moves that follow an allocation ask this of values of one variable."""

    def cluster_log_likelihood(
        self,
        kernels: Kernels,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        """Return each cluster's log likelihood under its kernel, up to a constant."""

    def walkers(self, clusters: ClusterStatistics) -> Int[Array, " M"] | None:
        """Return the nodes whose kernels take Metropolis steps, if not all of them."""
        return None

    def kernel_conditional(
        self,
        seed: Seed,
        kernels: Kernels,
        law: KernelPrior,
        clusters: ClusterStatistics,
        locations: Float[Array, " K"],
        variances: Float[Array, " K"],
    ) -> GammaDraw | None:
        """Return the family's Gibbs step, if it has one and these clusters allow it."""
        return None


class Observations(Clustered, Protocol):
    """Rows that share their kernels, so that one table serves to allocate them and to sum out."""

    def coarse(self) -> Spans:
        """Return every observation as a span, at a cost that ignores their number."""

    def coarse_counts(self, num_groups: int) -> Int[Array, "G U"]:
        """Count each group's observations in the spans of `coarse`."""

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, Int[Array, " N"] | None]:
        """Draw every observation's node. `nodes` is what the last call returned."""

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        """Return the log likelihood ratio of two mixtures, summed by term so as not to cancel.

        The arrays of `pair` lead with an axis of (before, after).
        With `skip` the result is not used, and the work may be left undone.
        """

    def log_likelihood_estimate(
        self, seed: Seed, log_weights: Float[Array, " K"], kernel_table: KernelTable
    ) -> Float[Array, ""]:
        """Return an unbiased estimate for one mixture, at a cost that ignores n."""
