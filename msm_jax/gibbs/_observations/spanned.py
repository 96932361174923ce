"""What the kinds that know only a span of each value share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from msm_jax._model.kernels import Bank
from msm_jax.gibbs._observations.protocol import Observations, Spans


@dataclass(frozen=True)
class Spanned(Observations):
    spans: Spans
    group: Array
    """(U,)."""

    def coarse(self) -> Spans:
        return self.spans

    def log_ratio(self, log_weights: Array, bank: Bank, skip: Array) -> Array:
        before, after = self._log_densities(log_weights, bank)
        return self._total(after - before)

    def log_likelihood_estimate(self, seed: Array, log_weights: Array, bank: Bank) -> Array:
        return self._total(self._log_densities(log_weights, bank))

    def _log_densities(self, log_weights: Array, bank: Bank) -> Array:
        return logsumexp(log_weights[..., None] + bank.column().log_span(*self.spans[:2]), -2)

    def _total(self, terms: Array) -> Array:
        counts = self.spans.counts
        return jnp.where(counts > 0, counts.astype(terms.dtype) * terms, 0).sum()
