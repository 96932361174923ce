"""Split a cluster or merge two, with their covariances integrated out.

A few rounds of EM from the anchors, which see only the union of the members, give the chances of a
split (after Jain and Neal, 2004). In several dimensions a kernel drawn from the prior hardly ever
fits any rows, so without this move the number of clusters would stick.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._multivariate.model import matrices, normal_kernels, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._multivariate.moves import pairs
from msm_jax._multivariate.moves.pairs import Pair, Partition, Proposal
from msm_jax._numerics import variates
from msm_jax._numerics.special import stirling_excess
from msm_jax._numerics.variates import Seed, stream
from msm_jax._workarounds import materialise
from msm_jax.gibbs._weights import WeightLaw

ROUNDS = 4


def split_or_merge(
    seed: Seed, values: Array, sticks: WeightLaw, law: JointPrior, partition: Partition
) -> Partition:
    """Make one attempt on (d, n) values, after which the covariances must be drawn afresh."""
    nodes = partition.nodes
    pair = pairs.pick(stream(seed, "pair"), values, partition)
    u = variates.uniform(stream(seed, "sides"), (len(nodes) + 1,), values.dtype)
    guess = law.rate(u[-1:] * law.depth)

    odds, centres = _launch(values, pair, guess, law.freedom)
    chosen = u[:-1] < jax.nn.sigmoid(odds)
    first = materialise(jnp.where(pair.splitting, chosen, nodes == pair.present[0]))
    log_chances = materialise(jnp.log(jax.nn.sigmoid(jnp.where(first, odds, -odds))))
    clusters = _with_union(_halves(values, pair.inside, first, centres))

    present = partition.locations[:, pair.present]
    locations, logs = _locate(stream(seed, "locations"), law, clusters, guess, pair.exists, present)
    log_ratio = logs[2] - logs[0] - logs[1] - jnp.where(pair.inside, log_chances, 0).sum()
    proposal = Proposal(first, locations, None, _log_evidence(law, clusters, locations), log_ratio)
    return pairs.decide(stream(seed, "test"), sticks, law, partition, pair, proposal)


def _halves(values: Array, inside: Array, first: Array, centres: Array) -> ClusterStatistics:
    """Summarise a pair's halves, summed about (d, 2) `centres` so that they do not cancel."""
    terms = matrices.moment_terms(
        materialise(values - jnp.where(first, centres[:, :1], centres[:, 1:]))
    )
    sums = [_times(terms, (inside & side).astype(terms.dtype)) for side in (first, ~first)]
    sizes, shifts, scatter = matrices.moments(jnp.stack(sums, 1), len(values))
    return ClusterStatistics(sizes[None], centres + shifts, scatter)


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(materialise(left), materialise(right), precision="highest")


def _with_union(pair: ClusterStatistics) -> ClusterStatistics:
    size = pair.size().sum(keepdims=True)
    mean = (pair.size() * pair.mean).sum(-1, keepdims=True) / size
    union = ClusterStatistics(
        size[None], mean, normal_kernels.scatter_about(pair, mean).sum(-1, keepdims=True)
    )
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), pair, union)


def _launch(values: Array, pair: Pair, rate: Array, freedom: Array) -> tuple[Array, Array]:
    """Return (n,) log odds that a row goes with the first anchor, and the (d, 2) means.

    The odds are quadratic in a row, so each round is two products of a matrix and a vector. Their
    rounding errors do no harm, since any odds make a valid proposal.
    """
    (anchors, _, inside), dim = pair, len(values)
    origin = values[:, anchors[:1]]
    terms = matrices.moment_terms(materialise(jnp.where(inside, values - origin, 0)))
    whole, (first, second) = _times(terms, inside.astype(terms.dtype)), np.triu_indices(dim + 1)

    def improve(_: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        sizes, means, scatter = matrices.moments(current[0], dim)
        factors = matrices.whitener((rate + scatter) / (freedom + sizes))
        heights = jnp.log(jnp.maximum(sizes, 1)) + matrices.log_diagonal(factors)
        forms = matrices.gram(
            materialise(jnp.concatenate([-matrices.apply(factors, means)[:, None], factors], 1))
        )
        difference = (forms[..., 1] - forms[..., 0]).at[0, 0].add(2 * (heights[0] - heights[1]))
        odds = _times(jnp.where(first == second, 0.5, 1) * difference[first, second], terms)
        odds = pair.pinned(jnp.clip(odds, -15, 15))
        sums = _times(terms, jnp.where(inside, jax.nn.sigmoid(odds), 0))
        return jnp.stack([sums, whole - sums], 1), odds, origin + means

    start = terms[:, anchors], jnp.zeros_like(values[0]), values[:, anchors]
    return lax.fori_loop(0, ROUNDS + 1, improve, start)[1:]


def _locate(
    seed: Seed,
    law: JointPrior,
    clusters: ClusterStatistics,
    rate: Array,
    exists: Array,
    present: Array,
) -> tuple[Array, Array]:
    """Draw locations for the new clusters, and return the log density of proposing all."""
    size = clusters.size()
    factors = matrices.whitener((rate + clusters.detail) / (size * (law.freedom + size - law.dim)))
    noise = variates.normal(seed, present.shape, present.dtype)
    drawn = clusters.mean + matrices.apply(matrices.invert(factors), noise)
    locations = materialise(jnp.where(exists, present, drawn))
    return locations, normal_kernels.log_density(clusters.mean, factors, locations)


def _log_evidence(law: JointPrior, clusters: ClusterStatistics, locations: Array) -> Array:
    """Return the log density of each cluster and its location at each scale; (3, D + 1).

    Terms in proportion to a cluster's size are left out, as the two sides of a split share them.
    It includes the log of the size's factorial, which `node_scores` leaves out.
    """
    scales, size = jnp.arange(law.depth + 1), clusters.size()
    freedoms = law.freedom + jnp.pad(size, (0, 1))[:, None]
    scatter = jnp.pad(normal_kernels.scatter_about(clusters, locations), [(0, 0), (0, 0), (0, 1)])
    rates = (law.rate(scales)[:, :, None] + scatter[..., None]) / freedoms
    log_dets = wishart.log_det(rates.reshape(law.dim, law.dim, -1)).reshape(rates.shape[2:])
    normalisers = wishart.log_normaliser(freedoms, log_dets, law.dim)
    factorials = stirling_excess(size) + jnp.log(size) + size * jnp.log(size / size[2])
    own = law.location_log_density(locations) + factorials
    return normalisers[:3] - normalisers[3] + law.log_cell_factor(scales) + own[:, None]
