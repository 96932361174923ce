"""Label-switching moves: whole clusters go to other nodes of the tree.

A cluster keeps its members and its variance. It chooses, by a Gibbs step, among the free nodes
whose cells hold its location or a nearby one; the second lets it cross the edge of a cell. The
sticks and the empty nodes are integrated out, which is valid because they are drawn afresh next.
Hastie, Liverani and Richardson (arXiv 1304.1778) give such moves for a single line of sticks.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelLaw
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._parts import AbstractParts
from msm_jax.gibbs._weights import WeightLaw

STEPS = 6


def switch_labels(
    seed: Seed,
    parts: AbstractParts,
    clusters: ClusterStatistics,
    sticks: WeightLaw,
    law: KernelLaw,
    locations: Float[Array, "... K"],
    variances: Float[Array, "... K"],
) -> tuple[Int[Array, " K"], Float[Array, "... K"]]:
    """Return, for each node, the node whose cluster it now holds, and its new location.

    The first is a permutation. Entries of nodes that end up empty are to be drawn afresh.
    """
    depth, size, dtype = law.depth, locations.shape[-1], locations.dtype
    scales = jnp.arange(depth + 1, dtype=jnp.int32)
    members, counts = clusters.size(), clusters.chosen()
    occupied = counts.sum(0) > 0
    u = variates.uniform(seed, (locations.size + STEPS * (2 * depth + 3),), dtype)
    noise = 1.5 * variates.to_normal(u[: locations.size]).reshape(locations.shape)
    u = u[locations.size :].reshape(STEPS, -1)

    # The clusters to move are picked uniformly, so the choice does not depend on where they sit.
    rank = jnp.cumsum(occupied, dtype=jnp.int32)
    pick = (u[:, 0] * rank[-1].astype(dtype)).astype(jnp.int32)
    movers = jnp.minimum(jnp.sum(rank <= pick[:, None], -1, dtype=jnp.int32), size - 1)
    own, variances = locations[..., movers], variances[..., movers]
    jitter = law.offsets(noise[..., movers], variances, members[movers] + 1)
    options = jnp.stack([own, own + jitter])
    fit = parts.log_likelihood(clusters.at(movers), options, variances)
    fit += law.location_log_density(options)
    fit, paths = (fit - fit[0]).T, law.path_to(options).swapaxes(0, 1)
    kernel_scores = (
        fit[:, :, None]
        + law.log_normaliser(scales)
        + law.variance_log_kernel(law.variance_statistic(variances)[..., None, None], scales)
        - jnp.log(-jnp.log(u[:, 1:])).reshape(paths.shape)
    )

    def step(turn: Array, current: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        source, reach, locations = current
        mover, path = movers[turn], paths[turn]
        at_node = jnp.argmax(source == mover).astype(jnp.int32)
        moving = counts[:, mover, None]
        reach -= moving * binary_tree.on_path_to(at_node, size)
        free = (path == at_node) | ~occupied[source[path]]
        scores = kernel_scores[turn] + sticks.node_scores(reach, moving, path)
        choice = jnp.argmax(jnp.where(free, scores, -jnp.inf))
        new_node = jnp.where(occupied[mover], path.ravel()[choice], at_node)
        nodes = lax.iota(jnp.int32, size)
        source = jnp.where(
            nodes == new_node, mover, jnp.where(nodes == at_node, source[new_node], source)
        )
        location = options[choice // (depth + 1), ..., turn]
        locations = jnp.where(nodes == new_node, location[..., None], locations)
        return source, reach + moving * binary_tree.on_path_to(new_node, size), locations

    start = lax.iota(jnp.int32, size), binary_tree.subtree_sums(counts), locations
    source, _, locations = lax.fori_loop(0, STEPS, step, start)
    return source, locations


def relocate(
    seed: Seed,
    counts: Int[Array, "G K"],
    sticks: WeightLaw,
    law: KernelLaw,
    priority: Float[Array, " K"],
    locations: Float[Array, "2 ... K"],
    statistics: Float[Array, "... 2 K"],
) -> tuple[Int[Array, " K"], Float[Array, ""]]:
    """Return nodes (K,) to clusters whose kernels change, and the log ratio of their priors.

    `counts` is (G, K). The kernels, before and after, are `locations` (2, ..., K) and the law's
    `variance_statistic` (..., 2, K). From the highest `priority` down, each cluster takes its new
    kernel and then a node, by its law given all the others; a priority of -inf leaves it alone.
    The ratio is that of the normalisers of those laws. It serves in a Metropolis test as a ratio
    of densities of the locations and log variances, provided that the way back takes the clusters
    in the opposite order. An empty node gets K.
    """
    depth, size, dtype = law.depth, len(priority), locations.dtype
    scales, nodes = jnp.arange(depth + 1, dtype=jnp.int32), lax.iota(jnp.int32, size)
    occupied, normalisers = counts.sum(0) > 0, law.log_normaliser(scales)
    u = variates.uniform(seed, (size,), dtype)

    def step(turn: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        priority, new_nodes, taken, reach, log_ratio = current
        mover = jnp.where(priority == priority.max(), nodes, size).min()
        moving, places = counts[:, mover, None], locations[..., mover, None]
        path = law.path_to(places)[:, 0]
        reach -= moving * binary_tree.on_path_to(mover, size)
        scores = (
            law.location_log_density(places)
            + (normalisers + law.variance_log_kernel(statistics[..., mover, None], scales))
            + sticks.node_scores(reach, moving, path)
        )
        scores = jnp.where((path == mover) | ~taken[path], scores, -jnp.inf)
        masses = jnp.exp(scores - scores[0].max())
        sums = jnp.where(jnp.tri(depth + 1, dtype=bool), masses[:, None], 0).sum(-1)
        at_node = path[1, (sums[1, :-1] < u[turn] * sums[1, -1]).sum()]
        return (
            jnp.where(nodes == mover, -jnp.inf, priority),
            jnp.where(nodes == mover, at_node, new_nodes),
            (taken & (nodes != mover)) | (nodes == at_node),
            reach + moving * binary_tree.on_path_to(at_node, size),
            log_ratio + jnp.log(sums[1, -1] / sums[0, -1]),
        )

    priority, new_nodes = jnp.where(occupied, priority, -jnp.inf), jnp.where(occupied, nodes, size)
    start = priority, new_nodes, occupied, binary_tree.subtree_sums(counts), jnp.zeros((), dtype)
    end = lax.fori_loop(jnp.int32(0), (priority > -jnp.inf).sum(dtype=jnp.int32), step, start)
    return end[1], end[-1]
