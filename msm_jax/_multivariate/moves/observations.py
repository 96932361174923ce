"""Rows of several variables: their allocation, and the clusters that it makes."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.model import matrices, normal_kernels
from msm_jax._multivariate.moves.imputation import Gaps, LevelCells, RoundingCells
from msm_jax._numerics import variates
from msm_jax._numerics.blocks import fold_blocks
from msm_jax._numerics.categorical import draw_columns, look_up, turn_columns
from msm_jax._numerics.devices import sum_by
from msm_jax._numerics.variates import Seed, stream
from msm_jax._workarounds import materialise
from msm_jax.gibbs._observations import Padded

UNALLOCATED = -1
"""The node of padding, and of a row that has none yet."""

BLOCK = 512
_OPEN_NODES = 32
_CLOSED = -2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vectors(Padded):
    values: Array
    """(d, n), with a guess for what is missing. Past `BLOCK`, n should be a multiple of it."""
    count: Array
    """How many rows there are. The rest is padding."""
    gaps: Gaps | None = None
    rounded: RoundingCells | None = None
    levels: LevelCells | None = None

    @property
    def capacity(self) -> int:
        return self.values.shape[1]

    def _fold(self, update: Any, start: Any, *arrays: Array) -> Any:
        size = self.capacity if self.capacity % BLOCK else BLOCK
        return fold_blocks(update, start, arrays, size, self.count)

    def allocate(self, seed: Seed, mixture: Mixture, values: Array, nodes: Array | None) -> Array:
        """Move each row to a node, under a mixture with (K,) weights.

        Given the present `nodes`, only some nodes open, picked by weight and by chance. Rows at
        those move among them and the others stay, so the cost ignores the depth. A row avoids its
        present node where it can, which speeds the drift of kernels that overlap.
        """
        size = len(mixture.log_weights)
        opened = lax.iota(jnp.int32, size)
        u = variates.uniform(stream(seed, "opening"), (size + 1,), values.dtype)
        # Mostly near a half. Any turn may come up, so any node can be reached.
        turn, places = (1 + (2 * u[-1] - 1) ** 5) / 2, nodes
        if nodes is not None and size > _OPEN_NODES:
            opened = lax.top_k(mixture.log_weights - jnp.log(-jnp.log(u[:-1])), _OPEN_NODES)[1]
            mixture = jax.tree.map(lambda x: materialise(x[..., opened]), mixture)
            place_of = jnp.full(size + 1, _CLOSED, jnp.int32).at[UNALLOCATED].set(UNALLOCATED)
            places = place_of.at[opened].set(lax.iota(jnp.int32, _OPEN_NODES))[nodes]

        def draw(drawn: Array, number: Array, block: tuple[Array, ...]) -> Array:
            rows = materialise(block[0].T)
            table = mixture.log_weights[:, None] + normal_kernels.log_densities(*mixture[1:], rows)
            u = variates.uniform(stream(seed, "nodes"), rows.shape[1:], rows.dtype, number)
            if places is None:
                chosen = draw_columns(materialise(table), u)
            else:
                chosen = turn_columns(materialise(table), u, block[1], turn)
            return lax.dynamic_update_slice_in_dim(drawn, chosen, number * len(u), 0)

        given = (values.T,) if places is None else (values.T, places)
        drawn = look_up(opened, self._fold(draw, jnp.zeros(self.capacity, jnp.int32), *given))
        if nodes is not None:
            drawn = jnp.where(places == _CLOSED, nodes, drawn)
        return jnp.where(lax.iota(jnp.int32, self.capacity) < self.count, drawn, UNALLOCATED)

    def clusters(self, values: Array, nodes: Array, locations: Array) -> ClusterStatistics:
        """Summarise each node's rows, by sums about its location that do not cancel."""
        dim, size = locations.shape

        def add(sums: Array, _: Array, block: tuple[Array, Array]) -> Array:
            offsets = block[0] - look_up(locations.T, jnp.maximum(block[1], 0))
            return sums + sum_by(matrices.moment_terms(materialise(offsets.T)).T, block[1], size)

        start = jnp.zeros((size, (dim + 1) * (dim + 2) // 2), values.dtype)
        counts, shift, scatter = matrices.moments(self._fold(add, start, values.T, nodes).T, dim)
        return ClusterStatistics(counts.astype(jnp.int32)[None], locations + shift, scatter)
