"""Spans with their counts, where those are too large to list or the kernels have no statistics."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Kernels
from msm_jax._model.priors import cast
from msm_jax._numerics.blocks import fold_blocks
from msm_jax._numerics.categorical import scaled_exp
from msm_jax._numerics.multinomial import multinomial
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._observations.protocol import Components
from msm_jax.gibbs._observations.spanned import Spanned

_FIRST_TOTAL = 3000
_BLOCK = 8
_NEGLIGIBLE = 1e-6
"""Expected observations. A kernel with fewer changes a log ratio by less than that."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Binned(Spanned):
    """A cluster's detail is its (U, K) counts by span, and its mean is only a guide."""

    most_walkers: int = field(default=8, metadata={"static": True})

    @property
    def capacity(self) -> int:
        return 2**31

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, None]:
        """Split each row's count over the nodes at once, at a cost that ignores its size."""
        # The chances need far less precision than the likelihood does.
        weights, log_weights, kernel_table = components
        rough = Components(weights, *cast((log_weights, kernel_table), jnp.float32))
        spans = cast(self.spans, jnp.float32)
        order = jnp.argsort(-rough.log_weights.max(1))
        chances = scaled_exp(rough.of_spans(spans, self.group))
        by_node = multinomial(seed, self.spans.counts, chances, order).T
        totals = jax.ops.segment_sum(by_node, self.group, weights.num_groups)
        by_node = by_node.astype(log_weights.dtype)
        ends = jnp.stack(self.spans[:2])
        middle = jnp.nan_to_num(jnp.mean(ends, 0, where=jnp.isfinite(ends)))
        mean = (by_node * middle[:, None]).sum(0) / jnp.maximum(by_node.sum(0), 1)
        return ClusterStatistics(totals, mean, by_node), None

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        """Sum the kernels in blocks, from the heaviest down to those that rounding would hide.

        One that stays where it is counts once, and one that moves counts at both of its places.
        """
        old, new = jnp.exp(pair.log_weights)
        moved = reduce(jnp.logical_or, (x[0] != x[1] for x in jax.tree.leaves(pair.kernel_table)))[
            :, None
        ]
        weights = jnp.stack([jnp.vstack([old, 0 * old]), jnp.vstack([new * ~moved, new * moved])])
        both = jax.tree.map(jnp.ravel, pair.kernel_table)
        # Truncated rows stand for a population of any size.
        size = jnp.where(self.spans.counts.min() < 0, self.capacity - 1, self.spans.size())
        expected = weights.max((0, 2)) * size.astype(weights.dtype)
        order = jnp.pad(jnp.argsort(-expected), (0, -len(expected) % _BLOCK), constant_values=-1)

        def add(density: Array, _: Array, entries: Array) -> Array:
            kernel_table = jax.tree.map(lambda x: x[entries], both)
            own = jnp.where(entries[:, None] >= 0, weights[:, entries], 0)
            kernels = self.spans.against(kernel_table).mean_density(*self.spans[:2])
            return density + (pair.weights.by_row(own, self.group) * kernels).sum(1)

        stop = jnp.where(skip, 0, (expected > _NEGLIGIBLE).sum(dtype=jnp.int32))
        start = jnp.zeros((2, len(self.group)), weights.dtype)
        before, after = fold_blocks(add, start, order, _BLOCK, stop)
        return self._total(jnp.log(after / before))

    def grown(self, progress: Float[Array, ""]) -> Self:
        """Return counts that grow geometrically, from a few thousand in all.

        Under huge counts a random start freezes into dozens of kernels that no move can take away.
        A chain that meets the data by degrees adds only those that it needs.
        """
        dither = jnp.arange(len(self.group)) * 0.618034 % 1
        return self.thinned(self.share_at(progress), dither)

    def share_at(self, progress: Float[Array, ""]) -> Float[Array, ""]:
        exponent = jnp.clip((0.9 - progress) / 0.75, 0, 1)
        return jnp.minimum(_FIRST_TOTAL / self.spans.size(), 1) ** exponent

    def thinned(self, share: Float[Array, ""], dither: Float[Array, " U"] | float) -> Self:
        counts = self.spans.counts
        fewer = jnp.where(share < 1, (counts * share + dither).astype(counts.dtype), counts)
        return self.with_counts(fewer)

    def with_counts(self, counts: Int[Array, " U"]) -> Self:
        return replace(self, spans=self.spans._replace(counts=counts))

    def walkers(self, clusters: ClusterStatistics) -> Int[Array, " M"] | None:
        """Return the smallest clusters: each costs a row of spans, and HMC moves the rest."""
        size = clusters.size()
        return lax.top_k(jnp.where(size > 0, -size, -jnp.inf), min(self.most_walkers, len(size)))[1]

    def cluster_log_likelihood(
        self,
        kernels: Kernels,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        kernel_table = self.spans.against(kernels.kernel_table(locations, variances))
        log_kernels = kernel_table.log_span(*self.spans[:2])
        return jnp.where(clusters.detail.T > 0, clusters.detail.T * log_kernels, 0).sum(-1)
