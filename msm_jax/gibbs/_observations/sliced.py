"""Exact values under the paper's allocation, which needs each value's last node."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Kernels
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.blocks import extent, fold_blocks
from msm_jax._numerics.categorical import draw_columns
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._observations.exact import Exact
from msm_jax.gibbs._observations.listed import Sums
from msm_jax.gibbs._observations.points import block_size
from msm_jax.gibbs._observations.protocol import ABSENT, Components


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sliced(Exact):
    def first_nodes(self) -> Int[Array, " N"]:
        return jnp.zeros_like(self.points.group)

    def allocate(
        self, seed: Seed, kernels: Kernels, components: Components, nodes: Int[Array, " N"] | None
    ) -> tuple[ClusterStatistics, Int[Array, " N"]]:
        size = block_size(self.capacity)
        kernel_table = components.kernel_table
        value, group = self.points[:2]

        def add(total: tuple[Sums, Array], number: Array, block: tuple[Array, ...]) -> tuple:
            drawn = by_slice(stream(seed, "nodes", number), components, *block)
            sums = total[0].add(stream(seed, "statistics", number), kernel_table, drawn, *block[:2])
            return sums, lax.dynamic_update_slice_in_dim(total[1], drawn, number * size, 0)

        start = Sums.none(components.weights.num_groups, kernel_table), nodes
        sums, drawn = fold_blocks(add, start, (value, group, nodes), size, extent(group != ABSENT))
        return sums.clusters(kernels, kernel_table), drawn


def by_slice(
    seed: Seed,
    components: Components,
    value: Float[Array, " n"],
    group: Int[Array, " n"],
    nodes: Int[Array, " n"],
) -> Int[Array, " n"]:
    """Allocate with a slice variable for each value, under the weight of its last scale."""
    depth = binary_tree.depth_of(len(components.log_weights))
    scales = binary_tree.scales(depth)
    at_scale = scales == jnp.arange(depth + 1)[:, None]
    scale_weights = logsumexp(jnp.where(at_scale[:, None], components.log_weights.T, -jnp.inf), -1)
    own = scale_weights[scales][:, jnp.maximum(group, 0)]
    u = variates.uniform(seed, (2, len(value)), value.dtype)
    level = jnp.log(u[0]) + own[nodes, jnp.arange(len(value))]
    log_table = components.of_values(value, group) - own
    return draw_columns(jnp.where(own >= level, log_table, -jnp.inf), u[1])
