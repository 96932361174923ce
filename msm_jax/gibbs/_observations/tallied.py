"""Spans with counts too large to list. The sweep never looks at a single observation."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.clusters import Clusters
from msm_jax._model.kernels import Kernels
from msm_jax._numerics import variates
from msm_jax.gibbs._observations.protocol import Components
from msm_jax.gibbs._observations.spanned import Spanned


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tallied(Spanned):
    """A cluster's detail is its (U, K) counts by span, and its mean is only a guide."""

    @property
    def capacity(self) -> int:
        return 2**31

    def allocate(
        self, seed: Array, kernels: Kernels, components: Components, nodes: Array | None
    ) -> tuple[Clusters, None]:
        """Split each row's count over the nodes at once, at a cost that ignores its size."""
        chances = jax.nn.softmax(components.of_spans(self.spans, self.group).T)
        counts, groups = self.spans.counts.astype(chances.dtype), components.weights.num_groups
        tally = jax.random.multinomial(variates.key_from(seed), counts, chances)
        ends = jnp.stack(self.spans[:2])
        middle = jnp.nan_to_num(jnp.mean(ends, 0, where=jnp.isfinite(ends)))
        mean = (tally * middle[:, None]).sum(0) / jnp.maximum(tally.sum(0), 1)
        totals = jax.ops.segment_sum(tally.astype(jnp.int32), self.group, groups)
        return Clusters(totals, mean, tally), None

    def cluster_log_likelihood(
        self, kernels: Kernels, clusters: Clusters, locations: Array, variances: Array
    ) -> Array:
        log_kernels = kernels.bank(locations, variances).column().log_span(*self.spans[:2])
        return jnp.where(clusters.detail.T > 0, clusters.detail.T * log_kernels, 0).sum(-1)
