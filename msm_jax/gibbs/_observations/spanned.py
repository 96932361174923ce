"""What the kinds that know only a span of each value share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._observations.protocol import Components, Observations, Spans


@dataclass(frozen=True)
class Spanned(Observations):
    spans: Spans
    group: Int[Array, " U"]

    def coarse(self) -> Spans:
        return self.spans

    def coarse_counts(self, num_groups: int) -> Int[Array, "G U"]:
        return jnp.where(self.group == jnp.arange(num_groups)[:, None], self.spans.counts, 0)

    def log_ratio(self, pair: Components, skip: Bool[Array, ""]) -> Float[Array, ""]:
        kernels = self.spans.against(pair.kernel_table).mean_density(*self.spans[:2])
        weights = pair.weights.by_row(jnp.exp(pair.log_weights), self.group)
        before, after = (weights * kernels).sum(1)
        return self._total(jnp.log(after / before))

    def log_likelihood_estimate(
        self, seed: Seed, log_weights: Float[Array, " K"], kernel_table: KernelTable
    ) -> Float[Array, ""]:
        log_kernels = self.spans.against(kernel_table).log_span(*self.spans[:2])
        return self._total(logsumexp(log_weights[:, None] + log_kernels, 0))

    def _total(self, terms: Float[Array, " U"]) -> Float[Array, ""]:
        counts = self.spans.counts
        return jnp.where(counts != 0, counts.astype(terms.dtype) * terms, 0).sum()
