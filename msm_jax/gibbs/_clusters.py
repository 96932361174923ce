"""Allocate all the observations, and keep only what the other moves need to know of them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax import _random
from msm_jax._truncation import truncate
from msm_jax.gibbs import _allocation
from msm_jax.gibbs._allocation import Components, take
from msm_jax.gibbs._observations import (
    ABSENT,
    SMALL_CAPACITY,
    Censored,
    Observations,
    Points,
    block_size,
    extent,
    fold_blocks,
    span_log_kernels,
)
from msm_jax.mixture import Mixture

ALLOCATIONS = ("auto", "binned", "direct", "slice")


class Clusters(NamedTuple):
    """The observations at each node. The last axis of every field runs over the K nodes."""

    counts: Array
    """(G, K) integers."""
    mean: Array
    scatter: Array
    """Sum of squares about `mean`."""
    tally: Array | None = None
    """(U, K) counts by span. If present it defines the likelihood, and `mean` is only a guide."""

    def size(self) -> Array:
        return self.counts.sum(0).astype(self.mean.dtype)

    def log_likelihood(self, data: Observations, locations: Array, variances: Array) -> Array:
        """Of each cluster under its own kernel, up to a constant; shape (K,)."""
        size, sds = self.size(), jnp.sqrt(variances)
        locations, log_inside = truncate(data.bounds, locations, sds)
        if self.tally is None:
            squares = self.scatter + size * (self.mean - locations) ** 2
            total = -size * jnp.log(sds) - squares / (2 * variances)
        else:
            assert data.censored is not None
            log_kernels = span_log_kernels(data.censored.spans, locations, sds)
            total = jnp.where(self.tally.T > 0, self.tally.T * log_kernels, 0).sum(-1)
        return total - size * log_inside


class _Sums(NamedTuple):
    """Counts (G K,) and sums of offsets and squared offsets (K, 2) from the current locations.

    Centring keeps the squares from cancelling in float32, and integer counts are exact.
    """

    counts: Array
    moments: Array

    @classmethod
    def none(cls, num_groups: int, locations: Array) -> "_Sums":
        size = len(locations)
        return cls(jnp.zeros(num_groups * size, jnp.int32), jnp.zeros((size, 2), locations.dtype))

    def add(self, locations: Array, nodes: Array, value: Array, group: Array) -> "_Sums":
        size, present = len(locations), group != ABSENT
        offset = value - take(locations, nodes)
        cell = jnp.where(present, group * size + nodes, len(self.counts))
        count = jax.ops.segment_sum(jnp.ones_like(nodes), cell, len(self.counts))
        powers = jnp.stack([offset, offset**2], -1)
        moments = jax.ops.segment_sum(powers, jnp.where(present, nodes, size), size)
        return _Sums(self.counts + count, self.moments + moments)

    def clusters(self, locations: Array) -> Clusters:
        count = self.counts.reshape(-1, len(locations))
        shift = self.moments[:, 0] / jnp.maximum(count.sum(0), 1).astype(locations.dtype)
        scatter = jnp.maximum(self.moments[:, 1] - shift * self.moments[:, 0], 0)
        return Clusters(count, locations + shift, scatter)


def clusters_of(
    nodes: Array, value: Array, group: Array, num_groups: int, locations: Array
) -> Clusters:
    """From exact values whose nodes are known."""
    sums = _Sums.none(num_groups, locations)
    return sums.add(locations, nodes, value, group).clusters(locations)


def allocate_all(
    seed: Array, data: Observations, mixture: Mixture, allocation: str, nodes: Array | None
) -> tuple[Clusters, Array | None]:
    """Draw every observation's node given a mixture with (G, K) weights.

    `nodes` are the previous nodes of the exact values; only "slice" reads and returns them.
    """
    seeds = _random.split(seed, 2)
    sds = jnp.sqrt(mixture.variances)
    locations, log_inside = truncate(data.bounds, mixture.locations, sds)
    log_weights = mixture.log_weights - log_inside
    sums = _Sums.none(data.num_groups, locations)
    if (points := data.points) is not None:
        components = Components((log_weights - jnp.log(sds)).T, locations, math.sqrt(0.5) / sds)
        if allocation == "slice":
            assert nodes is not None
            sums, nodes = _add_by_slice(seeds[0], sums, points, components, mixture, nodes)
        else:
            sums = _add_points(seeds[0], sums, points, components, allocation)
    if (censored := data.censored) is not None:
        log_table = span_log_kernels(censored.spans, locations, sds) + log_weights[censored.group].T
        if censored.copies is None:
            return _tally(seeds[1], censored, log_table, data.num_groups), None
        sums = _add_imputed(seeds[1], sums, censored, log_table, locations, sds)
    return sums.clusters(locations), nodes


def _add_points(
    seed: Array, sums: _Sums, points: Points, components: Components, allocation: str
) -> _Sums:
    capacity = len(points.value)

    def add_with(allocate: _allocation.Allocator) -> _Sums:
        def add(sums: _Sums, number: Array, block: tuple[Array, Array, Array]) -> _Sums:
            nodes = allocate(_random.split(seed, 1, number)[0], *block)
            return sums.add(components.location, nodes, *block[:2])

        arrays = points.value, points.group, points.bin
        return fold_blocks(add, sums, arrays, block_size(capacity), extent(points.group != ABSENT))

    def direct() -> _Sums:
        return add_with(_allocation.direct(components))

    def binned() -> _Sums:
        return add_with(_allocation.binned(components, points.bins))

    def chunked() -> _Sums:
        return add_with(_allocation.chunked(components))

    if allocation != "auto":
        return direct() if allocation == "direct" else binned()
    columns = components.log_height.shape[1] * len(points.bins.counts)
    table_pays = capacity > max(SMALL_CAPACITY, 4 * columns)
    return lax.platform_dependent(cpu=binned if table_pays else chunked, default=direct)


def _add_by_slice(
    seed: Array, sums: _Sums, points: Points, components: Components, mixture: Mixture, nodes: Array
) -> tuple[_Sums, Array]:
    size = block_size(len(nodes))

    def add(total: tuple[_Sums, Array], number: Array, block: tuple[Array, Array, Array]) -> tuple:
        own_seed = _random.split(seed, 1, number)[0]
        drawn = _allocation.by_slice(own_seed, components, mixture.log_weights, *block)
        sums = total[0].add(components.location, drawn, *block[:2])
        return sums, lax.dynamic_update_slice_in_dim(total[1], drawn, number * size, 0)

    arrays = points.value, points.group, nodes
    return fold_blocks(add, (sums, nodes), arrays, size, extent(points.group != ABSENT))


def _add_imputed(
    seed: Array, sums: _Sums, censored: Censored, log_table: Array, locations: Array, sds: Array
) -> _Sums:
    """Draw the node of each observation given its span, then its value given the node."""
    tree, spans = _allocation.search_tree(log_table), censored.spans

    def add(sums: _Sums, number: Array, copies: Array) -> _Sums:
        seeds, row = _random.split(seed, 2, number), jnp.maximum(copies, 0)
        nodes = _allocation.descend(tree, row, _random.uniform(seeds[0], row.shape, sds.dtype))
        kernels = take(locations, nodes), take(sds, nodes)
        ends = take(spans.lower, row), take(spans.upper, row)
        value = _random.truncated_normal(seeds[1], *kernels, *ends)
        group = jnp.where(copies == ABSENT, ABSENT, take(censored.group, row))
        return sums.add(locations, nodes, value, group)

    copies = censored.copies
    assert copies is not None
    return fold_blocks(add, sums, copies, min(len(copies), 256), extent(copies != ABSENT))


def _tally(seed: Array, censored: Censored, log_table: Array, num_groups: int) -> Clusters:
    """Split each row's count over the nodes at once, at a cost that ignores its size."""
    spans, dtype = censored.spans, log_table.dtype
    probabilities = jax.nn.softmax(log_table.T)
    tally = jax.random.multinomial(
        _random.key_from(seed), spans.counts.astype(dtype), probabilities
    )
    count = jax.ops.segment_sum(tally.astype(jnp.int32), censored.group, num_groups)
    ends = jnp.stack([spans.lower, spans.upper])
    middle = jnp.where(jnp.isfinite(ends), ends, 0).sum(0) / jnp.maximum(
        jnp.isfinite(ends).astype(dtype).sum(0), 1
    )
    mean = (tally * middle[:, None]).sum(0) / jnp.maximum(tally.sum(0), 1)
    return Clusters(count, mean, jnp.zeros_like(mean), tally)
