"""Rows of several variables: their allocation, and the clusters that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import Clusters
from msm_jax._model.kernels import ellipsoids
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import matrices, variates
from msm_jax._numerics.blocks import fold_blocks
from msm_jax._numerics.categorical import draw_columns, take
from msm_jax._numerics.variates import Recipe
from msm_jax._numerics.xla import settle, sum_by
from msm_jax.gibbs._joint.imputation import Gaps, Rounded
from msm_jax.gibbs._observations import Clustered

UNSEATED = -1
"""The node of padding, and of a row that has none yet."""

BLOCK = 512
_OPEN_NODES = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vectors(Clustered):
    values: Array
    """(d, n), with a guess for what is missing. Past `BLOCK`, n should be a multiple of it."""
    count: Array
    """How many rows there are. The rest is padding."""
    gaps: Gaps | None = None
    rounded: Rounded | None = None

    @property
    def capacity(self) -> int:
        return self.values.shape[1]

    def cluster_log_likelihood(
        self, kernels: Any, clusters: Clusters, locations: Array, variances: Array
    ) -> Array:
        return ellipsoids.log_likelihood(clusters, locations, variances)

    def kernel_conditional(
        self,
        seeds: Sequence[Array],
        kernels: Any,
        law: Any,
        clusters: Clusters,
        locations: Array,
        variances: Array,
    ) -> Recipe:
        return ellipsoids.conditional(seeds, law, clusters, locations, variances)

    def _fold(self, update: Any, start: Any, *arrays: Array) -> Any:
        size = self.capacity if self.capacity % BLOCK else BLOCK
        return fold_blocks(update, start, arrays, size, self.count)

    def allocate(self, seed: Array, mixture: Mixture, values: Array, nodes: Array | None) -> Array:
        """Draw each row's node, under a mixture with (K,) weights.

        Given the present `nodes`, only some nodes open, picked by weight and by chance. Rows at
        those choose among them and the others stay: a Gibbs step whose cost ignores the depth.
        """
        seeds, size = variates.split(seed, 2), len(mixture.log_weights)
        opened = lax.iota(jnp.int32, size)
        if nodes is not None and size > _OPEN_NODES:
            u = variates.uniform(seeds[0], (size,), values.dtype)
            opened = lax.top_k(mixture.log_weights - jnp.log(-jnp.log(u)), _OPEN_NODES)[1]
            mixture = jax.tree.map(lambda x: settle(x[..., opened]), mixture)

        def draw(drawn: Array, number: Array, block: tuple[Array]) -> Array:
            rows = settle(block[0].T)
            table = mixture.log_weights[:, None] + ellipsoids.log_densities(*mixture[1:], rows)
            u = variates.uniform(seeds[1], rows.shape[1:], rows.dtype, number)
            chosen = draw_columns(settle(table), u)
            return lax.dynamic_update_slice_in_dim(drawn, chosen, number * len(u), 0)

        drawn = take(opened, self._fold(draw, jnp.zeros(self.capacity, jnp.int32), values.T))
        if nodes is not None:
            is_open = jnp.zeros(size + 1, bool).at[opened].set(True).at[UNSEATED].set(True)
            drawn = jnp.where(is_open[nodes], drawn, nodes)
        return jnp.where(lax.iota(jnp.int32, self.capacity) < self.count, drawn, UNSEATED)

    def clusters(self, values: Array, nodes: Array, locations: Array) -> Clusters:
        """The sums are taken about each node's location, so that they do not cancel."""
        dim, size = locations.shape

        def add(sums: Array, _: Array, block: tuple[Array, Array]) -> Array:
            offsets = block[0] - take(locations.T, jnp.maximum(block[1], 0))
            return sums + sum_by(matrices.moment_terms(settle(offsets.T)).T, block[1], size)

        start = jnp.zeros((size, (dim + 1) * (dim + 2) // 2), values.dtype)
        counts, shift, scatter = matrices.moments(self._fold(add, start, values.T, nodes).T, dim)
        return Clusters(counts.astype(jnp.int32)[None], locations + shift, scatter)
