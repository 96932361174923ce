"""Auxiliary data that stand in for what a model says of a density.

Each use of the density has a worth between -1 and 1, which is rounded at random to a count. At +1
the use is an observation. At -1 the model divides by a span's probability, and the values that
missed the span before one fell in it are imputed. Imaginary draws from the density come on top.
They tell it nothing, and so keep a sweep near its start, for the sake of terms that no use shows.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Normal
from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import categorical, multinomial, variates
from msm_jax._numerics.devices import when
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs._observations import ABSENT
from msm_jax.gibbs._observations.listed import Sums

_MOST_MISSES = 24
"""For one span. The final test makes up for any beyond these."""


def rounded(seed: Seed, worth: Array) -> Array:
    """Return one of the two whole numbers around each worth, with that as its mean."""
    below = jnp.floor(worth)
    return below + (variates.uniform(seed, worth.shape, worth.dtype) < worth - below)


def rounding_log_ratio(counts: Array, old: Array, new: Array) -> Array:
    """Compare the chances that two sets of worths are `rounded` to these counts."""
    before, after = (jnp.log1p(-jnp.minimum(jnp.abs(counts - worth), 1)) for worth in (old, new))
    return (after - before).sum()


class Surrogate(NamedTuple):
    seen: list[Realisations]
    """The uses that count as observations."""
    unseen: ClusterStatistics
    """The misses and the imaginary draws, which stay with their kernels."""

    def clusters(self, seed: Seed, mixture: Mixture) -> ClusterStatistics:
        """Allocate the observations, given a mixture with (G, K) weights, and pool all the data."""
        table, unseen = Normal().kernel_table(mixture.locations, mixture.variances), self.unseen
        size, offset = unseen.size(), unseen.mean - mixture.locations
        sums = Sums(
            unseen.counts.ravel(), jnp.stack([size * offset, unseen.detail + size * offset**2], -1)
        )
        for number, seen in enumerate(self.seen):

            def added(sums: Sums, seen: Realisations = seen, number: int = number) -> Sums:
                nodes = seen.allocate(stream(seed, "nodes", number), mixture)
                return seen.added(stream(seed, "values", number), sums, table, nodes)

            sums = when(seen.present.any(), added, sums)
        return sums.clusters(Normal(), table)


def draw(
    seed: Seed, uses: list[Realisations], counts: list[Array], imaginary: Array, mixture: Mixture
) -> tuple[Surrogate, list[Array]]:
    """Return the auxiliary data, given a mixture with (G, K) weights.

    Also returns, for each use, the power of its probability in their likelihood over their chance
    of being drawn.
    """
    table = Normal().kernel_table(mixture.locations, mixture.variances)
    sums, powers = _imaginary(stream(seed, "imaginary"), imaginary, mixture.log_weights, table), []
    for number, (use, count) in enumerate(zip(uses, counts, strict=True)):
        unfinished = jnp.zeros(len(count), bool)
        if use.upper is not None:
            divisors, own_seed = use.where(count < 0), stream(seed, "misses", number)
            misses = partial(_misses, own_seed, divisors, mixture, table)
            sums, unfinished = when(divisors.present.any(), misses, (sums, unfinished))
        powers.append(jnp.where(unfinished, 0, count))
    seen = [use.where(count > 0) for use, count in zip(uses, counts, strict=True)]
    return Surrogate(seen, sums.clusters(Normal(), table)), powers


def _imaginary(seed: Seed, size: Array, log_weights: Array, table: NormalTable) -> Sums:
    """Return the sums of about `size` draws from each group, at a cost that ignores it."""
    counts = multinomial.poisson(stream(seed, "counts"), size * jnp.exp(log_weights))
    members = counts.sum(0).astype(size.dtype)
    noise = jnp.where(
        members > 0, variates.normal(stream(seed, "means"), members.shape, size.dtype), 0
    )
    log_halves = variates.log_gamma(stream(seed, "squares"), jnp.maximum(members - 1, 1) / 2)
    squares = noise**2 + jnp.where(members > 1, 2 * jnp.exp(log_halves), 0)
    statistics = table.sd * jnp.sqrt(members) * noise, table.sd**2 * squares
    return Sums(counts.ravel(), jnp.stack(statistics, -1))


def _misses(
    seed: Seed,
    spans: Realisations,
    mixture: Mixture,
    table: NormalTable,
    before: tuple[Sums, Array],
) -> tuple[Sums, Array]:
    """Add the draws before the first that falls in each span, and flag the spans that none did."""
    groups, (lower, upper) = jnp.tile(spans.group, _MOST_MISSES), spans.ends()
    u = variates.uniform(stream(seed, "draws"), (2, len(groups)), lower.dtype)
    tree = categorical.search_tree(mixture.log_weights.T)
    nodes = categorical.descend(tree, jnp.maximum(groups, 0), u[0])
    own = table.at(nodes)
    values = (own.centre + own.sd * variates.to_normal(u[1])).reshape(_MOST_MISSES, -1)
    turns = jnp.arange(_MOST_MISSES)[:, None]
    first = jnp.where((values > lower) & (values < upper), turns, _MOST_MISSES).min(0)
    groups = jnp.where((turns < first).ravel(), groups, ABSENT)
    sums = before[0].add(stream(seed, "sums"), table, nodes, values.ravel(), groups)
    return sums, spans.present & (first == _MOST_MISSES)
