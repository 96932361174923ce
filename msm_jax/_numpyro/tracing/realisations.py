"""The values that a model draws from a density, and their likelihood under its kernels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import KernelTable, Normal
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import categorical, variates
from msm_jax._numerics.special import normal_log_span, normal_logpdf
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.distributions.mixture import span_log_factor, standardise
from msm_jax.gibbs._observations import ABSENT, Exact, Imputed, Spans, imputed, points_of
from msm_jax.gibbs._observations.listed import Sums
from msm_jax.gibbs._parts import AbstractParts, Parts

_FEW_KERNELS = 32


class Realisations(NamedTuple):
    """N values of loc + scale x e, with e from the density; every field is (n,).

    Each lies between `lower` and `upper`, which is None if all are exact. A masked value has the
    group `ABSENT`. Tables of kernels have the values on their last axis.
    """

    lower: Array
    upper: Array | None
    loc: Array
    scale: Array
    group: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        if any(part.upper is not None for part in parts):
            parts = [p._replace(upper=p.lower) if p.upper is None else p for p in parts]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, -1), *parts)

    @property
    def present(self) -> Array:
        return self.group != ABSENT

    def columns(self) -> Sequence["Realisations"]:
        """Return the realisations of each variable alone."""
        return [self]

    def flat(self) -> "Realisations":
        """Return the realisations of all the variables' values, as if they were of one."""
        return self

    def unit_variance(self) -> Array:
        return jnp.ones(())

    def axis_variances(self, variances: Array) -> Array:
        """Return the variance of each variable given the others, under these kernels."""
        return variances

    def log_scale(self) -> Array:
        return jnp.log(self.scale)

    def exact(self) -> Array:
        return jnp.ones(len(self.group), bool) if self.upper is None else self.lower == self.upper

    def log_unit(self) -> Array:
        """Return what takes each log likelihood to the density's own scale."""
        return jnp.where(self.present & self.exact(), self.log_scale(), 0)

    def where(self, kept: Array) -> Self:
        """Mask all but the values that are `kept`."""
        return self._replace(group=jnp.where(kept, self.group, ABSENT))

    def ends(self) -> tuple[Array, Array]:
        """Return each value's ends on the density's own scale, or 0 if it is masked."""

        def standard(end: Array) -> Array:
            safe = jnp.where(self.present, end, 0)
            return jnp.where(self.present, standardise(safe, self.loc, self.scale), 0)

        lower = standard(self.lower)
        return lower, lower if self.upper is None else standard(self.upper)

    def points(self) -> Array:
        """Return the mean of each value's finite ends, on the density's scale."""
        lower, upper = self.ends()
        if self.upper is None:
            return lower
        finite = jnp.isfinite(jnp.stack([lower, upper]))
        total = jnp.where(finite, jnp.stack([lower, upper]), 0).sum(0)
        return total / jnp.maximum(finite.sum(0), 1).astype(total.dtype)

    def log_kernels(self, locations: Array, variances: Array) -> Array:
        """Return each value's log likelihood under its column of kernels, less a constant."""
        (lower, upper), sds = self.ends(), jnp.sqrt(variances)
        if self.upper is None:
            return normal_logpdf(lower, locations, sds)
        return normal_log_span(lower, upper, locations, sds)

    def log_likelihood(
        self, locations: Array, variances: Array, log_weights: Array | None = None
    ) -> Array:
        """Score each value under one kernel (n,), or with `log_weights` a mixture (J, n)."""
        terms = self.log_kernels(locations, variances)
        if log_weights is not None:
            terms, few = log_weights + terms, len(log_weights) <= _FEW_KERNELS
            terms = categorical.column_log_sums(terms) if few else jax.nn.logsumexp(terms, 0)
        if self.upper is None:
            return jnp.where(self.present, terms - self.log_scale(), 0)
        lower, upper = (jnp.where(self.present, end, 0) for end in (self.lower, self.upper))
        return jnp.where(self.present, terms + span_log_factor(lower, upper, self.scale), 0)

    def marginal_log_likelihood(self, mixture: Mixture) -> Array:
        """Score each value under a whole mixture, whose weights are (K,) or (G, K)."""
        weights = self.own_weights(jnp.atleast_2d(mixture.log_weights))
        return self.log_likelihood(
            mixture.locations[..., None], mixture.variances[..., None], weights
        )

    def own_weights(self, log_weights: Array) -> Array:
        """Return each value's column of log weights (G, J): (J, n), or (J, 1) for G = 1."""
        if len(log_weights) == 1:
            return log_weights.T
        return log_weights.T[:, jnp.maximum(self.group, 0)]

    def allocate(self, seed: Seed, mixture: Mixture) -> Array:
        """Draw each value's node, given a mixture with (G, K) weights."""
        log_table = self.own_weights(mixture.log_weights) + self.log_kernels(
            mixture.locations[..., None], mixture.variances[..., None]
        )
        u = variates.uniform(seed, self.group.shape, log_table.dtype)
        return categorical.draw_columns(log_table, u)

    def clusters(
        self, seed: Seed, nodes: Array, num_groups: int, locations: Array, variances: Array
    ) -> ClusterStatistics:
        """Summarise the values at each node."""
        kernel_table = Normal().kernel_table(locations, variances)
        sums = self.added(seed, Sums.none(num_groups, kernel_table), kernel_table, nodes)
        return sums.clusters(Normal(), kernel_table)

    def added(self, seed: Seed, sums: Sums, kernel_table: KernelTable, nodes: Array) -> Sums:
        """Add the values to the sums at their nodes, after drawing one inside each interval."""
        values, upper = self.ends()
        if self.upper is not None:
            values = kernel_table.at(nodes).draw_within(stream(seed, "values"), values, upper)
        return sums.add(stream(seed, "statistics"), kernel_table, nodes, values, self.group)

    def parts(self, num_groups: int) -> AbstractParts:
        """Lay the values out for the sweep."""
        lower, upper = self.ends()
        if self.upper is None:
            return Parts.choose(Exact(points_of(lower, self.group, num_groups)), num_groups)
        rows = jnp.where(self.present, jnp.arange(len(lower), dtype=jnp.int32), ABSENT)
        padding = -len(rows) % min(len(rows), imputed.BLOCK)
        copies = jnp.pad(rows, (0, padding), constant_values=ABSENT)
        spans = Spans(lower, upper, self.present.astype(jnp.int32))
        return Parts.choose(Imputed(spans, jnp.maximum(self.group, 0), copies), num_groups)
