"""Truncated rows, each of which was seen only because it lay in its own window.

The likelihood is divided by each window's chance. The moves that sum out the allocations take that
as it is. The allocation instead brings back the values that were missed. Those are counted by span
and not listed, so that any number of them costs the same.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Kernels, KernelTable
from msm_jax._numerics import variates
from msm_jax._numerics.multinomial import poisson
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._observations.binned import Binned
from msm_jax.gibbs._observations.protocol import Components, Observations, Spans

_MOST_MISSED = 2.0**29
"""The counts are int32. Only a random start leaves the windows so little chance."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windowed(Observations):
    seen: Binned
    windows: Binned
    """With the number of rows that each let through."""
    support: Float[Array, " 2"]

    @property
    def capacity(self) -> int:
        return self.seen.capacity

    def coarse(self) -> Spans:
        return self._signed().coarse()

    def coarse_counts(self, num_groups: int) -> Int[Array, "G U"]:
        return self._signed().coarse_counts(num_groups)

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        return self._signed().log_ratio(pair, skip)

    def log_likelihood_estimate(
        self, seed: Seed, log_weights: Float[Array, " K"], kernel_table: KernelTable
    ) -> Float[Array, ""]:
        return self._signed().log_likelihood_estimate(seed, log_weights, kernel_table)

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, None]:
        missed = self._gaps().with_counts(self.draw_missed(stream(seed, "missed"), components))
        return _joined(self.seen, missed).allocate(stream(seed, "all"), kernels, components, nodes)

    def draw_missed(self, seed: Seed, components: Components) -> Int[Array, " 2*W"]:
        """Draw how many values fell below each window, and how many above, while it waited.

        If values arrive at unit rate, a window of chance P takes Gamma(m) / P to let m through.
        """
        counts, gaps = self.windows.spans.counts, self._gaps()
        shapes = jnp.maximum(counts, 1).astype(self.support.dtype)
        waits = variates.log_gamma(stream(seed, "waits"), shapes)
        waits = jnp.tile(waits - _log_chances(self.windows, components), 2)
        possible = jnp.tile(counts > 0, 2) & (gaps.spans.lower < gaps.spans.upper)
        log_rates = jnp.where(possible, waits + _log_chances(gaps, components), -jnp.inf)
        excess = jnp.maximum(logsumexp(log_rates) - jnp.log(_MOST_MISSED), 0)
        return poisson(stream(seed, "counts"), jnp.exp(log_rates - excess))

    def grown(self, progress: Float[Array, ""]) -> Self:
        # A window that kept its count while its rows lost theirs would reward emptying it.
        share = self.seen.share_at(progress)
        seen, windows = self.seen.thinned(share, 0.99), self.windows.thinned(share, 0.0)
        return replace(self, seen=seen, windows=windows)

    def walkers(self, clusters: ClusterStatistics) -> Int[Array, " M"] | None:
        return self.seen.walkers(clusters)

    def cluster_log_likelihood(
        self,
        kernels: Kernels,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        everything = _joined(self.seen, self._gaps())
        return everything.cluster_log_likelihood(kernels, clusters, locations, variances)

    def _signed(self) -> Binned:
        return _joined(self.seen, self.windows.with_counts(-self.windows.spans.counts))

    def _gaps(self) -> Binned:
        """Return the span below each window and then that above each, with no counts yet."""
        (start, stop, counts, _), (low, high) = self.windows.spans, self.support
        ends = jnp.block([[low + 0 * counts, stop], [start, high + 0 * counts]])
        lower, upper = jnp.where(ends[0] < ends[1], ends, jnp.clip(0, low, high))
        return Binned(Spans(lower, upper, jnp.tile(0 * counts, 2)), jnp.tile(self.windows.group, 2))


def _joined(first: Binned, second: Binned) -> Binned:
    return jax.tree.map(jnp.append, first, second)


def _log_chances(rows: Binned, components: Components) -> Float[Array, " U"]:
    length = rows.spans.upper - rows.spans.lower
    log_means = logsumexp(components.of_spans(rows.spans, rows.group), 0)
    return log_means + jnp.log(jnp.where(jnp.isinf(length), 1, length))
