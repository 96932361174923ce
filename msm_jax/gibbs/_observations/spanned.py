"""What the kinds that know only a span of each value share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics.xla import materialise_table
from msm_jax.gibbs._observations.protocol import Components, Observations, Spans


@dataclass(frozen=True)
class Spanned(Observations):
    spans: Spans
    group: Array
    """(U,)."""

    def coarse(self) -> Spans:
        return self.spans

    def coarse_counts(self, num_groups: int) -> Array:
        return jnp.where(self.group == jnp.arange(num_groups)[:, None], self.spans.counts, 0)

    def log_ratio(self, pair: Components, skip: Array) -> Array:
        kernels = materialise_table(pair.kernel_table.column().mean_density(*self.spans[:2]))
        weights = pair.weights.by_row(jnp.exp(pair.log_weights), self.group)
        before, after = (weights * kernels).sum(1)
        return self._total(jnp.log(after / before))

    def log_likelihood_estimate(
        self, seed: Array, log_weights: Array, kernel_table: KernelTable
    ) -> Array:
        log_kernels = kernel_table.column().log_span(*self.spans[:2])
        return self._total(logsumexp(log_weights[:, None] + log_kernels, 0))

    def _total(self, terms: Array) -> Array:
        counts = self.spans.counts
        return jnp.where(counts > 0, counts.astype(terms.dtype) * terms, 0).sum()
