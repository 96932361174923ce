"""Split a cluster or merge two, with the sticks, covariances and empty nodes integrated out.

Two rows are picked. If they share a node, their cluster may split; if not, their clusters may
merge. Either way a few rounds of EM from those two rows, which see only the union of the members,
give the chances of a split (after Jain and Neal, 2004). In several dimensions a kernel drawn from
the prior hardly ever fits any rows, so without this move the number of clusters would stick.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from msm_jax._model import wishart
from msm_jax._model.clusters import Clusters
from msm_jax._model.joint_prior import JointPrior
from msm_jax._model.kernels import ellipsoids
from msm_jax._numerics import heap, matrices, variates
from msm_jax._numerics.special import LOG_SQRT_2PI, stirling_excess
from msm_jax._numerics.xla import materialise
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

    odds = _launch(values, inside, anchors, guess, law.freedom)
    first = jnp.where(splitting, u[:-2] < jax.nn.sigmoid(odds), nodes == pair[0])
    log_chance = jnp.where(inside, jax.nn.log_sigmoid(jnp.where(first, odds, -odds)), 0).sum()
    clusters = _with_union(_moments(values, jnp.stack([inside & first, inside & ~first])))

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


def _moments(values: Array, shares: Array) -> Clusters:
    """Of two clusters that hold these (2, n) shares of the rows."""
    shares = materialise(shares.astype(values.dtype))
    sizes = shares.sum(1)
    means = jnp.einsum("in,cn->ic", values, shares, precision="highest") / sizes
    offsets = values - means.T[..., None]
    scatter = jnp.einsum("cin,cjn->ijc", offsets * shares[:, None], offsets, precision="highest")
    return Clusters(sizes[None], means, scatter)


def _with_union(pair: Clusters) -> Clusters:
    size = pair.size().sum(keepdims=True)
    mean = (pair.size() * pair.mean).sum(-1, keepdims=True) / size
    union = Clusters(size[None], mean, ellipsoids.scatter_about(pair, mean).sum(-1, keepdims=True))
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1), pair, union)


def _launch(values: Array, inside: Array, anchors: Array, rate: Array, freedom: Array) -> Array:
    """(n,) log odds that a row goes with the first anchor and not with the second."""
    rows = lax.iota(jnp.int32, len(inside))

    def improve(turn: Array, odds: Array) -> Array:
        members = jnp.where(turn > 0, inside, jnp.isinf(odds))
        pair = _moments(values, jnp.where(members, jax.nn.sigmoid(jnp.stack([odds, -odds])), 0))
        factors = matrices.whitener((rate + pair.detail) / (freedom + pair.size()))
        logs = jnp.log(pair.size())[:, None] + ellipsoids.log_densities(pair.mean, factors, values)
        return jnp.where(jnp.isinf(odds), odds, jnp.clip(logs[0] - logs[1], -15, 15))

    pinned = jnp.where(rows == anchors[0], jnp.inf, jnp.where(rows == anchors[1], -jnp.inf, 0))
    return lax.fori_loop(0, ROUNDS + 1, improve, pinned.astype(values.dtype))


def _locate(
    seed: Array, law: JointPrior, clusters: Clusters, rate: Array, exists: Array, present: Array
) -> tuple[Array, Array]:
    """Locations for the clusters that do not exist yet, and the log density of proposing all."""
    size = clusters.size()
    factors = matrices.whitener((rate + clusters.detail) / (size * (law.freedom + size - law.dim)))
    noise = variates.to_normal(variates.uniform(seed, present.shape, present.dtype))
    drawn = clusters.mean + matrices.apply(matrices.invert(factors), noise)
    locations = materialise(jnp.where(exists, present, drawn))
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
