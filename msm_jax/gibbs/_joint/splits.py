"""Split a cluster or merge two, with the sticks, covariances and empty nodes integrated out.

Two rows are picked. If they share a node, their cluster may split; if not, their clusters may
merge. Either way a few rounds of EM from those two rows, which see only the union of the members,
give the chances of a split (after Jain and Neal, 2004). In several dimensions a kernel drawn from
the prior hardly ever fits any rows, so without this move the number of clusters would stick.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from msm_jax._model import wishart
from msm_jax._model.clusters import Clusters
from msm_jax._model.joint_prior import JointPrior
from msm_jax._model.kernels import ellipsoids
from msm_jax._numerics import heap, matrices, variates
from msm_jax._numerics.special import LOG_SQRT_2PI, stirling_excess
from msm_jax._numerics.xla import settle
from msm_jax.gibbs._weights import WeightLaw

ROUNDS = 4
_NEIGHBOURS = 8


class Partition(NamedTuple):
    nodes: Array
    """(n,)."""
    counts: Array
    """(K,)."""
    locations: Array


def split_or_merge(
    seed: Array, values: Array, sticks: WeightLaw, law: JointPrior, partition: Partition
) -> Partition:
    """One attempt, on (d, n) values. The covariances must be drawn afresh before their next use."""
    seeds, (nodes, counts, locations) = variates.split(seed, 4), partition
    anchors = _anchors(seeds[0], values, counts.sum(dtype=jnp.int32))
    pair, u = nodes[anchors], variates.uniform(seeds[1], (len(nodes) + 2,), values.dtype)
    inside, splitting = (nodes == pair[0]) | (nodes == pair[1]), pair[0] == pair[1]
    guess = law.rate(u[-1:] * law.depth)

    odds, centres = _launch(values, inside, anchors, guess, law.freedom)
    first = settle(jnp.where(splitting, u[:-2] < jax.nn.sigmoid(odds), nodes == pair[0]))
    log_chance = settle(jnp.log(jax.nn.sigmoid(jnp.where(first, odds, -odds))))
    log_chance = jnp.where(inside, log_chance, 0).sum()
    clusters = _with_union(_halves(values, inside, first, centres))

    exists, present = jnp.stack([~splitting, ~splitting, splitting]), pair[jnp.array([0, 1, 0])]
    proposed, log_proposals = _locate(seeds[2], law, clusters, guess, exists, locations[:, present])
    others = counts.at[pair].set(0)
    seats, log_masses = _seat(
        seeds[3], sticks, law, clusters, proposed, others, jnp.where(exists, present, -1)
    )
    weights = log_masses - log_proposals
    log_ratio = weights[0] + weights[1] - weights[2] - log_chance
    accept = jnp.log(u[-2]) < jnp.where(splitting, log_ratio, -log_ratio)
    accept &= anchors[0] != anchors[1]

    sides = jnp.where(splitting, jnp.where(first, seats[0], seats[1]), seats[2])
    seats = jnp.where(exists, len(counts), seats)
    changed = Partition(
        jnp.where(inside, sides, nodes),
        others.at[seats].set(clusters.counts[0].astype(counts.dtype), mode="drop"),
        locations.at[:, seats].set(proposed, mode="drop"),
    )
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), changed, partition)


def _anchors(seed: Array, values: Array, count: Array) -> Array:
    """A row, and the nearest of a few others: clusters that are far apart never merge."""
    u = variates.uniform(seed, (_NEIGHBOURS + 2,), values.dtype)
    rows = jnp.minimum((u[1:] * count.astype(u.dtype)).astype(jnp.int32), count - 1)
    distances = ((values[:, rows[1:]] - values[:, rows[:1]]) ** 2).sum(0)
    considered = jnp.arange(1, _NEIGHBOURS + 1) <= (_NEIGHBOURS + 1) ** u[0]
    nearest = jnp.argmin(jnp.where(considered & (rows[1:] != rows[0]), distances, jnp.inf))
    return jnp.stack([rows[0], rows[1 + nearest]])


def _halves(values: Array, inside: Array, first: Array, centres: Array) -> Clusters:
    """Their sums are taken about (d, 2) points near them, so that they do not cancel."""
    terms = matrices.moment_terms(settle(values - jnp.where(first, centres[:, :1], centres[:, 1:])))
    sums = [_times(terms, (inside & side).astype(terms.dtype)) for side in (first, ~first)]
    sizes, shifts, scatter = matrices.moments(jnp.stack(sums, 1), len(values))
    return Clusters(sizes[None], centres + shifts, scatter)


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(settle(left), settle(right), precision="highest")


def _with_union(pair: Clusters) -> Clusters:
    size = pair.size().sum(keepdims=True)
    mean = (pair.size() * pair.mean).sum(-1, keepdims=True) / size
    union = Clusters(size[None], mean, ellipsoids.scatter_about(pair, mean).sum(-1, keepdims=True))
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), pair, union)


def _launch(
    values: Array, inside: Array, anchors: Array, rate: Array, freedom: Array
) -> tuple[Array, Array]:
    """(n,) log odds that a row goes with the first anchor, and the (d, 2) means of the halves.

    The odds are quadratic in a row, so each round is two products of a matrix and a vector. Their
    rounding errors do no harm, since any odds make a valid proposal.
    """
    rows, origin, dim = lax.iota(jnp.int32, len(inside)), values[:, anchors[:1]], len(values)
    terms = matrices.moment_terms(settle(jnp.where(inside, values - origin, 0)))
    whole, (first, second) = _times(terms, inside.astype(terms.dtype)), np.triu_indices(dim + 1)

    def improve(_: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        sizes, means, scatter = matrices.moments(current[0], dim)
        factors = matrices.whitener((rate + scatter) / (freedom + sizes))
        heights = jnp.log(jnp.maximum(sizes, 1)) + matrices.log_diagonal(factors)
        forms = matrices.gram(
            settle(jnp.concatenate([-matrices.apply(factors, means)[:, None], factors], 1))
        )
        difference = (forms[..., 1] - forms[..., 0]).at[0, 0].add(2 * (heights[0] - heights[1]))
        odds = _times(jnp.where(first == second, 0.5, 1) * difference[first, second], terms)
        odds = jnp.where(rows == anchors[1], -jnp.inf, jnp.clip(odds, -15, 15))
        odds = jnp.where(rows == anchors[0], jnp.inf, odds)
        sums = _times(terms, jnp.where(inside, jax.nn.sigmoid(odds), 0))
        return jnp.stack([sums, whole - sums], 1), odds, origin + means

    start = terms[:, anchors], jnp.zeros_like(values[0]), values[:, anchors]
    return lax.fori_loop(0, ROUNDS + 1, improve, start)[1:]


def _locate(
    seed: Array, law: JointPrior, clusters: Clusters, rate: Array, exists: Array, present: Array
) -> tuple[Array, Array]:
    """Locations for the clusters that do not exist yet, and the log density of proposing all."""
    size = clusters.size()
    factors = matrices.whitener((rate + clusters.detail) / (size * (law.freedom + size - law.dim)))
    noise = variates.to_normal(variates.uniform(seed, present.shape, present.dtype))
    drawn = clusters.mean + matrices.apply(matrices.invert(factors), noise)
    locations = settle(jnp.where(exists, present, drawn))
    squares = matrices.total(matrices.apply(factors, locations - clusters.mean) ** 2)
    return locations, matrices.log_diagonal(factors) - squares / 2 - law.dim * LOG_SQRT_2PI


def _log_evidence(law: JointPrior, clusters: Clusters, locations: Array) -> Array:
    """(3, D + 1): the density of each cluster and its location at each scale.

    Terms in proportion to a cluster's size are left out, as the two sides of a split share them.
    It includes the log of the size's factorial, which `seating_scores` leaves out.
    """
    scales, size = jnp.arange(law.depth + 1), clusters.size()
    freedoms = law.freedom + jnp.pad(size, (0, 1))[:, None]
    scatter = jnp.pad(ellipsoids.scatter_about(clusters, locations), [(0, 0), (0, 0), (0, 1)])
    rates = (law.rate(scales)[:, :, None] + scatter[..., None]) / freedoms
    log_dets = wishart.log_det(rates.reshape(law.dim, law.dim, -1)).reshape(rates.shape[2:])
    normalisers = wishart.log_normaliser(freedoms, log_dets, law.dim)
    factorials = stirling_excess(size) + jnp.log(size) + size * jnp.log(size / size[2])
    own = law.location_log_density(locations) + factorials
    return normalisers[:3] - normalisers[3] + law.log_cell_factor(scales) + own[:, None]


def _seat(
    seed: Array,
    sticks: WeightLaw,
    law: JointPrior,
    clusters: Clusters,
    locations: Array,
    others: Array,
    present: Array,
) -> tuple[Array, Array]:
    """A node for each cluster whose `present` one is -1, and the log of its mass over all nodes.

    The second half sits down after the first. The union has neither for company.
    """
    evidence, paths = _log_evidence(law, clusters, locations), law.path_to(locations)
    noise = -jnp.log(-jnp.log(variates.uniform(seed, evidence.shape, evidence.dtype)))
    sizes, nodes = clusters.counts[0].astype(jnp.int32), lax.iota(jnp.int32, len(others))
    reach = heap.subtree_sums(others)

    def sit(last: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        neighbour, path = jnp.where(turn == 1, last, -1), paths[turn]
        passed = (turn == 1) & heap.on_path_to(last, len(nodes))
        scores = sticks.seating_scores(
            (reach + sizes[0] * passed)[None], sizes[turn].reshape(1, 1), path[None]
        )
        free = (others[path] == 0) & (path != neighbour)
        scores = jnp.where(free, scores[0] + evidence[turn], -jnp.inf)
        seat = jnp.where(present[turn] < 0, path[jnp.argmax(scores + noise[turn])], present[turn])
        return seat, (seat, logsumexp(scores))

    return lax.scan(sit, jnp.int32(0), jnp.arange(3))[1]
